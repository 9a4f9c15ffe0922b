"""The repair queue: segments known or suspected to be damaged. It outlives any process."""

import time
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, func, select

from nacre_core.catalog import monitor
from nacre_core.catalog.schema import repairs, segments
from nacre_core.catalog.segments import COMMITTED

BACKOFF_S_MAX = 300
# A few are enough: one failed tag that the answers hid has the whole segment checked.
_SUSPECTS_MAX = 4


def notice(db: Connection, segment_id: bytes, margin: int, suspects: Iterable[int] = ()) -> None:
    """For damage that was met in passing. A segment that is in the queue keeps its backoff."""
    row = repairs.c.segment_id == segment_id
    known = db.execute(select(repairs.c.margin, repairs.c.suspects).where(row)).one_or_none()
    groups = list(dict.fromkeys([*suspects, *(known.suspects if known else ())]))[:_SUSPECTS_MAX]
    now = time.time()
    values = {"suspects": groups, "noticed_at": now}
    if known is not None:
        db.execute(repairs.update().where(row).values(margin=min(known.margin, margin), **values))
    elif db.execute(select(segments.c.id).where(segments.c.id == segment_id)).first():
        fresh = {"margin": margin, "groups": 0, "lost": False, "attempts": 0, "due_at": now}
        db.execute(repairs.insert(), {"segment_id": segment_id, **fresh, **values})


def postpone(
    db: Connection, segment_id: bytes, margin: int, lost: bool | None, suspects: Iterable[int] = ()
) -> None:
    """For damage that an audit left behind. `lost` is None if the audit could not tell."""
    notice(db, segment_id, margin, suspects)
    row = repairs.c.segment_id == segment_id
    for attempts, was_lost in db.execute(select(*repairs.c["attempts", "lost"]).where(row)).all():
        due_at = time.time() + min(2 ** min(attempts, 16), BACKOFF_S_MAX)
        state = {"margin": margin, "lost": was_lost if lost is None else lost}
        db.execute(
            repairs.update().where(row).values(attempts=attempts + 1, due_at=due_at, **state)
        )


def count_groups(db: Connection, segment_id: bytes, found: int, left: int) -> None:
    """Counts what an audit found and mended. Damage that an earlier one found is not new."""
    row = repairs.c.segment_id == segment_id
    known = db.execute(select(repairs.c.groups).where(row)).scalar() or 0
    counts = monitor.Counts(groups_damaged=max(found - known, 0), groups_recovered=found - left)
    monitor.count(db, counts)
    db.execute(repairs.update().where(row).values(groups=max(found, known) - (found - left)))


def clear(db: Connection, segment_ids: Collection[bytes], checked_at: float) -> None:
    """Keeps what was noticed after the check, which the check cannot have seen."""
    checked = repairs.c.segment_id.in_(segment_ids) & (repairs.c.noticed_at <= checked_at)
    db.execute(repairs.delete().where(checked))


def bring_forward(db: Connection) -> None:
    now = time.time()
    db.execute(repairs.update().where(repairs.c.due_at > now).values(due_at=now))


def queued_among(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, list[int]]:
    """The suspect groups of each that is in the queue."""
    query = select(repairs.c.segment_id, repairs.c.suspects)
    rows = db.execute(query.where(repairs.c.segment_id.in_(segment_ids)))
    return {row.segment_id: row.suspects for row in rows}


def due(db: Connection, limit: int) -> list[bytes]:
    """Most endangered first. What is lost comes last: it is unlikely to be mended now."""
    query = select(repairs.c.segment_id).join(segments).where(COMMITTED)
    query = query.where(repairs.c.due_at <= time.time()).order_by(repairs.c.lost, repairs.c.margin)
    return list(db.execute(query.limit(limit)).scalars())


def count(db: Connection) -> tuple[int, int]:
    """How many committed segments wait, and how many of those are lost."""
    counts = select(func.count(), func.count().filter(repairs.c.lost))
    waiting, lost = db.execute(counts.select_from(repairs.join(segments)).where(COMMITTED)).one()
    return waiting, lost
