"""Puts the gateway's parts together, and hands each request to the protocol that it speaks."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from ipaddress import IPv4Network, IPv6Network

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.http.responses import problem_response
from nacre_core.wire.errors import NacreError
from nacre_core.wire.manifests import GRANTED_PATH
from nacre_core.wire.names import CONSOLE_PATH
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console.app import Console
from nacre_gateway.fairness import CrowdingError, Fairness, Turn
from nacre_gateway.granted import granted_app
from nacre_gateway.links import SHARED_PATH, SharedFiles
from nacre_gateway.proxies import Proxies
from nacre_gateway.rest.app import rest_app
from nacre_gateway.s3 import errors
from nacre_gateway.s3.app import S3App
from nacre_gateway.s3.head import hosted_bucket
from nacre_store.api import Backend, Settings, open_backend

# None of them is a legal bucket name.
_CONSOLE_ROOT = CONSOLE_PATH.encode()
_SHARED_ROOT = SHARED_PATH.encode()
_GRANTED_ROOT = GRANTED_PATH.encode()
_OWN_ROOTS = (b"/v1/", b"/-/", _CONSOLE_ROOT)


class _Front:
    def __init__(self, backend: Backend, auditor: AuditorLink, s3: S3App, proxies: Proxies) -> None:
        self._rest = rest_app(backend, auditor)
        self._s3 = s3
        self._console = Console(backend, auditor)
        self._shared = SharedFiles(backend)
        self._granted = granted_app(backend.outsiders)
        self._proxies = proxies
        self._fairness = Fairness()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            with Turn(self._fairness, self._proxies.resolve(scope)) as scope["turn"]:
                await self._app_for(scope)(scope, receive, send)
        except CrowdingError as error:  # its address's; the apps word their own errors
            await self.refusal(scope, error)(scope, receive, send)

    def refusal(self, scope: Scope, error: NacreError) -> Response:
        return errors.reply(error) if self._is_s3(scope) else problem_response(error)

    def _app_for(self, scope: Scope) -> ASGIApp:
        if self._is_s3(scope):
            return self._s3
        if (scope["raw_path"] + b"/").startswith(_CONSOLE_ROOT):
            return self._console
        if scope["raw_path"].startswith(_GRANTED_ROOT):
            return self._granted
        return self._shared if scope["raw_path"].startswith(_SHARED_ROOT) else self._rest

    def _is_s3(self, scope: Scope) -> bool:
        if hosted_bucket(scope["headers"], self._s3.domain):
            return True
        return bool(path := scope["raw_path"]) and not (path + b"/").startswith(_OWN_ROOTS)


@contextlib.asynccontextmanager
async def service(
    settings: Settings,
    auditor_urls: Sequence[str],
    s3_domain: str | None = None,
    *,
    s3_v2: bool = True,
    trusted_proxies: Sequence[IPv4Network | IPv6Network] = (),
) -> AsyncIterator[ASGIApp]:
    async with open_backend(settings) as backend, ConnectionPool(backend.authority) as pool:
        auditor = AuditorLink(pool, auditor_urls, backend.keyring.token)
        s3 = S3App(backend, s3_domain, takes_v2=s3_v2)
        yield _Front(backend, auditor, s3, Proxies(trusted_proxies))
