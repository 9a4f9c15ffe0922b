"""The console's routes, and the checks that come before every one of them."""

import contextlib
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from nacre_core.buffers import KIB
from nacre_core.runtime.http import requests, responses, unheeded
from nacre_core.wire.errors import NacreError, NotFoundError
from nacre_core.wire.names import CONSOLE_PATH
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console import advice, cluster_pages, object_pages, past_pages, rendering
from nacre_gateway.console.sessions import Sessions, require_same_origin
from nacre_gateway.console.strangers import Strangers
from nacre_gateway.console.visit import Visit, redirect
from nacre_store.api import Backend

_FORM_BYTES_MAX = 256 * KIB
_FORM_KEY_HEADER = "x-form-key"

_ROUTES: dict[tuple[str, str], Callable[[Visit], Awaitable[Response]]] = {
    ("GET", ""): cluster_pages.overview,
    ("GET", "nodes"): cluster_pages.nodes,
    ("GET", "audits"): cluster_pages.audits,
    ("POST", "audits"): cluster_pages.begin_audit,
    ("GET", "audit"): cluster_pages.audit,
    ("GET", "report"): cluster_pages.report_file,
    ("GET", "monitor"): cluster_pages.monitor,
    ("POST", "monitor"): cluster_pages.patch,
    ("GET", "buckets"): object_pages.buckets,
    ("POST", "buckets"): object_pages.create_bucket,
    ("GET", "bucket"): object_pages.bucket,
    ("GET", "object"): object_pages.one_object,
    ("PUT", "object"): object_pages.upload,
    ("POST", "object"): object_pages.edit,
    ("GET", "download"): object_pages.download,
    ("GET", "delete"): object_pages.confirm_delete,
    ("POST", "delete"): object_pages.delete,
    ("GET", "versions"): past_pages.versions,
    ("GET", "deleted"): past_pages.deleted,
    ("GET", "restore"): past_pages.preview,
    ("POST", "restore"): past_pages.restore,
}


class Console:
    def __init__(self, backend: Backend, auditor: AuditorLink) -> None:
        self._backend = backend
        self._auditor = auditor
        self._sessions = Sessions(backend)
        self._strangers = Strangers()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        replying = False

        async def watched_send(message: Message) -> None:
            nonlocal replying
            replying = True
            await send(message)

        try:
            await (await self._answer(Request(scope, receive)))(scope, receive, watched_send)
        except ClientDisconnect:
            pass
        except Exception as error:
            known = responses.explained(error, scope)
            if not replying:
                await (await _error_page(scope, known))(scope, receive, send)

    async def _answer(self, request: Request) -> Response:
        path, method = request.scope["raw_path"].decode("latin-1"), request.method
        if not path.startswith(CONSOLE_PATH):
            return redirect("")
        if (name := path.removeprefix(CONSOLE_PATH)) in rendering.ASSETS:
            return rendering.asset(name)
        unheeded.refuse(request, unheeded.CONDITIONS if name == "download" else ())
        values = _fields(request.scope["query_string"])
        if method != "GET":
            require_same_origin(request)
        form = await self._form(request) if method == "POST" else {}
        if (method, name) == ("POST", "sign-in"):
            return await self._sign_in(request, form)
        session = await self._sessions.of(request)
        access = session and await self._backend.authenticator.access_for(session.token)
        if not (session and access):
            return _sign_in_page(request)
        store = self._backend.store(access)
        visit = Visit(request, values | form, store, session.form_key, self._backend, self._auditor)
        request.scope["visit"] = visit
        if method != "GET":
            session.require_own(form.get("form_key") or request.headers.get(_FORM_KEY_HEADER, ""))
        if (method, name) == ("POST", "sign-out"):
            return await self._sessions.end(request, session)
        if (method, name) not in _ROUTES:
            raise NotFoundError("There is no such page. Choose one from the menu.")
        return await _ROUTES[method, name](visit)

    async def _form(self, request: Request) -> dict[str, str]:
        if await self._sessions.of(request):
            return _fields(bytes(await requests.read_body(request, _FORM_BYTES_MAX)))
        return _fields(bytes(await self._strangers.read_form(request)))

    async def _sign_in(self, request: Request, form: dict[str, str]) -> Response:
        token, wanted = form.get("token", "").strip(), form.get("next", "")
        if not (wanted.startswith(CONSOLE_PATH) and wanted.isascii() and wanted.isprintable()):
            wanted = CONSOLE_PATH
        if not await self._backend.authenticator.access_for(token):
            facts = {"next": wanted, "refused": True}
            return rendering.page("sign-in", HTTPStatus.FORBIDDEN, facts)
        return await self._sessions.begin(request, token, wanted)


def _sign_in_page(request: Request) -> Response:
    wanted, scope = CONSOLE_PATH, request.scope
    is_page = ("GET", scope["raw_path"].decode("latin-1").removeprefix(CONSOLE_PATH)) in _ROUTES
    if request.method == "GET" and is_page:
        wanted = (scope["raw_path"] + b"?" + scope["query_string"]).decode("latin-1").rstrip("?")
    status = HTTPStatus.OK if request.method == "GET" else HTTPStatus.FORBIDDEN
    return rendering.page("sign-in", status, {"next": wanted, "refused": False})


async def _error_page(scope: Scope, error: NacreError) -> Response:
    facts = {"title": advice.title_of(error), "detail": error.detail}
    if isinstance(visit := scope.get("visit"), Visit):
        with contextlib.suppress(NacreError):
            facts["detail"] = (await visit.store.explained(error)).detail
        return await visit.page("error", error.status, **facts)
    return rendering.page("error", error.status, facts)


def _fields(encoded: bytes) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in encoded.decode("latin-1").split("&"))
    return {name: requests.decoded(value.replace("+", " "), "A field") for name, _, value in pairs}
