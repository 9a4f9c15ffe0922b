"""Hands the auditor on duty the requests that only it can serve."""

import asyncio
import contextlib
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

import aiohttp
from pydantic import BaseModel
from starlette.responses import Response

from nacre_core.crypto.authority import AUDITOR_NAME
from nacre_core.runtime import logs, tls
from nacre_core.runtime.tasks import cancel
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import DUTY_PATH

# An audit takes as long as its data needs, so only connecting has a deadline.
_WORK = aiohttp.ClientTimeout(total=None, sock_connect=5)
_PROBE = aiohttp.ClientTimeout(total=3)
_PASSED_ON = ("Content-Type", "Location", "Retry-After")


class AuditorLink:
    def __init__(self, session: aiohttp.ClientSession, urls: Sequence[str], token: str) -> None:
        self._session = session
        self._urls = [url.rstrip("/") for url in urls]
        self._headers = {"Authorization": f"Bearer {token}", "Connection": "close"}

    async def is_online(self) -> bool:
        return await self._find() is not None

    async def post(self, path: str, document: BaseModel) -> Response:
        url = self._urls[0] if len(self._urls) == 1 else await self._find()
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            if url:
                async with self._call(
                    "POST", url, path, _WORK, document.model_dump_json()
                ) as reply:
                    kept = {
                        name: reply.headers[name] for name in _PASSED_ON if name in reply.headers
                    }
                    return Response(await reply.read(), reply.status, kept)
        raise UnavailableError(
            f"The auditor at {' or '.join(self._urls)} is away. Reads and writes go on without it. "
            "Start it again, then retry.",
            headers={"Retry-After": "5"},
        )

    async def _find(self) -> str | None:
        async def ask(url: str) -> str | None:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with self._call("GET", url, DUTY_PATH, _PROBE) as reply:
                    return url if reply.ok else None
            return None

        asking = [asyncio.create_task(ask(url)) for url in self._urls]
        try:
            for answer in asyncio.as_completed(asking):
                if url := await answer:
                    return url
            return None
        finally:
            await cancel(asking)

    def _call(
        self,
        method: str,
        url: str,
        path: str,
        timeout: aiohttp.ClientTimeout,
        body: str | None = None,
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        headers = self._headers | {logs.REQUEST_ID_HEADER.decode(): logs.request_id.get()}
        options = {"allow_redirects": False, **tls.expecting(url, AUDITOR_NAME)}
        return self._session.request(
            method, url + path, data=body, headers=headers, timeout=timeout, **options
        )
