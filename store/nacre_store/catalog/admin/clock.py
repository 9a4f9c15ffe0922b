"""Time, for a cluster whose machines' clocks may jump.

Nothing is deleted on the word of a wall clock alone. Its age must also have passed in *uptime*,
which the auditor on duty counts up by its monotonic clock. And no time that lies in the future
holds work up, or counts as evidence.
"""

import math
import time
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from nacre_store.catalog.engine import ledger
from nacre_store.catalog.schema import cluster

# By so much, two sound clocks may differ.
SKEW_S_MAX = 60.0

# Uptime is counted in steps of about this, which must not make a short lock last longer.
_STEP_S = 5.0

_UPTIME_S = select(cluster.c.uptime_s).scalar_subquery()


def uptime_s(db: Connection) -> float:
    if (seconds := ledger.of(db).uptime_s) is None:
        seconds = db.scalar(select(cluster.c.uptime_s))
    return float(seconds) if isinstance(seconds, int | float) and math.isfinite(seconds) else 0.0


class Deadline(NamedTuple):
    at: float
    uptime_s: float

    @classmethod
    def of(cls, db: Connection, at: float) -> "Deadline":
        return cls(time.time(), uptime_s(db)).moved_to(at)

    def moved_to(self, at: float) -> "Deadline":
        return Deadline(at, self.uptime_s + at - self.at)

    def or_later(self, other: "Deadline | None") -> "Deadline":
        return Deadline(*map(max, self, other or self))

    def has_passed(self, db: Connection) -> bool:
        return self.at <= time.time() and self.uptime_s <= uptime_s(db) + _STEP_S


def advance(db: Connection, seconds: float) -> None:
    db.execute(cluster.update().values(uptime_s=cluster.c.uptime_s + seconds))


def has_run_for(seconds: float, since: ColumnElement[float]) -> ColumnElement[bool]:
    return since <= _UPTIME_S - seconds


def is_ahead(stamp: ColumnElement[float], lead_s: float = 0.0) -> ColumnElement[bool]:
    """Whether only a wrong clock explains a time that was set at most `lead_s` ahead."""
    return stamp > time.time() + lead_s + SKEW_S_MAX
