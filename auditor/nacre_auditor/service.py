"""The auditor's HTTP routes. The gateway offers the same, and documents them."""

import contextlib
from collections.abc import AsyncIterator
from http import HTTPStatus

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from nacre_auditor.audit.desk import Desk
from nacre_auditor.audit.office import Office, Policy
from nacre_auditor.store.cluster import Cluster, Settings, open_cluster
from nacre_auditor.store.metrics import Metrics
from nacre_auditor.upkeep.collector import Collector
from nacre_auditor.upkeep.monitor import Monitor
from nacre_auditor.upkeep.patcher import Patcher
from nacre_auditor.upkeep.webhook import deliver
from nacre_core.catalog import monitor, reports
from nacre_core.reports import serving
from nacre_core.runtime import http, requests
from nacre_core.runtime.tasks import background, compute
from nacre_core.wire.api import CollectionRequest, PublicKey
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import METRICS_PATH, PUBLIC_KEY_PATH
from nacre_core.wire.reports import AuditRequest


@contextlib.asynccontextmanager
async def service(settings: Settings, policy: Policy) -> AsyncIterator[ASGIApp]:
    async with open_cluster(settings) as cluster, contextlib.AsyncExitStack() as stack:
        office, patcher = Office(cluster, policy), Patcher(cluster)
        desk, collector = Desk(office), Collector(cluster, policy)
        await desk.open()
        stack.push_async_callback(desk.close)
        if await cluster.catalog.read(monitor.pass_period_s) != policy.pass_period_s:
            await cluster.catalog.write(monitor.set_pass_period_s, policy.pass_period_s)
        if policy.webhook_url:
            await stack.enter_async_context(
                background(deliver(cluster.catalog, policy.webhook_url))
            )
        if not policy.manual:
            await stack.enter_async_context(background(Monitor(office, collector, patcher).run()))
        routes = _routes(cluster, desk, collector, patcher)
        yield http.Guard.around(routes, cluster.token, open_paths=[METRICS_PATH, PUBLIC_KEY_PATH])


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
        form = requests.query(request, "format").get("format", "json")
        if form not in serving.MEDIA_TYPES:
            raise InvalidRequestError("Give `format` as json, csv or html.")
        text = await cluster.catalog.read(reports.text, request.path_params["id"])
        return await compute(serving.reply, text, form)

    async def public_key(_request: Request) -> Response:
        return http.json_response(PublicKey(public_key=cluster.master.signing_key().public.hex()))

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
        Route(PUBLIC_KEY_PATH, public_key),
        Route(METRICS_PATH, Metrics(cluster).serve),
        Route("/v1/gc", collect, methods=["POST"]),
    ]
