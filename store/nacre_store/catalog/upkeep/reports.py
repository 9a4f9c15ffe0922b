"""Stored audit reports. A finished one is kept as the very text that was signed."""

import time
from collections.abc import Iterator

from sqlalchemy import Connection, select

from nacre_core.reports.chain import Link
from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.reports import AuditSummary, Report, ReportPage
from nacre_store.catalog.admin import clock
from nacre_store.catalog.schema import monitor, reports

_STEP_ROWS = 500
_LATEST = 100


def save(db: Connection, report: Report) -> None:
    """A finished report is final."""
    values = {
        "number": report.number,
        "finished_at": report.finished_at.timestamp() if report.finished_at else None,
        "summary": report.model_dump_json(include=set(AuditSummary.model_fields)),
        "document": report.model_dump_json(),
    }
    named = reports.c.id == report.id
    if db.execute(select(reports.c.id).where(named)).first():
        db.execute(reports.update().where(named, reports.c.number.is_(None)), values)
    else:
        db.execute(reports.insert().values(uptime_s=clock.UPTIME_S), {"id": report.id, **values})


def last_link(db: Connection) -> Link:
    return Link(*db.execute(select(monitor.c.report_number, monitor.c.report_digest)).one())


def set_last_link(db: Connection, link: Link) -> None:
    db.execute(monitor.update().values(report_number=link.number, report_digest=link.digest))


def text(db: Connection, name: str) -> str:
    """By id, or by number in the chain."""
    is_number = name.isascii() and name.isdigit() and len(name) < 18
    named = reports.c.number == int(name) if is_number else reports.c.id == name
    document: str | None = db.execute(select(reports.c.document).where(named)).scalar()
    if document is None:
        raise NotFoundError(f"There is no report {name!r}. List them with `nacre report ls`.")
    return document


def running(db: Connection) -> list[Report]:
    documents = db.execute(select(reports.c.document).where(reports.c.number.is_(None))).scalars()
    return [Report.model_validate_json(document) for document in documents]


def page(db: Connection, after: str, limit: int) -> ReportPage:
    query = select(reports.c.summary).order_by(reports.c.id.desc()).limit(limit + 1)
    if after:
        query = query.where(reports.c.id < after)
    found = [AuditSummary.model_validate_json(summary) for summary in db.execute(query).scalars()]
    more = len(found) > limit
    return ReportPage(reports=found[:limit], next=found[limit - 1].id if more else None)


def with_findings(db: Connection, mentioning: str = "") -> Iterator[Report]:
    """Those among the latest that have any, newest first."""
    latest = select(reports.c.id).order_by(reports.c.id.desc()).limit(_LATEST)
    query = select(reports.c.id).where(reports.c.id.in_(latest.correlate(None)))
    query = query.where(~reports.c.summary.contains('"finding_count":0'))
    if mentioning:
        query = query.where(reports.c.document.contains(mentioning, autoescape=True))
    for report_id in db.scalars(query.order_by(reports.c.id.desc())).all():
        yield Report.model_validate_json(text(db, report_id))


def run_up_to(db: Connection, number: int | None, count: int) -> list[str]:
    """A stretch of the chain, oldest first. Without `number`, its end."""
    last = number or last_link(db).number
    query = select(reports.c.document).where(reports.c.number.between(last - count + 1, last))
    return list(db.scalars(query.order_by(reports.c.number)))


def last_expired(db: Connection, life_s: float) -> int | None:
    """The number up to which the oldest reports may go. What stays has no gap."""
    is_old = reports.c.finished_at < time.time() - life_s
    expired = is_old & clock.has_run_for(life_s, reports.c.uptime_s)
    oldest = select(reports.c.number, expired).where(reports.c.number.is_not(None))
    last = None
    for number, is_expired in db.execute(oldest.order_by(reports.c.number).limit(_STEP_ROWS)).all():
        if not is_expired:
            break
        last = number
    return last


def forget(db: Connection, last_number: int) -> None:
    db.execute(reports.delete().where(reports.c.number <= last_number))
