"""The monitor's memory: what the gateways measured, what it made of that, and its counts."""

import time
from typing import Literal, NamedTuple

from sqlalchemy import Connection, func, select

from nacre_core.wire.edits import Pins, Tuning, in_force
from nacre_core.wire.names import DEFAULT_PASS_PERIOD_S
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
    values = {"pins": Pins().model_dump_json(), "pass_period_s": DEFAULT_PASS_PERIOD_S}
    db.execute(monitor.insert(), {"id": 1, "report_number": 0, **values})


def pass_period_s(db: Connection) -> float:
    period_s: float = db.execute(select(monitor.c.pass_period_s)).scalar_one()
    return period_s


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
    return [Tuning.model_validate_json(text) for text in db.execute(query).scalars()][::-1]


def add_tuning(db: Connection, tuning: Tuning) -> None:
    number = (db.execute(select(func.max(tunings.c.number))).scalar() or 0) + 1
    db.execute(tunings.insert(), {"number": number, "document": tuning.model_dump_json()})
    db.execute(tunings.delete().where(tunings.c.number <= number - HISTORY_MAX))


def pins(db: Connection) -> Pins:
    return Pins.model_validate_json(db.execute(select(monitor.c.pins)).scalar_one())


def tuning_in_force(db: Connection) -> Tuning:
    return in_force(history(db, 1), pins(db))


def set_pins(db: Connection, chosen: Pins) -> None:
    db.execute(monitor.update().values(pins=chosen.model_dump_json()))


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
