"""Alerts that wait to be delivered, in order. They outlive the auditor."""

from sqlalchemy import Connection, func, select

from nacre_core.wire.reports import Alert
from nacre_store.catalog.schema import alerts

# While the receiver is down, the oldest make way.
_WAITING_MAX = 1000


def add(db: Connection, alert: Alert) -> None:
    number = (db.execute(select(func.max(alerts.c.number))).scalar() or 0) + 1
    db.execute(alerts.insert(), {"number": number, "document": alert.model_dump_json()})
    db.execute(alerts.delete().where(alerts.c.number <= number - _WAITING_MAX))


def oldest(db: Connection) -> tuple[int, str] | None:
    row = db.execute(select(alerts).order_by(alerts.c.number).limit(1)).one_or_none()
    return None if row is None else (row.number, row.document)


def delivered(db: Connection, number: int) -> None:
    db.execute(alerts.delete().where(alerts.c.number == number))


def count(db: Connection) -> int:
    return db.execute(select(func.count()).select_from(alerts)).scalar_one()
