"""The parameters that routes share. Their annotations are also their OpenAPI description."""

import json
import re
from typing import Annotated, Any

from fastapi import Depends, Header, Path, Query, params
from pydantic import BaseModel, BeforeValidator
from starlette.requests import Request

from nacre_core.runtime.http import requests
from nacre_core.runtime.http.requests import http_date
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_gateway import delivery
from nacre_store.api import Conditions, Incoming, Store

ANY_BYTES = {"content": {"*/*": {"schema": {"type": "string", "format": "binary"}}}}


def _whole_number(text: object) -> object:
    # pydantic alone would also take "1_0" and "1.0".
    if isinstance(text, str) and not re.fullmatch(r"-?[0-9]{1,30}", text):
        raise ValueError("write a whole number of up to 30 decimal digits")
    return text


WholeNumber = Annotated[int | None, Query(), BeforeValidator(_whole_number)]
OptionalHeader = Annotated[str | None, Header()]
After = Annotated[str, Query(description="The `next` of the page before.")]
Version = Annotated[str | None, Query(description="An id from the listing of versions.")]
Prefix = Annotated[str, Query(description="Only keys that begin so.")]
Delimiter = Annotated[str, Query(description="Usually `/`, to list one level.")]
Limit = Annotated[int, Query(ge=1, le=PAGE_ENTRIES_MAX)]


async def _bucket(bucket: Annotated[str, Path()]) -> str:
    return requests.decoded(bucket, "The bucket name")


async def _key(
    key: Annotated[str, Path(description="1 to 1,024 bytes of UTF-8, percent-encoded.")],
) -> str:
    return requests.decoded(key, "The key")


async def _conditions(
    if_match: OptionalHeader = None,
    if_none_match: OptionalHeader = None,
    if_modified_since: OptionalHeader = None,
    if_unmodified_since: OptionalHeader = None,
) -> Conditions:
    return Conditions(
        if_match, if_none_match, http_date(if_modified_since), http_date(if_unmodified_since)
    )


async def _delivery(request: Request, content_md5: OptionalHeader = None) -> Incoming:
    return delivery.incoming(request, content_md5)


async def _store(request: Request) -> Store:
    store: Store = request.scope["store"]
    return store


CallersStore = Annotated[Store, Depends(_store)]
Body = Annotated[Incoming, Depends(_delivery)]
BucketName = Annotated[str, Depends(_bucket)]
Key = Annotated[str, Depends(_key)]
Conditional = Annotated[Conditions, Depends(_conditions)]


def takes(*names: str) -> list[params.Depends]:
    """Refuses any other query parameter, and any that is not strictly encoded."""

    async def check(request: Request) -> None:
        requests.query(request, *names)

    return [Depends(check)]


def json_body(model: type[BaseModel]) -> dict[str, Any]:
    """Describes a body that the route reads itself, within a limit on its size."""
    schema = model.model_json_schema()
    for name, nested in schema.pop("$defs", {}).items():  # a reference would not resolve from here
        reference = json.dumps({"$ref": f"#/$defs/{name}"})
        schema = json.loads(json.dumps(schema).replace(reference, json.dumps(nested)))
    return {"requestBody": {"content": {"application/json": {"schema": schema}}}}
