"""What all documents of the REST API have in common."""

import json
from collections.abc import Mapping
from typing import Any, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from nacre_core.wire.errors import InvalidRequestError


class Reply(BaseModel):
    """Ignores unknown fields, so that an older client can read a newer server."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Request(BaseModel):
    """Refuses unknown fields and loose types, so that a typo is never silently dropped."""

    model_config = ConfigDict(frozen=True, defer_build=True, extra="forbid", strict=True)


class Signed(Reply):
    """Once signed, its JSON is what it was read from, whatever fields this release knows.

    Written anew, it would gain defaults or lose fields, and then fail as altered.
    """

    _as_signed: dict[str, Any] | None = PrivateAttr(default=None)

    @model_validator(mode="wrap")
    @classmethod
    def _keep(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        made = validate(given)
        if isinstance(given, dict) and given.get("signature"):
            made._as_signed = dict(given)
        return made

    # A return type would take the place of the fields in the OpenAPI document.
    @model_serializer(mode="wrap")
    def _pass_on(self, anew: SerializerFunctionWrapHandler, asked: SerializationInfo):  # type: ignore[no-untyped-def]
        is_whole = asked.include is None and not (
            asked.exclude or asked.exclude_none or asked.exclude_defaults
        )
        return (is_whole and asked.mode_is_json() and self._as_signed) or anew(self)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        if update:
            copy._as_signed = None
        return copy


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
