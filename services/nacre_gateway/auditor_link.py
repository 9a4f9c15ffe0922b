"""Hands the auditor on duty the requests that only it can serve."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from http import HTTPStatus

from pydantic import BaseModel
from starlette.responses import Response

from nacre_core.buffers import MIB
from nacre_core.crypto.authority import AUDITOR_NAME
from nacre_core.runtime.http.client import BadReplyError, ConnectError, ConnectionPool, Peer, Reply
from nacre_core.runtime.process.tasks import cancel
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import DUTY_PATH

_PROBE_S = 3
_REPLY_BYTES_MAX = 256 * MIB
_PASSED_ON = ("Content-Type", "Location", "Retry-After")


class AuditorLink:
    def __init__(
        self, pool: ConnectionPool, urls: Sequence[str], token: Callable[[], Awaitable[str]]
    ) -> None:
        self._pool = pool
        self._urls = [url.rstrip("/") for url in urls]
        self._token = token

    async def is_online(self) -> bool:
        return await self._find() is not None

    async def post(self, path: str, document: BaseModel) -> Response:
        """It has no deadline, since an audit takes as long as its data needs."""
        url = self._urls[0] if len(self._urls) == 1 else await self._find()
        body = document.model_dump_json().encode()
        if url and (reply := await self._call(url, f"POST {path}", body)):
            kept = {name: value for name in _PASSED_ON if (value := reply.header(name))}
            return Response(bytes(reply.body), reply.status, kept)
        raise UnavailableError(
            f"The auditor at {' or '.join(self._urls)} is away. Reads and writes go on without it. "
            "Start it again, then retry.",
            headers={"Retry-After": "5"},
        )

    async def _find(self) -> str | None:
        async def ask(url: str) -> str | None:
            reply = await self._call(url, f"GET {DUTY_PATH}", b"")
            return url if reply and reply.status == HTTPStatus.NO_CONTENT else None

        asking = [asyncio.create_task(ask(url)) for url in self._urls]
        try:
            with contextlib.suppress(TimeoutError):
                for answer in asyncio.as_completed(asking, timeout=_PROBE_S):
                    if url := await answer:
                        return url
            return None
        finally:
            await cancel(asking)

    async def _call(self, url: str, line: str, body: bytes) -> Reply | None:
        peer = Peer(url, AUDITOR_NAME)
        # On a connection of its own, a request is never sent twice.
        headers = {"Authorization": f"Bearer {await self._token()}", "Connection": "close"}
        with contextlib.suppress(ConnectError, BadReplyError, OSError):
            return await self._pool.call(peer, line, headers, [body], _REPLY_BYTES_MAX)
        return None
