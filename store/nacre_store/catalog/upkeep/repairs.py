"""The repair queue: segments known or suspected to be damaged. It outlives any process."""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, func, select, true

from nacre_store.catalog.admin import clock
from nacre_store.catalog.schema import fragments, repairs, segments
from nacre_store.catalog.storage.segments import HELD, NEEDED, WANTED, PlacedSegment

BACKOFF_S_MAX = 3600
# A few are enough: they mark the map until an audit, which proves the whole segment.
_SUSPECTS_MAX = 4
# Not a join, which SQLite would begin by reading every segment.
_IS_NEEDED = exists().where(segments.c.id == repairs.c.segment_id, NEEDED)


def notice(db: Connection, segment_id: bytes, margin: int, suspects: Iterable[int] = ()) -> None:
    """For damage met in passing. Only a new suspect cuts a queued segment's backoff short."""
    row = repairs.c.segment_id == segment_id
    old = db.execute(select(repairs.c.margin, repairs.c.suspects).where(row)).one_or_none()
    groups = list(dict.fromkeys([*suspects, *(old.suspects if old else ())]))[:_SUSPECTS_MAX]
    now = time.time()
    values = {"suspects": groups, "noticed_at": now}
    if old is not None:
        if not set(groups) <= set(old.suspects):
            values["due_at"] = now
        db.execute(repairs.update().where(row).values(margin=min(old.margin, margin), **values))
    elif db.execute(select(segments.c.id).where(segments.c.id == segment_id)).first():
        fresh = {
            "margin": margin,
            "groups": 0,
            "faulty": [],
            "lost": False,
            "attempts": 0,
            "due_at": now,
        }
        db.execute(repairs.insert(), {"segment_id": segment_id, **fresh, **values})


def notice_all(db: Connection, margins: Mapping[bytes, int]) -> None:
    for segment_id, margin in margins.items():
        notice(db, segment_id, margin)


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


class Known(NamedTuple):
    """What earlier audits have counted of a segment's damage, and is not yet mended."""

    groups: int = 0
    faulty: Sequence[int] = ()
    lost: bool = False

    def damaged(self, placed: PlacedSegment) -> set[int]:
        """The fragments that are faulty, or were never written."""
        return {*self.faulty, *(it.name.number for it in placed.fragments if not it.written)}


def known(db: Connection, segment_id: bytes) -> Known:
    query = select(*repairs.c[Known._fields]).where(repairs.c.segment_id == segment_id)
    return Known(*db.execute(query).one_or_none() or ())


def set_known(db: Connection, segment_id: bytes, groups: int, faulty: list[int]) -> None:
    row = repairs.c.segment_id == segment_id
    db.execute(repairs.update().where(row).values(groups=groups, faulty=faulty))


def clear(db: Connection, segment_ids: Collection[bytes], checked_at: float) -> None:
    """Keeps what was noticed after the check, which the check cannot have seen."""
    earlier = (repairs.c.noticed_at <= checked_at) | clock.is_ahead(repairs.c.noticed_at)
    db.execute(repairs.delete().where(repairs.c.segment_id.in_(segment_ids), earlier))


def bring_forward(db: Connection, segment_ids: Collection[bytes] | None = None) -> None:
    _bring_forward(db, true() if segment_ids is None else repairs.c.segment_id.in_(segment_ids))


def bring_forward_on(db: Connection, node_id: bytes) -> None:
    """Those with a fragment on this node."""
    own = fragments.c.segment_id == repairs.c.segment_id, fragments.c.node_id == node_id
    _bring_forward(db, exists().where(*own))


def _bring_forward(db: Connection, chosen: ColumnElement[bool]) -> None:
    now = time.time()
    db.execute(repairs.update().where(repairs.c.due_at > now, chosen).values(due_at=now))


def page_on(db: Connection, node_id: bytes, after: bytes, limit: int) -> list[bytes]:
    """Those with a fragment on this node, in order of id."""
    own = fragments.c.segment_id == repairs.c.segment_id, fragments.c.node_id == node_id, HELD
    query = select(repairs.c.segment_id).where(repairs.c.segment_id > after, exists().where(*own))
    return list(db.scalars(query.order_by(repairs.c.segment_id).limit(limit)))


def queued_among(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, list[int]]:
    """The suspect groups of each that is in the queue."""
    query = select(repairs.c.segment_id, repairs.c.suspects)
    rows = db.execute(query.where(repairs.c.segment_id.in_(segment_ids)))
    return {row.segment_id: row.suspects for row in rows}


def margins(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, int]:
    """Of each that is in the queue, as last noted."""
    query = select(repairs.c.segment_id, repairs.c.margin)
    return {
        row.segment_id: row.margin
        for row in db.execute(query.where(repairs.c.segment_id.in_(segment_ids)))
    }


def due(db: Connection, limit: int) -> list[bytes]:
    """Most endangered first. What is lost comes last: it is unlikely to be mended now.

    It reads only the rows that it returns, however many are due or wait.
    """
    query = select(repairs.c.lost, repairs.c.margin, repairs.c.segment_id).where(_IS_NEEDED)
    # A time of noticing that lies ahead shows that the clock has gone back since.
    found = {*db.execute(query.where(clock.is_ahead(repairs.c.noticed_at)).limit(limit))}
    room = limit
    for is_lost, margin in _urgencies(db):
        alike = query.where(repairs.c.lost == is_lost, repairs.c.margin == margin)
        ready = alike.where(repairs.c.due_at <= time.time()).order_by(repairs.c.due_at)
        found.update(some := db.execute(ready.limit(room)).all())
        if not (room := room - len(some)):
            break
    return [row.segment_id for row in sorted(found)[:limit]]


def due_among(db: Connection, segment_ids: Sequence[bytes]) -> list[bytes]:
    is_due = (repairs.c.due_at <= time.time()) | clock.is_ahead(repairs.c.noticed_at)
    query = select(repairs.c.segment_id).where(repairs.c.segment_id.in_(segment_ids), is_due)
    found = set(db.scalars(query))
    return [it for it in segment_ids if it in found]


def _urgencies(db: Connection) -> Iterator[tuple[bool, int]]:
    """Those that any row has, in order."""
    for is_lost in (False, True):
        least = select(func.min(repairs.c.margin)).where(repairs.c.lost == is_lost)
        margin = db.scalar(least)
        while isinstance(margin, int):
            yield is_lost, margin
            margin = db.scalar(least.where(repairs.c.margin > margin))


def count(db: Connection) -> tuple[int, int]:
    """How many needed segments wait, and how many of those are lost."""
    counts = select(func.count(), func.count().filter(repairs.c.lost))
    waiting, lost = db.execute(counts.select_from(repairs.join(segments)).where(NEEDED)).one()
    return waiting, lost


def worst(db: Connection, limit: int) -> dict[bytes, int]:
    """The margins of the most endangered segments that are not lost."""
    query = select(repairs.c.segment_id, repairs.c.margin).join(segments)
    query = query.where(NEEDED, ~repairs.c.lost).order_by(repairs.c.margin).limit(limit)
    return {row.segment_id: row.margin for row in db.execute(query)}


def lost(db: Connection, limit: int) -> list[bytes]:
    query = select(repairs.c.segment_id).join(segments).where(NEEDED, repairs.c.lost)
    return list(db.scalars(query.limit(limit)))


def is_empty(db: Connection) -> bool:
    """Also of what is still being written, which may be committed at any moment."""
    is_wanted = exists().where(segments.c.id == repairs.c.segment_id, WANTED)
    return not db.execute(select(repairs.c.segment_id).where(is_wanted).limit(1)).first()
