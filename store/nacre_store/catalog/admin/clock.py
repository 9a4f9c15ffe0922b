"""Time, for a cluster whose machines' clocks may jump.

Nothing is deleted on the word of a wall clock alone. Its age must also have passed in *uptime*,
which the auditor on duty counts up by its monotonic clock. And no time that lies in the future
holds work up, or counts as evidence.
"""

import time

from sqlalchemy import ColumnElement, Connection, select

from nacre_store.catalog.schema import cluster

# By so much, two sound clocks may differ.
SKEW_S_MAX = 60.0

_UPTIME_S = select(cluster.c.uptime_s).scalar_subquery()


def uptime_s(db: Connection) -> float:
    seconds: float = db.execute(select(cluster.c.uptime_s)).scalar_one()
    return seconds


def advance(db: Connection, seconds: float) -> None:
    db.execute(cluster.update().values(uptime_s=cluster.c.uptime_s + seconds))


def has_run_for(seconds: float, since: ColumnElement[float]) -> ColumnElement[bool]:
    return since <= _UPTIME_S - seconds


def is_ahead(stamp: ColumnElement[float], lead_s: float = 0.0) -> ColumnElement[bool]:
    """Whether only a wrong clock explains a time that was set at most `lead_s` ahead."""
    return stamp > time.time() + lead_s + SKEW_S_MAX
