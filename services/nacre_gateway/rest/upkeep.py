"""Routes for the cluster as a whole: status, audits, grants and collection."""

from typing import Annotated

from fastapi import FastAPI, Path, Query, Request, Response

from nacre_core.reports import serving
from nacre_core.runtime.http.requests import read_json, while_connected
from nacre_core.runtime.http.responses import json_response
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import PAGE_ENTRIES_MAX, Collection, CollectionRequest, PublicKey, Status
from nacre_core.wire.grants import Grant, GrantPage, GrantRequest, Revocation
from nacre_core.wire.names import PUBLIC_KEY_PATH
from nacre_core.wire.reports import AuditRequest, Report, ReportPage
from nacre_gateway import proxies
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.rest.parameters import After, CallersStore, Limit, json_body, takes
from nacre_store.api import Administration

_TEXT = {"schema": {"type": "string"}}


def add_routes(app: FastAPI, administration: Administration, auditor: AuditorLink) -> None:
    @app.get("/v1/status", dependencies=takes())
    async def get_status() -> Status:
        return await administration.status(auditor_online=await auditor.is_online())

    @app.post(
        "/v1/audits",
        response_model=Report,
        responses={202: {"model": Report, "description": "It has begun. Follow `Location`."}},
        dependencies=takes(),
        openapi_extra=json_body(AuditRequest),
    )
    async def audit(request: Request) -> Response:
        """The audit runs to its end, and its report is stored, even if the client leaves."""
        asked = await read_json(request, AuditRequest)
        reply = await while_connected(request.scope, auditor.post("/v1/audits", asked))
        return _behind(request.scope["prefix"], reply)

    @app.get("/v1/audits", dependencies=takes("after", "limit"))
    async def list_reports(after: After = "", limit: Limit = PAGE_ENTRIES_MAX) -> ReportPage:
        return await administration.list_reports(after, limit)

    @app.get(
        "/v1/audits/{id}",
        response_model=Report,
        responses={200: {"content": {"text/csv": _TEXT, "text/html": _TEXT}}},
        dependencies=takes("format"),
    )
    async def get_report(
        name: Annotated[str, Path(alias="id", description="Its id, or its number in the chain.")],
        form: Annotated[serving.Form, Query(alias="format")] = "json",
    ) -> Response:
        """While the audit runs, `verdict` is null and the counts show its progress."""
        return await compute(serving.reply, await administration.report(name), form)

    @app.get(PUBLIC_KEY_PATH, dependencies=takes(), openapi_extra={"security": [{}]})
    async def get_public_key() -> PublicKey:
        return administration.public_key()

    @app.post(
        "/v1/grants",
        status_code=201,
        response_model=Grant,
        dependencies=takes(),
        openapi_extra=json_body(GrantRequest),
    )
    async def create_grant(request: Request) -> Response:
        """The reply is the grant's file. It is not kept, so it cannot be shown again."""
        asked = await read_json(request, GrantRequest)
        grant = await administration.create_grant(asked, proxies.own_url(request.scope))
        return await compute(json_response, grant, 201)

    @app.get("/v1/grants", dependencies=takes("after", "limit"))
    async def list_grants(after: After = "", limit: Limit = PAGE_ENTRIES_MAX) -> GrantPage:
        return await administration.list_grants(after, limit)

    @app.delete("/v1/grants/{id}", dependencies=takes())
    async def revoke_grant(grant_id: Annotated[str, Path(alias="id")]) -> Revocation:
        return await administration.revoke_grant(grant_id)

    @app.post(
        "/v1/gc",
        response_model=Collection,
        dependencies=takes(),
        openapi_extra=json_body(CollectionRequest),
    )
    async def collect(store: CallersStore, request: Request) -> Response:
        """Frees all space that can safely be freed, and ends undo unless asked to keep it."""
        asked = await read_json(request, CollectionRequest)
        await administration.require_may_collect(store.access, asked)
        return await while_connected(request.scope, auditor.post("/v1/gc", asked))


def _behind(prefix: str, reply: Response) -> Response:
    """The auditor knows of no proxy."""
    if "location" in reply.headers:
        reply.headers["location"] = prefix + reply.headers["location"]
    return reply
