"""The routes for the holder of a grant: the manifest, the relay to the nodes, and a verdict."""

import asyncio
from datetime import UTC, datetime
from http import HTTPStatus
from weakref import WeakValueDictionary

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from nacre_core.buffers import MIB
from nacre_core.runtime.http import requests
from nacre_core.runtime.http.guard import Guard
from nacre_core.runtime.http.responses import json_response
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.grants import WitnessVerdict
from nacre_core.wire.manifests import MANIFEST_PATH, RELAY_PATH, VERDICT_PATH, ManifestRequest
from nacre_store.api import Outsiders

# For each grant: at each node, and at the catalog. A reply stays in memory until it is sent.
_CALLS_AT_ONCE = 2


class _Relay:
    """An ASGI app, so that its turn lasts until the reply has gone."""

    def __init__(self, routes: "_Routes") -> None:
        self._routes = routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, outsiders = Request(scope, receive), self._routes.outsiders
        name, path = request.path_params["node"], f"/{request.path_params['call']}"
        grant, node = await outsiders.admit_to_node(scope["right"], name)

        async def relay() -> None:
            async with self._routes.turn(grant.id, name):
                body = bytes(await requests.read_body(request, MIB))
                reply = await outsiders.relay(node, scope["right"], path, body)
                # A node chooses no header here, and no status that a browser would act on.
                status = reply.status if reply.status >= HTTPStatus.BAD_REQUEST else HTTPStatus.OK
                own = Response(reply.body, status, media_type="application/octet-stream")
                await own(scope, receive, send)

        await requests.while_connected(scope, relay())


class _Routes:
    def __init__(self, outsiders: Outsiders) -> None:
        self.outsiders = outsiders
        self._turns = WeakValueDictionary[tuple[str, str], asyncio.Semaphore]()

    def turn(self, grant_id: str, node: str = "") -> asyncio.Semaphore:
        return self._turns.setdefault((grant_id, node), asyncio.Semaphore(_CALLS_AT_ONCE))

    async def manifest(self, request: Request) -> Response:
        grant = await self.outsiders.admit(request.scope["right"])
        asked = await requests.read_json(request, ManifestRequest)
        async with self.turn(grant.id):
            return await compute(json_response, await self.outsiders.manifest(grant, asked))

    async def verdict(self, request: Request) -> Response:
        grant = await self.outsiders.admit(request.scope["right"])
        said = await requests.read_json(request, WitnessVerdict)
        async with self.turn(grant.id):
            await self.outsiders.hear(grant, said.model_copy(update={"at": datetime.now(UTC)}))
        return Response(status_code=HTTPStatus.NO_CONTENT)


def granted_app(outsiders: Outsiders) -> ASGIApp:
    async def keep(scope: Scope, right: str) -> bool:
        scope["right"] = right  # which each route checks, since each takes another
        return True

    own = _Routes(outsiders)
    routes = [
        Route(MANIFEST_PATH, own.manifest, methods=["POST"]),
        Route(VERDICT_PATH, own.verdict, methods=["POST"]),
        Route(RELAY_PATH + "{node}/{call:path}", _Relay(own), methods=["POST"]),
    ]
    return Guard(Router(routes, redirect_slashes=False), routes=routes, admit_token=keep)
