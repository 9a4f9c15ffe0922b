"""The monitor's memory: what the gateways measured, what it made of that, and its counts."""

import time
from typing import Literal, NamedTuple

from sqlalchemy import Connection, func, select

from nacre_core.catalog.schema import monitor, samples, tunings
from nacre_core.wire.edits import Pins, Tuning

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
    db.execute(monitor.insert(), {"id": 1, "pins": Pins().model_dump_json(), **Counts()._asdict()})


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


def set_pins(db: Connection, chosen: Pins) -> None:
    db.execute(monitor.update().values(pins=chosen.model_dump_json()))


def counts(db: Connection) -> Counts:
    return Counts(*db.execute(select(*monitor.c[Counts._fields])).one())


def count(db: Connection, added: Counts) -> None:
    values = {name: monitor.c[name] + amount for name, amount in added._asdict().items()}
    db.execute(monitor.update().values(values))
