"""What a witness serves: a status page, its reports and its metrics. None of it needs a token."""

from collections.abc import Callable, Iterator
from typing import get_args

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp

from nacre_auditor.witness.state import State
from nacre_core.reports import forms, serving
from nacre_core.runtime.http import requests, responses
from nacre_core.runtime.http.guard import Guard
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import PublicKey
from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.grants import Grant
from nacre_core.wire.names import HEALTH_PATH, METRICS_PATH, PUBLIC_KEY_PATH, READY_PATH, Verdict
from nacre_core.wire.reports import AuditSummary, Report, ReportPage

_SHOWN_MAX, _LISTED_MAX = 10, 100
_GAUGES = {
    "bytes_by_own_hashes": "Stored bytes that the last round checked with its own hashes.",
    "bytes_by_tags_only": "Stored bytes that it checked only with the owner's tags.",
    "bytes_listed": "Bytes that the manifest lists, without parity.",
    "bytes_replaced": "Bytes that were written anew before the last round.",
    "bytes_left": "Bytes that left the manifest before it, and were not replaced.",
    "locked_bytes_left": "Those of them that were under a lock.",
}


def app(grant: Grant, state: State, activity: Callable[[], str]) -> ASGIApp:
    def newest(before: int | None, count: int) -> Iterator[Report]:
        numbers = [it for it in state.report_numbers() if before is None or it < before]
        return (
            Report.model_validate_json(state.report_text(it)) for it in numbers[: -count - 1 : -1]
        )

    async def status(_request: Request) -> Response:
        reports = await compute(lambda: list(newest(None, _SHOWN_MAX)))
        alerted = (
            next(newest(number + 1, 1), None) if (number := state.fact("alerted_in")) else None
        )
        page = forms.witness_page(grant, state.key.public, activity(), reports, alerted)
        return HTMLResponse(page)

    async def list_reports(request: Request) -> Response:
        after, limit = requests.paging(requests.query(request, "after", "limit"))
        before, limit = _number(after) if after else None, min(limit, _LISTED_MAX)
        found = await compute(
            lambda: [AuditSummary(**dict(it)) for it in newest(before, limit + 1)]
        )
        following = str(found[limit - 1].number) if len(found) > limit else None
        return responses.json_response(ReportPage(reports=found[:limit], next=following))

    async def get_report(request: Request) -> Response:
        text = state.report_text(_number(request.path_params["number"]))
        return await compute(serving.reply, text, serving.form_in(request))

    async def public_key(_request: Request) -> Response:
        return responses.json_response(PublicKey(public_key=state.key.public.hex()))

    async def metrics(_request: Request) -> Response:
        return Response(_metrics(grant, state), media_type=CONTENT_TYPE_LATEST)

    routes = [
        Route("/", status),
        Route("/v1/audits", list_reports),
        Route("/v1/audits/{number}", get_report),
        Route(PUBLIC_KEY_PATH, public_key),
        Route(METRICS_PATH, metrics),
        *(Route(it, responses.health) for it in (HEALTH_PATH, READY_PATH)),
    ]
    return Guard(Router(routes, redirect_slashes=False), routes=routes, admit_token=None)


def _number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise NotFoundError("A witness gives its reports by number. See /v1/audits.")
    return int(text)


def _metrics(grant: Grant, state: State) -> bytes:
    registry = CollectorRegistry()

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"nacre_witness_{name}", meaning, labels, registry=registry)

    gauge("grant_expiry_timestamp_seconds", "When the grant expires.").set(
        grant.expires_at.timestamp()
    )
    if (last := state.last_report) and last.witness and last.finished_at:
        gauge("rounds", "Rounds that have ended.").set(last.number or 0)
        gauge("round_timestamp_seconds", "When the last one ended.").set(
            last.finished_at.timestamp()
        )
        gauge("alerts", "Those of the last round.").set(len(last.witness.alerts))
        verdicts = gauge("verdict", "1 for that of the last round.", "verdict")
        for verdict in get_args(Verdict):
            verdicts.labels(verdict).set(verdict == last.verdict)
        for field, meaning in _GAUGES.items():
            gauge(field, meaning).set(getattr(last.witness, field))
    return generate_latest(registry)
