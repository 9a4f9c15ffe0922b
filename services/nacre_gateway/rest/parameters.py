"""The parameters that routes share. Their annotations are also their OpenAPI description."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Annotated, Any

from fastapi import Depends, Header, Path, Query, params
from pydantic import BaseModel
from starlette.requests import Request

from nacre_auditor.store.conditions import Conditions
from nacre_core.runtime import requests
from nacre_core.wire.api import PAGE_ENTRIES_MAX

OptionalHeader = Annotated[str | None, Header()]
After = Annotated[str, Query(description="The `next` of the page before.")]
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


BucketName = Annotated[str, Depends(_bucket)]
Key = Annotated[str, Depends(_key)]
Conditional = Annotated[Conditions, Depends(_conditions)]


def http_date(text: str | None) -> datetime | None:
    """None for a malformed date too, which RFC 9110 has a server ignore."""
    try:
        moment = parsedate_to_datetime(text or "")
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def takes(*names: str) -> list[params.Depends]:
    """Refuses any other query parameter, and any that is not strictly encoded."""

    async def check(request: Request) -> None:
        requests.query(request, *names)

    return [Depends(check)]


def json_body(model: type[BaseModel]) -> dict[str, Any]:
    """Describes a body that the route reads itself, within a limit on its size."""
    return {"requestBody": {"content": {"application/json": {"schema": model.model_json_schema()}}}}
