"""The REST application, and its OpenAPI document."""

from functools import cache
from typing import Any, NoReturn

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Scope

import nacre_core
from nacre_core.runtime.http import responses
from nacre_core.runtime.http.guard import Guard
from nacre_core.wire.api import PROBLEM_TYPE, Problem
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import HEALTH_PATH, METRICS_PATH, PUBLIC_KEY_PATH, READY_PATH
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.fairness import await_turn
from nacre_gateway.rest import (
    buckets,
    deposits,
    edits,
    files,
    keys,
    objects,
    operations,
    sharing,
    upkeep,
    versions,
)
from nacre_store.api import Backend, NoSuchKeyError

OPENAPI_PATH = "/v1/openapi.json"

_PROBLEM = {
    "description": "A problem document that says what to do next.",
    "content": {PROBLEM_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def rest_app(backend: Backend, auditor: AuditorLink) -> ASGIApp:
    async def admit(scope: Scope, token: str) -> bool:
        access = await backend.authenticator.access_for(token)
        if access is None:
            return False
        # Here and not in each route, so that a new one is closed unless it is opened.
        if not f"{scope['path']}/".startswith(f"{buckets.BUCKETS_PATH}/"):
            access.require_administrator()
        await await_turn(scope, access)
        scope["store"] = backend.store(access)
        return True

    app = FastAPI(
        openapi_url=None,
        redirect_slashes=False,
        responses={"default": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            HTTPException: _pass_to_guard,
            RequestValidationError: _pass_to_guard,
            NoSuchKeyError: _pass_to_guard,
        },
    )
    objects.add_routes(app)
    edits.add_routes(app, backend.administration, auditor)
    buckets.add_routes(app)
    versions.add_routes(app)
    files.add_routes(app)
    sharing.add_routes(app, backend)
    deposits.add_routes(app, backend.administration)
    keys.add_routes(app, backend.keys, backend.keyring)
    operations.add_routes(app, backend.membership, auditor)
    upkeep.add_routes(app, backend.administration, auditor)
    document = cache(lambda: JSONResponse(_describe(app)))  # which would else slow every start

    async def describe(_request: Request) -> Response:
        return document()

    async def ready(request: Request) -> Response:
        await backend.administration.require_ready()
        return await responses.health(request)

    app.add_route(READY_PATH, ready)
    app.add_route(OPENAPI_PATH, describe)
    app.add_route(HEALTH_PATH, responses.health)
    app.add_route(METRICS_PATH, backend.metrics.serve)
    open_paths = [OPENAPI_PATH, METRICS_PATH, PUBLIC_KEY_PATH]
    app.add_middleware(
        Guard,
        routes=app.routes,
        admit_token=admit,
        open_paths=open_paths,
        heeded_at=objects.heeded_at,
    )
    return app


async def _pass_to_guard(request: Request, error: Exception) -> NoReturn:
    if isinstance(error, NoSuchKeyError):
        raise await request.scope["store"].explained(error)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        raise InvalidRequestError(f"`{first['loc'][-1]}` is not valid. {first['msg']}.")
    raise error


def _describe(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(
        title="Nacre",
        version=nacre_core.__version__,
        summary="An audited, encrypted, erasure-coded object store",
        routes=app.routes,
    )
    document["components"]["schemas"]["Problem"] = Problem.model_json_schema()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    return document
