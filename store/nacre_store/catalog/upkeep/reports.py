"""Stored audit reports. A finished one is kept as the very text that was signed."""

import contextlib
import time
from collections.abc import Iterator

from pydantic import ValidationError
from sqlalchemy import Connection, select

from nacre_core.reports.chain import Link
from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.reports import AuditSummary, Report, ReportPage
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import audits, monitor, reports

_STEP_ROWS = 500
_LATEST = 100


def save(db: Connection, report: Report) -> None:
    """A finished report is final."""
    values = {
        "id": report.id,
        "summary": report.model_dump_json(include=set(AuditSummary.model_fields)),
        "document": report.model_dump_json(),
    }
    if is_filed(db, report.id):
        return
    if report.number is None or report.finished_at is None:
        rows.save(db, audits, values)
        return
    db.execute(audits.delete().where(audits.c.id == report.id))
    times = {"finished_at": report.finished_at.timestamp(), "uptime_s": clock.uptime_s(db)}
    rows.add(db, reports, number=report.number, **values, **times)


def last_link(db: Connection) -> Link:
    row = rows.get(db, monitor)
    return Link(row.report_number, row.report_digest)


def set_last_link(db: Connection, link: Link) -> None:
    row = rows.get(db, monitor)
    rows.change(db, monitor, row, report_number=link.number, report_digest=link.digest)


def text(db: Connection, name: str) -> str:
    """By id, or by number in the chain."""
    is_number = name.isascii() and name.isdigit() and len(name) < 18
    row = rows.find(db, reports, **{"number": int(name)} if is_number else {"id": name})
    row = row or db.execute(select(audits).where(audits.c.id == name)).first()
    if row is None:
        raise NotFoundError(f"There is no report {name!r}. List them with `nacre report ls`.")
    return str(row.document)


def is_filed(db: Connection, report_id: str) -> bool:
    return db.execute(select(reports.c.id).where(reports.c.id == report_id)).first() is not None


def running_ids(db: Connection) -> list[str]:
    return [it for it in db.scalars(select(audits.c.id)) if isinstance(it, str)]


def take_running(db: Connection, report_ids: list[str]) -> list[Report]:
    """Removes them. Leaves out those that have ended, whose rows a snapshot can bring back."""
    found, chosen = [], audits.delete().where(audits.c.id.in_(report_ids))
    for document in db.scalars(chosen.returning(audits.c.document)).all():
        with contextlib.suppress(ValidationError):  # it has rotted
            found.append(Report.model_validate_json(document))
    return [it for it in found if not is_filed(db, it.id)]


def page(db: Connection, after: str, limit: int) -> ReportPage:
    found = [AuditSummary.model_validate_json(it) for _, it in _newest(db, after, limit + 1)]
    more = len(found) > limit
    return ReportPage(reports=found[:limit], next=found[limit - 1].id if more else None)


def with_findings(db: Connection, mentioning: str = "") -> Iterator[Report]:
    """Those among the latest that have any, newest first."""
    for report_id, summary in _newest(db, "", _LATEST):
        if '"finding_count":0' not in summary and mentioning in (document := text(db, report_id)):
            yield Report.model_validate_json(document)


def run_up_to(db: Connection, number: int | None, count: int) -> list[str]:
    """A stretch of the chain, oldest first. Without `number`, its end."""
    last = number or last_link(db).number
    query = select(reports.c.document).where(reports.c.number.between(last - count + 1, last))
    return list(db.scalars(query.order_by(reports.c.number)))


def last_expired(db: Connection, life_s: float) -> int | None:
    """The number up to which the oldest reports may go. What stays has no gap."""
    is_old = reports.c.finished_at < time.time() - life_s
    expired = is_old & clock.has_run_for(life_s, reports.c.uptime_s)
    oldest = select(reports.c.number, expired)
    last = None
    for number, is_expired in db.execute(oldest.order_by(reports.c.number).limit(_STEP_ROWS)).all():
        if not is_expired:
            break
        last = number
    return last


def forget(db: Connection, last_number: int) -> None:
    for number in db.scalars(select(reports.c.number).where(reports.c.number <= last_number)).all():
        rows.remove(db, reports, rows.matching(db, reports, number=number))


def _newest(db: Connection, before: str, limit: int) -> list[tuple[str, str]]:
    """Ids and summaries, of running audits too."""
    found = []
    for table in (reports, audits):
        query = select(table.c.id, table.c.summary).order_by(table.c.id.desc()).limit(limit)
        found += [
            (it.id, it.summary) for it in db.execute(query.where(table.c.id < (before or "~")))
        ]
    return sorted(found, reverse=True)[:limit]
