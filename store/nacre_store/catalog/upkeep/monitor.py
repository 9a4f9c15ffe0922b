"""The monitor's memory: what the gateways measured, what it made of that, and its counts."""

import contextlib
import time
from typing import Literal, NamedTuple

from pydantic import ValidationError
from sqlalchemy import Connection, func, select

from nacre_core.wire.edits import Pins, Tuning, in_force
from nacre_core.wire.names import DEFAULT_PASS_PERIOD_S
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import counters, monitor, samples, tunings

HISTORY_MAX = 500

# An edit's amount is its bytes, and a download's its response time.
SampleKind = Literal["edit", "download"]


class Samples(NamedTuple):
    number: int
    amount: float
    since: float


class Counts(NamedTuple):
    pages_patched: int = 0
    bytes_rewritten: int = 0
    groups_damaged: int = 0
    groups_recovered: int = 0


def create(db: Connection) -> None:
    rows.add(db, monitor, id=1, pins=Pins().model_dump_json(), report_number=0)


def pass_period_s(db: Connection) -> float:
    return db.scalar(select(monitor.c.pass_period_s)) or DEFAULT_PASS_PERIOD_S


def set_pass_period_s(db: Connection, period_s: float) -> None:
    db.execute(monitor.update().values(pass_period_s=period_s))


def add_samples(db: Connection, kind: SampleKind, number: int, amount: float) -> None:
    added = {"number": samples.c.number + number, "amount": samples.c.amount + amount}
    if not db.execute(samples.update().where(samples.c.kind == kind).values(added)).rowcount:
        db.execute(
            samples.insert(), {"kind": kind, **Samples(number, amount, time.time())._asdict()}
        )


def gathered(db: Connection) -> dict[str, Samples]:
    query = select(samples.c.kind, *samples.c[Samples._fields])
    return {kind: Samples(*values) for kind, *values in db.execute(query)}


def use_up(db: Connection, kind: str, now: float) -> None:
    db.execute(samples.update().where(samples.c.kind == kind), Samples(0, 0, now)._asdict())


def history(db: Connection, limit: int = HISTORY_MAX) -> list[Tuning]:
    """Oldest first. The last is in force."""
    query = select(tunings.c.document).order_by(tunings.c.number.desc()).limit(limit)
    found = []
    for text in db.scalars(query):
        with contextlib.suppress(ValidationError):  # a rotten one must not stop all patching
            found.append(Tuning.model_validate_json(text))
    return found[::-1]


def add_tuning(db: Connection, tuning: Tuning) -> None:
    number = (db.execute(select(func.max(tunings.c.number))).scalar() or 0) + 1
    db.execute(tunings.insert(), {"number": number, "document": tuning.model_dump_json()})
    db.execute(tunings.delete().where(tunings.c.number <= number - HISTORY_MAX))


def pins(db: Connection) -> Pins:
    return Pins.model_validate_json(rows.get(db, monitor).pins)


def tuning_in_force(db: Connection) -> Tuning:
    return in_force(history(db, 1), pins(db))


def set_pins(db: Connection, chosen: Pins) -> None:
    rows.change(db, monitor, rows.get(db, monitor), pins=chosen.model_dump_json())


def totals(db: Connection) -> dict[tuple[str, str], int]:
    """Every counter, by name and label."""
    return {(row.name, row.label): row.value for row in db.execute(select(counters))}


def counts(db: Connection) -> Counts:
    found = totals(db)
    return Counts(*(found.get((name, ""), 0) for name in Counts._fields))


def count(db: Connection, added: Counts) -> None:
    for name, amount in added._asdict().items():
        add(db, name, amount)


def add(db: Connection, name: str, amount: int, label: str = "") -> None:
    known = counters.update().where(counters.c.name == name, counters.c.label == label)
    if amount and not db.execute(known.values(value=counters.c.value + amount)).rowcount:
        db.execute(counters.insert(), {"name": name, "label": label, "value": amount})
