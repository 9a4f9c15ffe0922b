"""The console's routes, and the checks that come before every one of them."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from http import HTTPStatus

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from nacre_core.buffers import KIB
from nacre_core.runtime.http import requests, responses, unheeded
from nacre_core.wire.errors import NacreError, NotFoundError
from nacre_core.wire.names import CONSOLE_PATH
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console import (
    access_pages,
    advice,
    cluster_pages,
    object_pages,
    past_pages,
    previews,
    rendering,
    selections,
    setting_pages,
)
from nacre_gateway.console.sessions import Sessions, require_same_origin
from nacre_gateway.console.strangers import Strangers
from nacre_gateway.console.visit import Visit, redirect
from nacre_gateway.fairness import await_turn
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
    ("POST", "edit"): object_pages.confirm_edit,
    ("GET", "download"): object_pages.download,
    ("GET", "preview"): previews.content,
    ("POST", "share"): object_pages.share,
    ("GET", "zip"): selections.folder_as_zip,
    ("POST", "zip"): selections.as_zip,
    ("POST", "selection"): selections.confirm_delete,
    ("POST", "delete-many"): selections.delete,
    ("GET", "settings"): setting_pages.settings,
    ("POST", "settings"): setting_pages.change,
    ("POST", "public"): setting_pages.change_public,
    ("GET", "certificate"): setting_pages.certificate,
    ("GET", "access"): access_pages.access,
    ("POST", "keys"): access_pages.create_key,
    ("POST", "grants"): access_pages.create_grant,
    ("GET", "revoke"): access_pages.confirm_revocation,
    ("POST", "revoke"): access_pages.revoke,
    ("GET", "log"): cluster_pages.log,
    ("GET", "delete"): object_pages.confirm_delete,
    ("POST", "delete"): object_pages.delete,
    ("GET", "versions"): past_pages.versions,
    ("GET", "deleted"): past_pages.deleted,
    ("GET", "restore"): past_pages.preview,
    ("POST", "restore"): past_pages.restore,
}
# The page that has each form. It is shown again with the error, and with what was typed.
_FORM_PAGES = {
    ("POST", "buckets"): "buckets",
    ("POST", "edit"): "object",
    ("POST", "object"): "object",
    ("POST", "share"): "object",
    ("POST", "zip"): "bucket",
    ("GET", "zip"): "bucket",
    ("POST", "selection"): "bucket",
    ("POST", "settings"): "settings",
    ("POST", "public"): "settings",
    ("POST", "keys"): "access",
    ("POST", "grants"): "access",
    ("POST", "audits"): "audits",
    ("POST", "monitor"): "monitor",
    ("GET", "restore"): "deleted",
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
            return redirect(CONSOLE_PATH.removeprefix("/"))
        if depth := (name := path.removeprefix(CONSOLE_PATH)).count("/"):
            return redirect("../" * depth)  # since every link is relative
        if name in rendering.ASSETS:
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
            return _sign_in_page(request, name)
        await await_turn(request.scope, access)
        store = self._backend.store(access)
        visit = Visit(request, values | form, store, session.form_key, self._backend, self._auditor)
        request.scope["visit"] = visit
        if method != "GET":
            session.require_own(form.get("form_key") or request.headers.get(_FORM_KEY_HEADER, ""))
        if (method, name) == ("POST", "sign-out"):
            return await self._sessions.end(request, session)
        return await _route(visit, method, name)

    async def _form(self, request: Request) -> dict[str, str]:
        if await self._sessions.of(request):
            return _fields(bytes(await requests.read_body(request, _FORM_BYTES_MAX)))
        return _fields(bytes(await self._strangers.read_form(request)))

    async def _sign_in(self, request: Request, form: dict[str, str]) -> Response:
        token, wanted = (
            form.get("token", "").strip(),
            form.get("next", "").removeprefix(CONSOLE_PATH),
        )
        is_page = ("GET", wanted.partition("?")[0]) in _ROUTES
        if not (wanted and is_page and wanted.isascii() and wanted.isprintable()):
            wanted = rendering.link("")
        if not await self._backend.authenticator.access_for(token):
            facts = {"next": wanted, "refused": True}
            return rendering.page("sign-in", HTTPStatus.FORBIDDEN, facts)
        return await self._sessions.begin(request, token, wanted)


async def _route(visit: Visit, method: str, name: str) -> Response:
    if (method, name) not in _ROUTES:
        raise NotFoundError("There is no such page. Choose one from the menu.")
    try:
        return await _ROUTES[method, name](visit)
    except NacreError as error:
        if (page := _FORM_PAGES.get((method, name))) is not None:
            with contextlib.suppress(NacreError):
                return await _ROUTES["GET", page](replace(visit, problem=error, page_name=page))
        raise


def _sign_in_page(request: Request, name: str) -> Response:
    wanted = f"{name}?{request.scope['query_string'].decode('latin-1')}".rstrip("?")
    wanted = wanted if request.method == "GET" else ""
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
