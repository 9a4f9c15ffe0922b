"""Hands the auditor the requests that only it can serve."""

import aiohttp
from pydantic import BaseModel
from starlette.responses import Response

from nacre_core.runtime.http import HEALTH_PATH
from nacre_core.wire.errors import UnavailableError

# An audit takes as long as its data needs, so only connecting has a deadline.
_WORK = aiohttp.ClientTimeout(total=None, sock_connect=5)
_PROBE = aiohttp.ClientTimeout(total=3)
_PASSED_ON = ("Content-Type", "Location", "Retry-After")


class AuditorLink:
    def __init__(self, session: aiohttp.ClientSession, url: str, token: str) -> None:
        self._session = session
        self._url = url.rstrip("/")
        self._headers = {"Authorization": f"Bearer {token}", "Connection": "close"}

    async def is_online(self) -> bool:
        try:
            async with self._session.get(self._url + HEALTH_PATH, timeout=_PROBE) as reply:
                return reply.ok
        except (aiohttp.ClientError, TimeoutError):
            return False

    async def post(self, path: str, document: BaseModel) -> Response:
        try:
            async with self._session.post(
                self._url + path,
                data=document.model_dump_json(),
                headers=self._headers,
                timeout=_WORK,
                allow_redirects=False,
            ) as reply:
                kept = {name: reply.headers[name] for name in _PASSED_ON if name in reply.headers}
                return Response(await reply.read(), reply.status, kept)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise UnavailableError(
                f"The auditor at {self._url} is away. Reads and writes go on without it. "
                "Start it again, then retry.",
                headers={"Retry-After": "5"},
            ) from error
