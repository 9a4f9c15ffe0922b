"""The administrator's pages: overview, nodes, audits, the monitor and the log."""

import math
from datetime import UTC, datetime

from starlette.responses import Response

from nacre_core.reports import serving
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire import names, zones
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.events import who
from nacre_core.wire.reports import AuditRequest, Report
from nacre_gateway.console import advice, charts
from nacre_gateway.console.visit import Visit, redirect
from nacre_store.api import LogFilter

_REPORTS_PER_PAGE = 25
_REPORTS_VERIFIED = 10
_EVENTS_PER_PAGE = 100


async def overview(visit: Visit) -> Response:
    if not visit.store.access.administrator:
        return redirect("buckets")
    status, safety = await visit.status(), await visit.administration.assess()
    return await visit.page(
        "overview",
        status=status,
        queue=safety.queue,
        lost=safety.lost,
        summary=advice.summary(status, safety),
        events=await visit.administration.events(),
    )


async def nodes(visit: Visit) -> Response:
    """Of many: the zones, and the nodes that need attention or are of the chosen zone."""
    shown = (await visit.status()).nodes
    chosen = None
    if summaries := zones.summarise(shown):
        chosen = next((it for it in summaries if it.name == visit.text("zone")), None)
        shown = chosen.nodes if chosen else [*filter(zones.needs_attention, shown)]
    return await visit.page(
        "nodes",
        zones=summaries,
        chosen=chosen,
        nodes=shown,
        jobs=(await visit.membership.jobs()).jobs,
        events=await visit.administration.events(),
    )


async def audits(visit: Visit) -> Response:
    page = await visit.administration.list_reports(visit.text("after"), _REPORTS_PER_PAGE)
    chain = await visit.administration.chain(None, _REPORTS_VERIFIED)
    key = visit.administration.public_key().public_key
    # A report gets its number when it ends, and the pages go by when it began.
    reports = sorted(page.reports, key=lambda it: it.number or math.inf, reverse=True)
    return await visit.page("audits", reports=reports, page=page, chain=chain, public_key=key)


async def begin_audit(visit: Visit) -> Response:
    bucket, key = visit.text("bucket") or None, visit.text("key") or None
    repair = visit.text("repair") != "no"
    asked = AuditRequest(
        bucket=bucket, key=key, prefix=visit.text("prefix") or None, repair=repair, wait=False
    )
    report = Report.model_validate_json(await visit.ask_auditor("/v1/audits", asked))
    return redirect("audit", id=report.id)


async def audit(visit: Visit) -> Response:
    text = await visit.administration.report(visit.text("id"))
    report, chain, total = await compute(Report.model_validate_json, text), None, None
    if report.number:
        chain = await visit.administration.chain(report.number, 2)
    elif report.origin == "request" and report.bucket is None:
        total = report.coverage * sum(node.held_bytes for node in (await visit.status()).nodes)
    return await visit.page("audit", report=report, chain=chain, total=total)


async def report_file(visit: Visit) -> Response:
    if (form := visit.text("format")) not in serving.MEDIA_TYPES:
        raise InvalidRequestError("Give `format` as json, csv or html.")
    text = await visit.administration.report(visit.text("id"))
    response = await compute(serving.reply, text, form)
    response.headers["Content-Disposition"] = (
        f"attachment; filename=report-{visit.text('id')}.{form}"
    )
    return response


async def monitor(visit: Visit) -> Response:
    state = await visit.administration.monitor()
    history = [*((it.at, it) for it in state.history if it.at), (datetime.now(UTC), state)]
    drawn = charts.of_monitor(history)
    return await visit.page(
        "monitor",
        state=state,
        charts=drawn,
        since=history[0][0],
        status=await visit.status(),
        reports=(await visit.administration.list_reports("", _REPORTS_PER_PAGE)).reports,
        jobs=[it for it in (await visit.membership.jobs()).jobs if not it.finished_at],
    )


async def log(visit: Visit) -> Response:
    """The newest events first, or with a bucket the oldest."""
    bucket, path = visit.text("bucket"), names.check_prefix(visit.text("path"))
    read, wanted = (
        visit.administration.log_page,
        LogFilter((bucket and names.check_bucket_name(bucket)) or None, path),
    )
    after, limit = visit.number("after"), _EVENTS_PER_PAGE
    if not bucket:
        end = visit.number("until") or (await read(wanted, 0, 1, signed=False)).head.number
        after, limit = max(end - limit, 0), max(min(end, limit), 1)
    page = await read(wanted, after or 0, limit, signed=False)
    older = after if page.events and page.events[0].number == (after or 0) + 1 else None
    return await visit.page("log", page=page, bucket=bucket, path=path, older=older, who=who)


async def patch(visit: Visit) -> Response:
    await visit.ask_auditor("/v1/monitor/patch", Document())
    return redirect("monitor")
