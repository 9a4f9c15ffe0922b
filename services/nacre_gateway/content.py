"""The reply to GET and HEAD of an object. Its status and its bytes come from one revision."""

from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote
from wsgiref.handlers import format_date_time

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nacre_core.runtime.http import requests
from nacre_core.wire.errors import NacreError, RangeNotSatisfiableError
from nacre_gateway.ranges import requested_span
from nacre_store.api import Conditions, JoinedPart, Store, Stored, Wanted

# A stored page or image must never run as part of this origin.
_INERT = {"x-content-type-options": "nosniff", "content-security-policy": "sandbox"}
_SENT_WITH_304 = ("etag", "last-modified", "cache-control", "expires")


class Asked(NamedTuple):
    bucket: str
    key: str
    conditions: Conditions
    byte_range: str | None = None
    if_range: str | None = None
    part_number: int | None = None
    version: str | None = None


class Content(Response):
    """`describe` gives a protocol's own headers, for an object and whether all of it is sent."""

    def __init__(
        self, store: Store, asked: Asked, describe: Callable[[Stored, bool], Mapping[str, str]]
    ) -> None:
        super().__init__()
        self._store = store
        self._asked = asked
        self._describe = describe
        self.part: JoinedPart | None = None  # if one was asked for, once it is found

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        asked = self._asked
        wanted = Wanted(asked.bucket, asked.key, self._choose, asked.part_number, asked.version)
        if scope["method"] == "HEAD":
            await self._begin(send, *await self._store.head(wanted))
        else:
            await requests.while_connected(scope, self._stream(wanted, send))
        await send({"type": "http.response.body"})

    async def _stream(self, wanted: Wanted, send: Send) -> None:
        async with self._store.read(wanted) as (stored, span, chunks):
            await self._begin(send, stored, span)
            async for chunk in chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})

    def _choose(self, stored: Stored, part: JoinedPart | None) -> range:
        info, asked = stored.info, self._asked
        if asked.conditions.client_is_current(info):
            self.status_code = HTTPStatus.NOT_MODIFIED
            return range(0)
        span, self.part = part.span if part and info.size else None, part
        # A date cannot tell two writes within a second apart, so only an ETag satisfies If-Range.
        if asked.byte_range is not None and asked.if_range in (None, info.etag):
            span = requested_span(asked.byte_range, info.size)
        if span is not None and not span:
            raise RangeNotSatisfiableError("This part is empty. Ask for the ones before it.")
        self.status_code = HTTPStatus.OK if span is None else HTTPStatus.PARTIAL_CONTENT
        return range(info.size) if span is None else span

    async def _begin(self, send: Send, stored: Stored, span: range) -> None:
        info = stored.info
        headers = {
            "etag": info.etag,
            "last-modified": format_date_time(info.modified_at.timestamp()),
            "accept-ranges": "bytes",
            "content-type": info.content_type,
            "content-length": str(len(span)),
            **self._describe(stored, self.status_code == HTTPStatus.OK),
            **_INERT,
        }
        if self.status_code == HTTPStatus.NOT_MODIFIED:
            headers = {name: headers[name] for name in _SENT_WITH_304 if name in headers}
        elif self.status_code == HTTPStatus.PARTIAL_CONTENT:
            headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
        raw = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": self.status_code, "headers": raw})


def download(store: Store, request: Request, name: tuple[str, str], version: str | None) -> Content:
    """For a browser to save."""
    headers = request.headers
    # A browser that resumes a download may name the revision so, and not by If-Range.
    conditions = Conditions(
        headers.get("if-match"),
        if_unmodified_since=requests.http_date(headers.get("if-unmodified-since")),
    )
    asked = Asked(*name, conditions, headers.get("range"), headers.get("if-range"), version=version)
    own = as_attachment(name[1].rpartition("/")[2] or "object")
    return Content(store, asked, lambda _stored, _whole: own)


def as_attachment(name: str) -> dict[str, str]:
    disposition = f"attachment; filename*=UTF-8''{quote(name, safe='')}"
    return {"content-disposition": disposition, "cache-control": "no-store"}


def for_strangers(error: NacreError) -> str:
    """They are not told of the cluster's nodes and segments."""
    if error.status < HTTPStatus.INTERNAL_SERVER_ERROR:
        return error.detail
    return "This cannot be read just now. Try again later, and then tell its owner."
