"""Segments, and where their fragments are placed."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, bindparam, exists, select, true

from nacre_core.catalog import bodies, schema
from nacre_core.catalog.buckets import BucketRecord, not_found
from nacre_core.catalog.cluster import new_id
from nacre_core.catalog.schema import extents, fragments, segments
from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.keys import KEY_ID_BYTES
from nacre_core.format.segment import KeyIds, Segment, parse_header
from nacre_core.wire.node import FragmentName

PLACED, UNWRITTEN, DEAD = "placed", "unwritten", "dead"

# Half of GCM's limit for nonces that are not 96 bits long.
BLOCKS_PER_TAG_KEY_MAX = 2**31

_PLACEMENTS = (
    select(segments.c.header, segments.c.bucket_id, fragments)
    .join(fragments, fragments.c.segment_id == segments.c.id)
    .where(segments.c.id.in_(bindparam("ids", expanding=True)), fragments.c.state != DEAD)
    .order_by(fragments.c.segment_id, fragments.c.number)
)
COMMITTED = exists().where(
    extents.c.segment_id == segments.c.id,
    extents.c.body_id == schema.bodies.c.id,
    # `!=`, so that SQLite starts from the segment and not from every live body.
    schema.bodies.c.state != bodies.OPEN,
    schema.bodies.c.state != bodies.RETIRED,
)


class Fragment(NamedTuple):
    name: FragmentName
    node_id: bytes
    written: bool


class PlacedSegment(NamedTuple):
    segment: Segment
    bucket_id: bytes
    fragments: list[Fragment]  # by number


def create(
    db: Connection,
    bucket: BucketRecord,
    master_key_id: bytes,
    size: int,
    geometry: Geometry,
    node_ids: Sequence[bytes],
) -> PlacedSegment:
    """Records a segment before any of it is sent. The caller adds the extent that holds it."""
    blocks = geometry.n * geometry.groups
    audit = _tag_key(db, schema.cluster, true(), blocks)
    grant = _tag_key(db, schema.buckets, schema.buckets.c.id == bucket.id, blocks)
    if audit is None or grant is None:
        raise not_found(bucket.info.name)
    segment = Segment(new_id(), size, geometry, KeyIds(master_key_id, audit, grant))
    described = {"header": segment.header(0), "stored_bytes": segment.stored_bytes}
    db.execute(segments.insert(), {"id": segment.id, "bucket_id": bucket.id, **described})
    placed = [
        Fragment(FragmentName(segment.id, number, 0), node_id, written=True)
        for number, node_id in enumerate(node_ids)
    ]
    _insert(db, placed)
    return PlacedSegment(segment, bucket.id, placed)


def move(db: Connection, old: FragmentName, node_id: bytes) -> FragmentName:
    """Gives a fragment that is not yet written to a spare. Any copy on the first node is dead."""
    _set_state(db, old, DEAD)
    moved = old._replace(generation=old.generation + 1)
    _insert(db, [Fragment(moved, node_id, written=True)])
    return moved


def set_written(db: Connection, names: Iterable[FragmentName], written: bool) -> None:
    for name in names:
        _set_state(db, name, PLACED if written else UNWRITTEN)


def placements(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, PlacedSegment]:
    """Leaves out segments that are dead."""
    found: dict[bytes, PlacedSegment] = {}
    held: dict[bytes, list[Fragment]] = defaultdict(list)
    for row in db.execute(_PLACEMENTS, {"ids": list(segment_ids)}):
        name = FragmentName(row.segment_id, row.number, row.generation)
        held[row.segment_id].append(Fragment(name, row.node_id, row.state == PLACED))
        if row.segment_id not in found:
            segment, _ = parse_header(row.header)
            found[row.segment_id] = PlacedSegment(segment, row.bucket_id, held[row.segment_id])
    return found


def committed(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, PlacedSegment]:
    """Leaves out segments that are still being written, or that no object needs any more."""
    query = select(segments.c.id).where(segments.c.id.in_(segment_ids), COMMITTED)
    return placements(db, db.execute(query).scalars().all())


def page(
    db: Connection, bucket_id: bytes | None, body_id: bytes | None, after: bytes, limit: int
) -> list[PlacedSegment]:
    """Committed segments in order of id: one body's, one bucket's, or all."""
    if body_id is not None:
        column = extents.c.segment_id
        query = select(column).where(extents.c.body_id == body_id).distinct()
    else:
        column = segments.c.id
        query = select(column).where(COMMITTED)
        if bucket_id is not None:
            query = query.where(segments.c.bucket_id == bucket_id)
    ids = db.execute(query.where(column > after).order_by(column).limit(limit)).scalars().all()
    return list(placements(db, ids).values())


def named(name: FragmentName) -> ColumnElement[bool]:
    return (
        (fragments.c.segment_id == name.segment_id)
        & (fragments.c.number == name.number)
        & (fragments.c.generation == name.generation)
    )


def _set_state(db: Connection, name: FragmentName, state: str) -> None:
    db.execute(fragments.update().where(named(name), fragments.c.state != DEAD).values(state=state))


def _insert(db: Connection, added: Sequence[Fragment]) -> None:
    rows = [{**item.name._asdict(), "node_id": item.node_id, "state": PLACED} for item in added]
    db.execute(fragments.insert(), rows)


def _tag_key(db: Connection, owner: Table, row: ColumnElement[bool], blocks: int) -> bytes | None:
    """Counts `blocks` against the owner's key, and moves to a new key before it wears out."""
    counted = owner.update().where(row).values(tagged_blocks=owner.c.tagged_blocks + blocks)
    found = db.execute(counted.returning(owner.c.tag_key_id, owner.c.tagged_blocks)).one_or_none()
    if found is None:
        return None
    key_id: bytes = found.tag_key_id
    if found.tagged_blocks > BLOCKS_PER_TAG_KEY_MAX:
        # Random, so that a restored catalog cannot hand out a worn key as new.
        key_id = secrets.token_bytes(KEY_ID_BYTES)
        db.execute(owner.update().where(row).values(tag_key_id=key_id, tagged_blocks=blocks))
    return key_id
