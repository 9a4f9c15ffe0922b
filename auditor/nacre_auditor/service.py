"""The auditor's HTTP routes. The gateway offers the same, and documents them."""

import contextlib
from collections.abc import AsyncIterator
from http import HTTPStatus

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from nacre_auditor.audit.desk import Desk
from nacre_auditor.store.cluster import Cluster, Settings, open_cluster
from nacre_auditor.upkeep.collector import Collector
from nacre_auditor.upkeep.monitor import Monitor
from nacre_auditor.upkeep.patcher import Patcher
from nacre_core.catalog import reports
from nacre_core.runtime import http, requests
from nacre_core.runtime.tasks import background
from nacre_core.wire.api import CollectionRequest
from nacre_core.wire.reports import AuditRequest


@contextlib.asynccontextmanager
async def service(settings: Settings, *, manual: bool) -> AsyncIterator[ASGIApp]:
    async with open_cluster(settings) as cluster, contextlib.AsyncExitStack() as stack:
        desk, collector, patcher = Desk(cluster), Collector(cluster), Patcher(cluster)
        await desk.open()
        stack.push_async_callback(desk.close)
        if not manual:
            await stack.enter_async_context(background(Monitor(cluster, collector, patcher).run()))
        yield http.Guard.around(_routes(cluster, desk, collector, patcher), cluster.token)


def _routes(cluster: Cluster, desk: Desk, collector: Collector, patcher: Patcher) -> list[Route]:
    async def audit(request: Request) -> Response:
        requests.query(request)
        report = await desk.audit(await requests.read_json(request, AuditRequest))
        status = HTTPStatus.OK if report.verdict else HTTPStatus.ACCEPTED
        return http.json_response(report, status, {"Location": f"/v1/audits/{report.id}"})

    async def list_reports(request: Request) -> Response:
        after, limit = requests.paging(requests.query(request, "after", "limit"))
        return http.json_response(await cluster.catalog.read(reports.page, after, limit))

    async def get_report(request: Request) -> Response:
        report = await cluster.catalog.read(reports.get, request.path_params["id"])
        return http.json_response(report)

    async def collect(request: Request) -> Response:
        requests.query(request)
        asked = await requests.read_json(request, CollectionRequest)
        return http.json_response(await collector.collect_on_request(asked))

    async def patch(_request: Request) -> Response:
        return http.json_response(await patcher.patch_all())

    return [
        Route("/v1/monitor/patch", patch, methods=["POST"]),
        Route("/v1/audits", audit, methods=["POST"]),
        Route("/v1/audits", list_reports),
        Route("/v1/audits/{id}", get_report),
        Route("/v1/gc", collect, methods=["POST"]),
    ]
