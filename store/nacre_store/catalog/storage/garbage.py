"""Finding what is dead. A fragment may leave a node only after this module has said so."""

import time
from collections import Counter
from collections.abc import Collection, Mapping

from sqlalchemy import ColumnElement, Connection, Table, exists, func, select, tuple_

from nacre_core.wire.node import FragmentName
from nacre_store.catalog import schema
from nacre_store.catalog.admin import clock, cluster
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets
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
from nacre_store.catalog.storage.bodies import OPEN, RETIRED
from nacre_store.catalog.storage.segments import DEAD, named, set_dead

# Each step is one short transaction, so that writers never wait long behind it.
_STEP_ROWS = 500
# No lease lasts longer unless it is renewed.
LEASE_S_MAX = 3600.0

_NAMES = select(*fragments.c[FragmentName._fields])
_UNPINNED = select(bodies.c.id).where(
    bodies.c.state == RETIRED, ~exists().where(pins.c.body_id == bodies.c.id)
)


def has_work(db: Connection) -> bool:
    """Whether `sweep` would change anything. It spares an idle cluster the write."""
    now = time.time()
    queries = (
        select(bodies.c.id).where(
            bodies.c.state == OPEN, (bodies.c.expires_at < now) | _is_far(bodies)
        ),
        select(pins.c.id).where((pins.c.expires_at < now) | _is_far(pins)),
        _UNPINNED,
    )
    return any(db.execute(query.limit(1)).first() for query in queries)


def _is_far(leases: Table) -> ColumnElement[bool]:
    return clock.is_ahead(leases.c.expires_at, LEASE_S_MAX)


def _shorten_far_leases(db: Connection) -> None:
    """One from a clock that was ahead must not outlive its holder by that much."""
    sooner = {"expires_at": time.time() + LEASE_S_MAX}
    db.execute(bodies.update().where(bodies.c.state == OPEN, _is_far(bodies)).values(sooner))
    db.execute(pins.update().where(_is_far(pins)).values(sooner))


def end_leases(db: Connection) -> None:
    """For when whoever held one is gone. The next sweep does the rest."""
    db.execute(bodies.update().where(bodies.c.state == OPEN).values(expires_at=0))
    db.execute(pins.delete())


def expire_leases(db: Connection, before: float) -> None:
    for row in rows.where(db, bodies, bodies.c.state == OPEN, bodies.c.expires_at < before):
        rows.change(db, bodies, row, state=RETIRED)
    db.execute(pins.delete().where(pins.c.expires_at < before))


def sweep(db: Connection) -> None:
    """Drops some retired bodies, and declares dead the segments that only they used."""
    expire_leases(db, time.time())
    _shorten_far_leases(db)
    gone = rows.where(db, bodies, bodies.c.id.in_(_UNPINNED.limit(_STEP_ROWS).correlate(None)))
    body_ids = [row.id for row in gone]
    is_named = any(
        db.execute(select(it.c.body_id).where(it.c.body_id.in_(body_ids)).limit(1)).first()
        for it in (schema.objects, schema.versions, schema.parts, schema.snapshots, schema.logs)
    )
    if is_named or any(row.state != RETIRED for row in gone):  # a row is stale
        rows.refuse(db, bodies)
    freed = Counter[bytes]()
    for body_id in body_ids:
        rows.remove(db, extents, held := rows.matching(db, extents, body_id=body_id))
        freed.update(row.segment_id for row in held)
        for table in (joined_parts, schema.pages):
            rows.remove(db, table, rows.matching(db, table, body_id=body_id))
    rows.remove(db, bodies, gone)
    segment_ids = sorted(freed)
    for first in range(0, len(segment_ids), _STEP_ROWS):
        release(db, {it: freed[it] for it in segment_ids[first : first + _STEP_ROWS]})


def release(db: Connection, freed: Mapping[bytes, int]) -> None:
    """A segment dies when its own count says so. That no extent names it would prove nothing."""
    dead, stored = {}, Counter[bytes]()
    for segment_id, count in freed.items():
        row = rows.get(db, segments, id=segment_id)
        if (users := row.users - count) <= 0:
            users = len(rows.matching(db, extents, segment_id=segment_id))
        if users:
            rows.change(db, segments, row, users=users)
        else:
            dead[segment_id] = row
            stored[row.bucket_id] -= row.stored_bytes
    for bucket_id, change in stored.items():
        buckets.count_stored(db, bucket_id, change)
    set_dead(db, fragments.c.segment_id.in_(dead))
    db.execute(repairs.delete().where(repairs.c.segment_id.in_(dead)))
    db.execute(schema.sparse.delete().where(schema.sparse.c.segment_id.in_(dead)))
    rows.remove(db, segments, dead.values())
    counted = schema.cluster.c.segment_count - len(dead)
    db.execute(schema.cluster.update().values(segment_count=counted))
    packs.note_sparse(db, freed.keys() - dead.keys())


def living(db: Connection, segment_ids: Collection[bytes]) -> set[bytes]:
    """Those that any row speaks for."""
    columns = segments.c.id, extents.c.segment_id
    queries = (select(it).where(it.in_(segment_ids)).distinct() for it in columns)
    return {found for query in queries for found in db.scalars(query)}


def dead_on(
    db: Connection, node_id: bytes, sequence_seen: int, after: FragmentName | None
) -> list[FragmentName]:
    """The next fragments that this node may delete. None while the catalog is in doubt."""
    state = cluster.state(db)
    if state.hold or sequence_seen > state.sequence:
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
