"""The auditor's HTTP routes. The gateway offers the same, and documents them."""

import contextlib
from collections.abc import AsyncIterator
from http import HTTPStatus

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from nacre_auditor.duty import Duty
from nacre_auditor.policy import Policy
from nacre_core.reports import serving
from nacre_core.runtime.http import requests, responses
from nacre_core.runtime.http.guard import Guard
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import CollectionRequest, PublicKey
from nacre_core.wire.names import DUTY_PATH, METRICS_PATH, PUBLIC_KEY_PATH, READY_PATH
from nacre_core.wire.operations import HistoriesRequest
from nacre_core.wire.reports import AuditRequest
from nacre_store.admin.metrics import Metrics
from nacre_store.catalog.upkeep import reports
from nacre_store.cluster.context import Cluster, Settings
from nacre_store.opening import open_cluster


@contextlib.asynccontextmanager
async def service(settings: Settings, policy: Policy, name: str) -> AsyncIterator[ASGIApp]:
    """`name` is one that no other auditor can have while this one runs."""
    async with open_cluster(settings) as cluster, (duty := Duty(cluster, policy, name)).served():
        open_paths = [METRICS_PATH, PUBLIC_KEY_PATH]
        routes = _audit_routes(cluster, duty) + _upkeep_routes(cluster, duty)
        yield Guard.around(routes, cluster.keyring.token, open_paths=open_paths)


def _audit_routes(cluster: Cluster, duty: Duty) -> list[Route]:
    async def audit(request: Request) -> Response:
        requests.query(request)
        with duty.workers() as own:
            report = await own.audits.audit(await requests.read_json(request, AuditRequest))
        status = HTTPStatus.OK if report.verdict else HTTPStatus.ACCEPTED
        return responses.json_response(report, status, {"Location": f"/v1/audits/{report.id}"})

    async def list_reports(request: Request) -> Response:
        after, limit = requests.paging(requests.query(request, "after", "limit"))
        return responses.json_response(await cluster.catalog.read(reports.page, after, limit))

    async def get_report(request: Request) -> Response:
        form = serving.form_in(request)
        text = await cluster.catalog.read(reports.text, request.path_params["id"])
        return await compute(serving.reply, text, form)

    async def public_key(_request: Request) -> Response:
        return responses.json_response(
            PublicKey(public_key=cluster.master.signing_key().public.hex())
        )

    return [
        Route("/v1/audits", audit, methods=["POST"]),
        Route("/v1/audits", list_reports),
        Route("/v1/audits/{id}", get_report),
        Route(PUBLIC_KEY_PATH, public_key),
    ]


def _upkeep_routes(cluster: Cluster, duty: Duty) -> list[Route]:
    async def ready(request: Request) -> Response:
        await cluster.catalog.peek(cluster.catalog.look_after)
        return await responses.health(request)

    async def on_duty(_request: Request) -> Response:
        return Response(status_code=HTTPStatus.NO_CONTENT if duty.is_on else HTTPStatus.CONFLICT)

    async def snapshot(_request: Request) -> Response:
        with duty.workers() as own:
            return responses.json_response(await own.catalog_audits.snapshot())

    async def collect(request: Request) -> Response:
        requests.query(request)
        asked = await requests.read_json(request, CollectionRequest)
        with duty.workers() as own:
            return responses.json_response(await own.collector.collect_on_request(asked))

    async def histories(request: Request) -> Response:
        asked = await requests.read_json(request, HistoriesRequest)
        with duty.workers() as own:
            found = await own.catalog_audits.histories(take_over=asked.take_over)
        return responses.json_response(found)

    async def patch(_request: Request) -> Response:
        with duty.workers() as own:
            return responses.json_response(await own.patcher.patch_all())

    return [
        Route("/v1/monitor/patch", patch, methods=["POST"]),
        Route(METRICS_PATH, Metrics(cluster).serve),
        Route("/v1/gc", collect, methods=["POST"]),
        Route("/v1/snapshots", snapshot, methods=["POST"]),
        Route("/v1/histories", histories, methods=["POST"]),
        Route(DUTY_PATH, on_duty),
        Route(READY_PATH, ready),
    ]
