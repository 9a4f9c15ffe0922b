"""Finding what is dead. A fragment may leave a node only after this module has said so."""

import time
from collections.abc import Collection

from sqlalchemy import Connection, exists, func, select, tuple_

from nacre_core.wire.node import FragmentName
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.schema import (
    bodies,
    extents,
    fragments,
    joined_parts,
    pins,
    repairs,
    segments,
)
from nacre_store.catalog.storage import packs
from nacre_store.catalog.storage.bodies import DISCARDED, OPEN, RETIRED
from nacre_store.catalog.storage.segments import COMMITTED, DEAD, named, set_dead

# Each step is one short transaction, so that writers never wait long behind it.
_STEP_ROWS = 500

_NAMES = select(*fragments.c[FragmentName._fields])
_UNPINNED = select(bodies.c.id).where(
    bodies.c.state.in_((RETIRED, DISCARDED)), ~exists().where(pins.c.body_id == bodies.c.id)
)


def has_work(db: Connection) -> bool:
    """Whether `sweep` would change anything. It spares an idle cluster the write."""
    now = time.time()
    queries = (
        select(bodies.c.id).where(bodies.c.state == OPEN, bodies.c.expires_at < now),
        select(pins.c.id).where(pins.c.expires_at < now),
        _UNPINNED,
    )
    return any(db.execute(query.limit(1)).first() for query in queries)


def expire_leases(db: Connection, before: float) -> None:
    expired = bodies.update().where(bodies.c.state == OPEN, bodies.c.expires_at < before)
    db.execute(expired.values(state=DISCARDED))
    db.execute(pins.delete().where(pins.c.expires_at < before))


def sweep(db: Connection) -> None:
    """Drops some retired bodies, and declares dead the segments that only they held."""
    expire_leases(db, time.time())
    body_ids = db.execute(_UNPINNED.limit(_STEP_ROWS)).scalars().all()
    snapshots.keep(db, body_ids)
    held = extents.delete().where(extents.c.body_id.in_(body_ids))
    freed = sorted(set(db.execute(held.returning(extents.c.segment_id)).scalars()))
    db.execute(joined_parts.delete().where(joined_parts.c.body_id.in_(body_ids)))
    db.execute(bodies.delete().where(bodies.c.id.in_(body_ids)))
    for first in range(0, len(freed), _STEP_ROWS):
        some = segments.c.id.in_(freed[first : first + _STEP_ROWS])
        unused = ~exists().where(extents.c.segment_id == segments.c.id)
        dead = db.scalars(select(segments.c.id).where(some, unused)).all()
        set_dead(db, fragments.c.segment_id.in_(dead))
        db.execute(repairs.delete().where(repairs.c.segment_id.in_(dead)))
        db.execute(segments.delete().where(segments.c.id.in_(dead)))
        counted = schema.cluster.c.segment_count - len(dead)
        db.execute(schema.cluster.update().values(segment_count=counted))
        packs.note_sparse(db, set(freed[first : first + _STEP_ROWS]) - set(dead))
        # Deleting a lost object ends the alarm, although a snapshot still names it.
        given_up = select(segments.c.id).where(some, ~COMMITTED)
        db.execute(repairs.delete().where(repairs.c.lost, repairs.c.segment_id.in_(given_up)))


def dead_on(
    db: Connection, node_id: bytes, sequence_seen: int, after: FragmentName | None
) -> list[FragmentName]:
    """The next fragments that this node may delete. None while the catalog is in doubt."""
    record = cluster.get(db)
    if record.hold or sequence_seen > record.sequence:
        return []
    name = fragments.c[FragmentName._fields]
    query = _NAMES.where(fragments.c.node_id == node_id, fragments.c.state == DEAD)
    if after is not None:
        query = query.where(tuple_(*name) > tuple(after))
    return [FragmentName(*row) for row in db.execute(query.order_by(*name).limit(_STEP_ROWS))]


def count_dead(db: Connection, node_id: bytes) -> int:
    query = select(func.count()).where(fragments.c.node_id == node_id, fragments.c.state == DEAD)
    return db.execute(query).scalar_one()


def forget(db: Connection, names: Collection[FragmentName]) -> None:
    for name in names:
        db.execute(fragments.delete().where(named(name), fragments.c.state == DEAD))


def unknown_among(
    db: Connection, node_id: bytes, names: Collection[FragmentName]
) -> set[FragmentName]:
    segment_ids = {name.segment_id for name in names}
    query = _NAMES.add_columns(fragments.c.node_id).where(fragments.c.segment_id.in_(segment_ids))
    known = {FragmentName(*row[:-1]) for row in db.execute(query) if row.node_id == node_id}
    return set(names) - known
