"""Puts the gateway's parts together, and hands each request to the protocol that it speaks."""

import contextlib
from collections.abc import AsyncIterator, Sequence

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.http.responses import problem_response
from nacre_core.wire.errors import NacreError
from nacre_core.wire.names import CONSOLE_PATH
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console.app import Console
from nacre_gateway.rest.app import rest_app
from nacre_gateway.s3 import errors
from nacre_gateway.s3.app import S3App
from nacre_gateway.s3.head import hosted_bucket
from nacre_store.api import Settings, open_backend

# None of them is a legal bucket name.
_CONSOLE_ROOT = CONSOLE_PATH.encode()
_OWN_ROOTS = (b"/v1/", b"/-/", _CONSOLE_ROOT)


class _Front:
    def __init__(self, rest: ASGIApp, s3: ASGIApp, console: ASGIApp, s3_domain: str | None) -> None:
        self._rest = rest
        self._s3 = s3
        self._console = console
        self._s3_domain = s3_domain

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._is_s3(scope):
            await self._s3(scope, receive, send)
        elif (scope["raw_path"] + b"/").startswith(_CONSOLE_ROOT):
            await self._console(scope, receive, send)
        else:
            await self._rest(scope, receive, send)

    def refusal(self, scope: Scope, error: NacreError) -> Response:
        return errors.reply(error) if self._is_s3(scope) else problem_response(error)

    def _is_s3(self, scope: Scope) -> bool:
        if hosted_bucket(scope["headers"], self._s3_domain):
            return True
        return bool(path := scope["raw_path"]) and not (path + b"/").startswith(_OWN_ROOTS)


@contextlib.asynccontextmanager
async def service(
    settings: Settings,
    auditor_urls: Sequence[str],
    s3_domain: str | None = None,
    *,
    s3_v2: bool = True,
) -> AsyncIterator[ASGIApp]:
    async with open_backend(settings) as backend, ConnectionPool(backend.authority) as pool:
        auditor = AuditorLink(pool, auditor_urls, backend.keyring.token)
        s3 = S3App(backend, s3_domain, takes_v2=s3_v2)
        yield _Front(rest_app(backend, auditor), s3, Console(backend, auditor), s3_domain)
