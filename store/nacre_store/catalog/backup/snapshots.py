"""The record of the catalog's snapshots. Whatever one names stays until a later one is whole."""

import time
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, exists, func, select

from nacre_core.wire.operations import Snapshot
from nacre_store.catalog import schema
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.schema import extents, repairs, segments, snapshots
from nacre_store.catalog.storage import bodies
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import COMMITTED

LOST = "The catalog's last snapshot is lost, which harms no object. Run `nacre snapshot`."


class Record(NamedTuple):
    id: bytes
    body_id: bytes | None
    sequence: int | None
    taken_at: float
    size: int
    object_count: int

    @property
    def info(self) -> Snapshot:
        at = schema.moment(self.taken_at)
        return Snapshot(taken_at=at, size=self.size, object_count=self.object_count)


def every(db: Connection) -> list[Record]:
    return [Record(*row) for row in db.execute(select(*snapshots.c[Record._fields]))]


def last(db: Connection) -> Record | None:
    return next((record for record in every(db) if record.body_id), None)


def is_lost(db: Connection, record: Record) -> bool:
    own = select(extents.c.segment_id).where(extents.c.body_id == record.body_id)
    lost = select(repairs.c.segment_id).where(repairs.c.segment_id.in_(own), repairs.c.lost)
    return db.execute(lost.limit(1)).first() is not None


def begin(db: Connection) -> bytes:
    """Comes before the rows are read, so that nothing which they name is collected meanwhile."""
    drop_unread(db)
    db.execute(schema.bodies.insert(), {"id": (snapshot_id := new_id()), "state": bodies.KEPT})
    db.execute(snapshots.insert(), {"id": snapshot_id, "taken_at": time.time()})
    return snapshot_id


def describe(db: Connection, record: Record) -> None:
    db.execute(snapshots.update().where(snapshots.c.id == record.id), record._asdict())


def finish(db: Connection, record: Record, body_id: bytes) -> None:
    bodies.make_live(db, body_id)
    describe(db, record._replace(body_id=body_id))
    for other in every(db):
        if other.id != record.id:
            drop(db, other)


def drop(db: Connection, record: Record) -> None:
    db.execute(snapshots.delete().where(snapshots.c.id == record.id))
    for body_id in filter(None, (record.id, record.body_id)):
        bodies.discard(db, body_id)


def drop_unread(db: Connection) -> None:
    """One that got as far as its sequence number may be found on the nodes, and so stays."""
    for record in every(db):
        if record.sequence is None:
            drop(db, record)


def keep(db: Connection, body_ids: Collection[bytes]) -> None:
    """Has each snapshot hold those segments of retired bodies that are old enough to be in it."""
    for record in every(db):
        own = extents.alias()
        query = (
            select(segments.c.id)
            .distinct()
            .join_from(extents, segments)
            .join(schema.bodies, schema.bodies.c.id == extents.c.body_id)
            .where(extents.c.body_id.in_(body_ids), schema.bodies.c.state != bodies.DISCARDED)
            .where(~exists().where(own.c.segment_id == segments.c.id, own.c.body_id == record.id))
        )
        if record.sequence is not None:
            query = query.where(segments.c.sequence <= record.sequence)
        top = db.scalar(select(func.max(extents.c.start)).where(extents.c.body_id == record.id))
        added = [Extent(at, it, 0, 1) for at, it in enumerate(db.scalars(query), (top or 0) + 1)]
        bodies.add_extents(db, record.id, added)


def kept_bytes(db: Connection) -> int:
    """What the next snapshot would free."""
    kept = select(extents.c.segment_id).where(extents.c.body_id.in_(select(snapshots.c.id)))
    query = select(func.sum(segments.c.stored_bytes)).where(segments.c.id.in_(kept), ~COMMITTED)
    return int(db.scalar(query) or 0)


def age_s(db: Connection) -> float:
    """Without a snapshot, the age of the oldest bucket."""
    newest = last(db)
    since = newest.taken_at if newest else db.scalar(select(func.min(schema.buckets.c.created_at)))
    return time.time() - since if since else 0.0


def is_due(db: Connection, period_s: float) -> bool:
    """Also at once if the last is lost, or after a revocation, which a recovery would else undo."""
    age, newest = age_s(db), last(db)
    if newest and is_lost(db, newest):
        return True
    tables = (schema.access_keys, schema.grants)
    revoked_at = max(db.scalar(select(func.max(table.c.revoked_at))) or 0 for table in tables)
    return not 0 <= age < period_s or bool(newest and newest.taken_at < revoked_at <= time.time())
