"""Making a link that expires, and serving whoever follows it."""

import contextlib
from urllib.parse import quote, urlsplit

from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse
from starlette.types import Message, Receive, Scope, Send

from nacre_core.runtime.http import responses, unheeded
from nacre_core.wire import words
from nacre_core.wire.errors import MethodNotAllowedError
from nacre_core.wire.names import is_loopback
from nacre_core.wire.sharing import Link, LinkRequest
from nacre_gateway import content, proxies
from nacre_gateway.fairness import await_turn
from nacre_store.api import Backend, Store, moment

SHARED_PATH = "/v1/shared/"


async def make(
    backend: Backend, scope: Scope, store: Store, name: tuple[str, str], asked: LinkRequest
) -> Link:
    record = await store.record(*name, asked.version)
    token, shared = await backend.links.seal(store.access, record, asked.life_s)
    base, bucket = backend.public_url or proxies.own_url(scope), (await store.bucket(name[0])).info
    warnings = []
    if is_loopback(urlsplit(base).hostname or ""):
        warnings.append(
            "This link works only on the server itself. To serve other machines, start Nacre "
            "with --host and --public-url."
        )
    if bucket.versioning != "enabled" and bucket.undo_s < asked.life_s:
        later = f"{words.period(bucket.undo_s)} later" if bucket.undo_s else "at once"
        warnings.append(f"If the file is replaced, the link ends {later}.")
    # The secret is in the query, which is never logged. The name is only for the eye.
    shown = quote(name[1].rpartition("/")[2].strip("."), safe="") or "file"
    url = f"{base}{SHARED_PATH}{shown}?link={token}"
    return Link(
        url=url, version=shared.version, expires_at=moment(shared.expires_at), warnings=warnings
    )


class SharedFiles:
    """Its errors are plain text, since whoever reads them has only a browser."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        replying = False

        async def watched_send(message: Message) -> None:
            nonlocal replying
            replying = True
            await send(message)

        try:
            with contextlib.suppress(ClientDisconnect):
                await (await self._answer(Request(scope)))(scope, receive, watched_send)
        except Exception as error:
            known = responses.explained(error, scope)
            if not replying:
                text = f"{content.for_strangers(known)}\n"
                await PlainTextResponse(text, known.status, known.headers)(scope, receive, send)

    async def _answer(self, request: Request) -> content.Content:
        if request.method not in ("GET", "HEAD"):
            raise MethodNotAllowedError("A link can only be read.", headers={"Allow": "GET, HEAD"})
        unheeded.refuse(request, unheeded.CONDITIONS)
        await await_turn(request.scope, None)
        # Other parameters are ignored, since mail programs add their own.
        shared, access = await self._backend.links.open(request.query_params.get("link", ""))
        store = self._backend.store(access)
        return content.download(store, request, (shared.bucket, shared.key), shared.version)
