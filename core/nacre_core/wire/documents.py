"""What all documents of the REST API have in common."""

import json
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from nacre_core.wire.errors import InvalidRequestError


class Reply(BaseModel):
    """Ignores unknown fields, so that an older client can read a newer server."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Request(BaseModel):
    """Refuses unknown fields and loose types, so that a typo is never silently dropped."""

    model_config = ConfigDict(frozen=True, defer_build=True, extra="forbid", strict=True)


Document = TypeVar("Document", bound=BaseModel)


def parse(model: type[Document], text: bytes) -> Document:
    """Takes JSON as editors save it, also with a byte-order mark or as UTF-16. None is `{}`."""
    try:
        return model.model_validate_json(text.decode(json.detect_encoding(text)) or "{}")
    except UnicodeDecodeError:
        raise InvalidRequestError("The JSON is not valid UTF-8. Encode it so.") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))[:60]
        field = f" at {place!r}" if place else ""
        advice = "Give an object with " + (", ".join(model.model_fields) or "no fields") + "."
        if len(first["loc"]) > 1:
            advice = "Places count from 0. See /v1/openapi.json for the fields."
        cause = first["msg"].removeprefix("Value error, ")
        raise InvalidRequestError(f"The JSON is not valid{field}: {cause}. {advice}") from None
