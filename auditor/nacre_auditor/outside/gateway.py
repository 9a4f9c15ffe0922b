"""Calls to the owner's gateway, which may stand behind any proxy, and is not trusted."""

import contextlib
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence

import httpx

from nacre_core.buffers import KIB, Buffer
from nacre_core.runtime.http.client import BadReplyError, ConnectError, Peer, Reply

_PROBLEM_BYTES_MAX = 8 * KIB
_CONNECT_S_MAX = 15


class GatewayCaller:
    def __init__(self, client: httpx.AsyncClient) -> None:
        self._client = client

    async def call(
        self,
        peer: Peer,
        line: str,
        headers: Mapping[str, str],
        body: Sequence[Buffer],
        limit_bytes: int,
    ) -> Reply:
        """As `ConnectionPool.call`. The caller sets the deadline."""
        method, _, path = line.partition(" ")
        own = {"Authorization": headers["Authorization"], "Accept-Encoding": "identity"}
        content = bytearray()
        try:
            async with self._client.stream(
                method, peer.url + path, headers=own, content=b"".join(body)
            ) as reply:
                async for chunk in reply.aiter_raw():
                    content += chunk
                    if len(content) > max(limit_bytes, _PROBLEM_BYTES_MAX):
                        raise BadReplyError("sent a longer reply than the call allows")
        except (
            httpx.ConnectError,
            httpx.ConnectTimeout,
            httpx.UnsupportedProtocol,
            httpx.InvalidURL,
        ) as error:
            raise ConnectError(str(error)) from error
        except httpx.HTTPError as error:
            raise ConnectionResetError from error
        return Reply(reply.status_code, {}, memoryview(content))


@contextlib.asynccontextmanager
async def connected(trust: ssl.SSLContext | bool) -> AsyncIterator[GatewayCaller]:
    async with httpx.AsyncClient(
        verify=trust,
        trust_env=False,
        timeout=httpx.Timeout(None, connect=_CONNECT_S_MAX),
        # Sooner than a server ends an idle connection, so that none is closed as it is being used.
        limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
    ) as client:
        yield GatewayCaller(client)
