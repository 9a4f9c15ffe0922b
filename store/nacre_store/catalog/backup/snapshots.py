"""The record of the catalog's snapshots: the last, and the one before it to fall back on."""

import time
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from nacre_core.buffers import KIB
from nacre_core.wire.operations import Snapshot
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.engine import outbox, rows
from nacre_store.catalog.schema import extents, repairs, snapshots
from nacre_store.catalog.storage import bodies, segments

LOST = "A snapshot of the catalog is lost, which harms no object. Run `nacre snapshot`."

# The next is due when the journal has grown by this share of the last one's size. So the cost of
# snapshots follows the changes, and not the size of the catalog.
GROWTH_SHARE = 0.5
NEGLIGIBLE_BYTES = 64 * KIB


class Record(NamedTuple):
    body_id: bytes
    number: int
    journal_bytes: int
    tolerance: int
    taken_at: float
    size: int
    object_count: int

    @property
    def info(self) -> Snapshot:
        at = schema.moment(self.taken_at)
        return Snapshot(taken_at=at, size=self.size, object_count=self.object_count)


def every(db: Connection) -> list[Record]:
    """Oldest first."""
    found = rows.sound(db, snapshots, db.execute(select(snapshots).order_by(snapshots.c.number)))
    return [Record(*(getattr(row, name) for name in Record._fields)) for row in found]


def last(db: Connection) -> Record | None:
    return next(reversed(every(db)), None)


def is_lost(db: Connection, record: Record) -> bool:
    own = select(extents.c.segment_id).where(extents.c.body_id == record.body_id)
    lost = select(repairs.c.segment_id).where(repairs.c.segment_id.in_(own), repairs.c.lost)
    return db.execute(lost.limit(1)).first() is not None


def is_too_weak(db: Connection, record: Record) -> bool:
    """Whether a bucket now bears more losses than the snapshot, and the nodes would allow more."""
    return record.tolerance < min(outbox.copies_wanted(db), len(nodes.active(db))) - 1


def finish(db: Connection, record: Record, checked_against: int | None) -> None:
    """`checked_against` is the entry from which the journal led to it, if any did."""
    older = every(db)
    bodies.make_live(db, record.body_id)
    rows.add(db, snapshots, **record._asdict())
    # It may have been checked against one that was cut short, and so is not recorded.
    earlier = [it for it in older if it.number <= (checked_against or 0) and not is_lost(db, it)]
    usable = [it for it in earlier[-1:] if _can_be_moved(db, it)]
    for other in older:
        if other not in usable:
            drop(db, other)
    # Before the first snapshot, the whole journal is what there is to fall back on.
    is_first = checked_against is not None and not cluster.get(db).floor
    cluster.change(db, floor=usable[0].number if usable else 0 if is_first else record.number)


def drop(db: Connection, record: Record) -> None:
    rows.remove(db, snapshots, [rows.get(db, snapshots, body_id=record.body_id)])
    bodies.release(db, record.body_id)


def keep_only(db: Connection, number: int) -> None:
    """Drops all but the base that ends with this entry, which is 0 for the empty catalog."""
    if number in (cluster.get(db).floor, *(it.number for it in every(db))):
        for record in every(db):
            if record.number != number:
                drop(db, record)
        cluster.change(db, floor=number)


def journal_bytes(db: Connection) -> int:
    """What a recovery would have to replay."""
    head, newest = outbox.find_head(db), last(db)
    return max((head.total_bytes if head else 0) - (newest.journal_bytes if newest else 0), 0)


def age_s(db: Connection) -> float:
    """Without a snapshot, the age of the oldest bucket."""
    newest = last(db)
    since = newest.taken_at if newest else db.scalar(select(func.min(schema.buckets.c.created_at)))
    return time.time() - since if since else 0.0


def is_due(db: Connection, period_s: float) -> bool:
    """At most once in a period, but at once if one is lost or too weak."""
    found = every(db)
    if any(is_lost(db, it) for it in found) or (found and is_too_weak(db, found[-1])):
        return True
    size = found[-1].size - NEGLIGIBLE_BYTES if found else 0
    return not 0 <= age_s(db) < period_s and journal_bytes(db) >= GROWTH_SHARE * size


def _can_be_moved(db: Connection, record: Record) -> bool:
    """One that is wider than the cluster has become would hold up a drain."""
    own = segments.page(db, segments.Scope(body_ids=[record.body_id]), b"", 2)
    return all(it.segment.geometry.n <= len(nodes.active(db)) for it in own)
