"""The reply to GET and HEAD of an object. Its status and its bytes come from one revision."""

import asyncio
from email.utils import format_datetime
from http import HTTPStatus

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nacre_auditor.store.conditions import Conditions, modified
from nacre_auditor.store.store import Store
from nacre_core.runtime import requests
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import RequestTimeoutError
from nacre_core.wire.names import METADATA_HEADER_PREFIX
from nacre_gateway.ranges import requested_span

# A stored page or image must never run as part of this origin.
_INERT = {"x-content-type-options": "nosniff", "content-security-policy": "sandbox"}


class Content(Response):
    def __init__(
        self,
        store: Store,
        bucket: str,
        key: str,
        conditions: Conditions,
        byte_range: str | None,
        if_range: str | None,
    ) -> None:
        super().__init__()
        self._store = store
        self._name = bucket, key
        self._conditions = conditions
        self._byte_range = byte_range
        self._if_range = if_range

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            info = await self._store.info(*self._name)
            await self._begin(send, info, self._choose(info))
        else:
            await requests.while_connected(receive, self._stream(send))
        await send({"type": "http.response.body"})

    async def _stream(self, send: Send) -> None:
        async with self._store.read(*self._name, self._choose) as (info, span, chunks):
            await self._begin(send, info, span)
            async for chunk in chunks:
                try:
                    async with asyncio.timeout(requests.IDLE_S_MAX):
                        await send({"type": "http.response.body", "body": chunk, "more_body": True})
                except TimeoutError:
                    raise RequestTimeoutError("The client stopped reading.") from None

    def _choose(self, info: ObjectInfo) -> range:
        if self._conditions.client_is_current(info):
            self.status_code = HTTPStatus.NOT_MODIFIED
            return range(0)
        span = None
        # A date cannot tell two writes within a second apart, so only an ETag satisfies If-Range.
        if self._byte_range is not None and self._if_range in (None, info.etag):
            span = requested_span(self._byte_range, info.size)
        self.status_code = HTTPStatus.OK if span is None else HTTPStatus.PARTIAL_CONTENT
        return range(info.size) if span is None else span

    async def _begin(self, send: Send, info: ObjectInfo, span: range) -> None:
        headers = {"etag": info.etag, "last-modified": format_datetime(modified(info), usegmt=True)}
        if self.status_code != HTTPStatus.NOT_MODIFIED:
            headers |= _INERT | {
                "accept-ranges": "bytes",
                "content-type": info.content_type,
                "content-length": str(len(span)),
            }
            headers |= {METADATA_HEADER_PREFIX + name: text for name, text in info.metadata.items()}
        if self.status_code == HTTPStatus.PARTIAL_CONTENT:
            headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
        raw = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": self.status_code, "headers": raw})
