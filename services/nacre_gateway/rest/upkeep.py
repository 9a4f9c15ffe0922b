"""Routes for the cluster as a whole: status, audits and collection."""

from typing import Annotated

from fastapi import FastAPI, Path, Request, Response

from nacre_auditor.store.store import Store
from nacre_core.runtime.requests import read_json, while_connected
from nacre_core.wire.api import PAGE_ENTRIES_MAX, Collection, CollectionRequest, Status
from nacre_core.wire.reports import AuditRequest, Report, ReportPage
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.rest.parameters import After, Limit, json_body, takes


def add_routes(app: FastAPI, store: Store, auditor: AuditorLink) -> None:
    @app.get("/v1/status", dependencies=takes())
    async def get_status() -> Status:
        return await store.status(auditor_online=await auditor.is_online())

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
        return await while_connected(request.receive, auditor.post("/v1/audits", asked))

    @app.get("/v1/audits", dependencies=takes("after", "limit"))
    async def list_reports(after: After = "", limit: Limit = PAGE_ENTRIES_MAX) -> ReportPage:
        return await store.list_reports(after, limit)

    @app.get("/v1/audits/{id}", dependencies=takes())
    async def get_report(report_id: Annotated[str, Path(alias="id")]) -> Report:
        """While the audit runs, `verdict` is null and the counts show its progress."""
        return await store.report(report_id)

    @app.post(
        "/v1/gc",
        response_model=Collection,
        dependencies=takes(),
        openapi_extra=json_body(CollectionRequest),
    )
    async def collect(request: Request) -> Response:
        """Frees all space that can safely be freed, and answers when done."""
        asked = await read_json(request, CollectionRequest)
        return await while_connected(request.receive, auditor.post("/v1/gc", asked))
