"""Stored audit reports."""

from sqlalchemy import Connection, select

from nacre_core.catalog.schema import reports
from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.reports import AuditSummary, Report, ReportPage


def save(db: Connection, report: Report) -> None:
    values = {
        "running": report.verdict is None,
        "summary": report.model_dump_json(include=set(AuditSummary.model_fields)),
        "document": report.model_dump_json(),
    }
    if not db.execute(reports.update().where(reports.c.id == report.id), values).rowcount:
        db.execute(reports.insert(), {"id": report.id, **values})


def get(db: Connection, report_id: str) -> Report:
    document = db.execute(select(reports.c.document).where(reports.c.id == report_id)).scalar()
    if document is None:
        raise NotFoundError(f"There is no report {report_id!r}. List them with `nacre report ls`.")
    return Report.model_validate_json(document)


def running(db: Connection) -> list[Report]:
    documents = db.execute(select(reports.c.document).where(reports.c.running)).scalars()
    return [Report.model_validate_json(document) for document in documents]


def page(db: Connection, after: str, limit: int) -> ReportPage:
    query = select(reports.c.summary).order_by(reports.c.id.desc()).limit(limit + 1)
    if after:
        query = query.where(reports.c.id < after)
    found = [AuditSummary.model_validate_json(summary) for summary in db.execute(query).scalars()]
    more = len(found) > limit
    return ReportPage(reports=found[:limit], next=found[limit - 1].id if more else None)
