"""Segments, and where their fragments are placed."""

import secrets
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    Table,
    Text,
    bindparam,
    cast,
    exists,
    func,
    select,
    true,
)

from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.keys import KEY_ID_BYTES, MasterKey
from nacre_core.format.segment import KeyIds, Purpose, Segment, parse_header
from nacre_core.wire.node import FragmentName
from nacre_store.catalog import schema
from nacre_store.catalog.admin import clock, grants, nodes
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace.buckets import BucketRecord, count_stored, not_found
from nacre_store.catalog.schema import extents, fragments, segments
from nacre_store.catalog.storage import bodies, packs

PLACED, UNWRITTEN, INCOMING, DEAD = "placed", "unwritten", "incoming", "dead"

# Of a walk over many. In an audit, each node gets one call for at most this many fragments.
SEGMENTS_PER_PAGE = 256
# Half of GCM's limit for nonces that are not 96 bits long.
BLOCKS_PER_TAG_KEY_MAX = 2**31

_COUNT_ONE = Prepared(
    schema.cluster.update()
    .values(segment_count=schema.cluster.c.segment_count + 1)
    .returning(schema.cluster.c.sequence)
)


def _with_fragments(join: Callable[..., Any], node_in_hex: ColumnElement[str]) -> Select[Any]:
    """One row for each segment, with its fragments as one text."""
    own = fragments.c
    parts = cast(own.number, Text), cast(own.generation, Text), node_in_hex, own.state
    text = reduce(lambda joined, part: joined + " " + part, parts)
    held = select(join(text, ",")).where(
        own.segment_id == segments.c.id, own.state != DEAD, own.state != INCOMING
    )
    return select(*rows.JOURNALLED[segments.name].columns(), held.scalar_subquery().label("held"))


_PLACEMENTS = {
    "sqlite": _with_fragments(func.group_concat, func.hex(fragments.c.node_id, type_=Text)),
    "postgresql": _with_fragments(
        func.string_agg, func.encode(fragments.c.node_id, "hex", type_=Text)
    ),
}
_OF_ONE = Prepared(*(it.where(segments.c.id == bindparam("id")) for it in _PLACEMENTS.values()))
_ADD_FRAGMENT = Prepared(fragments.insert())
_OWNERS = {schema.cluster: true(), schema.buckets: schema.buckets.c.id == bindparam("owner")}
_COUNT_NEW = {
    owner: Prepared(
        owner.update()
        .where(_OWNERS[owner])
        .values(tagged_blocks=owner.c.tagged_blocks + bindparam("blocks"))
        .values({total: owner.c[total] + bindparam("growth")})
        .returning(*(it for it in owner.c if it.name.startswith(("tag", "sequence"))))
    )
    for owner, total in ((schema.cluster, "segment_count"), (schema.buckets, "stored_bytes"))
}


def _held_unless(*states: str) -> ColumnElement[bool]:
    return exists().where(
        extents.c.segment_id == segments.c.id,
        extents.c.body_id == schema.bodies.c.id,
        # `!=`, so that SQLite starts from the segment and not from every live body.
        *(schema.bodies.c.state != state for state in states),
    )


WANTED = _held_unless(bodies.RETIRED)
NEEDED = _held_unless(bodies.RETIRED, bodies.OPEN)
HELD = fragments.c.state.in_((PLACED, UNWRITTEN))


class Fragment(NamedTuple):
    name: FragmentName
    node_id: bytes
    written: bool


class PlacedSegment(NamedTuple):
    segment: Segment
    bucket_id: bytes
    fragments: list[Fragment]  # by number


class Scope(NamedTuple):
    """The segments of one bucket, some bodies or one node; or else all."""

    bucket_id: bytes | None = None
    body_ids: Sequence[bytes] | None = None
    node_id: bytes | None = None
    partner_id: bytes | None = None  # of that node's, only those that this one holds too


def create(
    db: Connection,
    bucket: BucketRecord | None,
    master_key_id: bytes,
    size: int,
    geometry: Geometry,
    node_ids: Sequence[bytes],
    segment_id: bytes | None = None,
    *,
    users: int = 0,
) -> PlacedSegment:
    """Records a segment before any of it is sent. The caller adds the extents that hold it.

    `users` of those are counted already. Without a bucket, it is part of a snapshot.
    """
    purpose = Purpose.OBJECT_DATA if bucket else Purpose.CATALOG_SNAPSHOT
    keyless = Segment(
        segment_id or new_id(), size, geometry, KeyIds(master_key_id, b"", b""), purpose
    )
    blocks = geometry.n * geometry.stripes
    counted = _COUNT_NEW[schema.cluster].first(db, blocks=blocks, growth=1)
    audit, grant = _tag_key(db, None, counted, blocks), secrets.token_bytes(KEY_ID_BYTES)
    if bucket:
        growth = keyless.stored_bytes
        own = _COUNT_NEW[schema.buckets].first(db, owner=bucket.id, blocks=blocks, growth=growth)
        if own is None:
            raise not_found(bucket.info.name)
        grant = _tag_key(db, bucket, own, blocks)
    segment = replace(keyless, key_ids=KeyIds(master_key_id, audit, grant))
    held = [
        Fragment(FragmentName(segment.id, number, 0), node_id, written=True)
        for number, node_id in enumerate(node_ids)
    ]
    placed = PlacedSegment(segment, bucket.id if bucket else b"", held)
    _insert(db, placed, counted.sequence, users)
    return placed


def add(db: Connection, placed: PlacedSegment) -> None:
    """One that has its keys already."""
    _insert(db, placed, _COUNT_ONE.first(db).sequence, 0)
    count_stored(db, placed.bucket_id, placed.segment.stored_bytes)


def _insert(db: Connection, placed: PlacedSegment, sequence: int, users: int) -> None:
    segment = placed.segment
    described = {"header": segment.header(0), "stored_bytes": segment.stored_bytes}
    named = {"id": segment.id, "bucket_id": placed.bucket_id, "sequence": sequence}
    state = {"users": users, "is_settled": segment.size >= packs.SETTLED_BYTES_MIN or None}
    rows.add(db, segments, **named, **described, **state, checked_at=time.time())
    add_fragments(db, segment, placed.fragments)


def add_fragments(db: Connection, segment: Segment, added: Sequence[Fragment]) -> None:
    size = segment.fragment_bytes
    values = [
        {
            **name._asdict(),
            "node_id": node_id,
            "state": PLACED if written else UNWRITTEN,
            "size": size,
        }
        for name, node_id, written in added
    ]
    _ADD_FRAGMENT.run_for_each(db, values)
    nodes.count_in(db, [(item.node_id, size) for item in added], 1)


def set_dead(db: Connection, chosen: ColumnElement[bool]) -> None:
    held = db.execute(select(fragments.c.node_id, fragments.c.size).where(chosen, HELD))
    nodes.count_in(db, [(row.node_id, row.size) for row in held], -1)
    db.execute(fragments.update().where(chosen).values(state=DEAD))


def set_written(db: Connection, names: Iterable[FragmentName], written: bool) -> None:
    for name in names:
        _set_state(db, name, PLACED if written else UNWRITTEN)


def placements(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, PlacedSegment]:
    """Leaves out segments that are dead."""
    found, ids = {}, list(segment_ids)
    for row in (
        _OF_ONE.rows(db, id=ids[0])
        if len(ids) == 1
        else db.execute(
            _PLACEMENTS[db.dialect.name].where(segments.c.id.in_(ids)).order_by(segments.c.id)
        )
    ):
        if isinstance(placed := _placed(ledger.of(db).key, row), Table):
            rows.refuse(db, placed)
        found[row.id] = placed
    return found


@lru_cache(maxsize=1024)  # by all that the row says, so it cannot be stale
def _placed(master: MasterKey, row: rows.Row) -> PlacedSegment | Table:
    """Or the table that is damaged."""
    if not rows.JOURNALLED[segments.name].holds(master, row):
        return segments
    (segment, _), held = parse_header(row.header), _fragments_in(row.id, row.held or "")
    if [it.name.number for it in held] != list(range(segment.geometry.n)):
        return fragments
    return PlacedSegment(segment, row.bucket_id, held)


def size_of(db: Connection, segment_id: bytes) -> int:
    return parse_header(rows.get(db, segments, id=segment_id).header)[0].size


def needed(db: Connection, segment_ids: Collection[bytes]) -> dict[bytes, PlacedSegment]:
    """Leaves out segments that are still being written, or that nothing needs any more."""
    query = select(segments.c.id).where(segments.c.id.in_(segment_ids), NEEDED)
    return placements(db, db.execute(query).scalars().all())


def page(db: Connection, scope: Scope, after: bytes, limit: int) -> list[PlacedSegment]:
    """Committed segments, in order of id."""
    if scope.body_ids is not None:
        column = extents.c.segment_id
        query = select(column).where(extents.c.body_id.in_(scope.body_ids)).distinct()
    elif scope.node_id is not None:
        column = fragments.c.segment_id
        query = select(column).join(segments, segments.c.id == column).where(NEEDED)
        query = query.where(fragments.c.node_id == scope.node_id, column > after)
        if scope.partner_id is not None:
            other = fragments.alias()
            shared = other.c.segment_id == column, other.c.node_id == scope.partner_id
            query = query.where(exists().where(*shared))
        ids = [  # a state at a time, so that the index gives the order
            found
            for state in (PLACED, UNWRITTEN)
            for found in db.scalars(
                query.where(fragments.c.state == state).order_by(column).limit(limit)
            )
        ]
        return list(placements(db, sorted(ids)[:limit]).values())
    else:
        column = segments.c.id
        query = select(column).where(NEEDED)
        if scope.bucket_id is not None:
            query = query.where(segments.c.bucket_id == scope.bucket_id)
    ids = list(db.scalars(query.where(column > after).order_by(column).limit(limit)))
    return list(placements(db, ids).values())


def most_on(db: Connection, node_ids: Collection[bytes]) -> int:
    """The most fragments that these nodes together hold of any one segment."""
    counts = select(func.count().label("held")).where(fragments.c.node_id.in_(node_ids), HELD)
    each = counts.group_by(fragments.c.segment_id).subquery()
    return db.scalar(select(func.max(each.c.held))) or 0


def holder_ids(db: Connection, segment_id: bytes) -> list[bytes]:
    query = select(fragments.c.node_id).where(fragments.c.segment_id == segment_id, HELD)
    return list(db.scalars(query))


def given_since(
    db: Connection, node_id: bytes, sequence: int, after: bytes, limit: int
) -> list[FragmentName]:
    """Fragments that a node may have got after this sequence number, in order of segment.

    When one was moved is not recorded, so every moved one is among them.
    """
    query = select(*fragments.c[FragmentName._fields]).join(
        segments, segments.c.id == fragments.c.segment_id
    )
    own = (
        fragments.c.node_id == node_id,
        fragments.c.state == PLACED,
        fragments.c.segment_id > after,
    )
    is_new = (segments.c.sequence > sequence) | (fragments.c.generation > 0)
    query = query.where(*own, is_new, NEEDED).order_by(fragments.c.segment_id).limit(limit)
    return [FragmentName(*row) for row in db.execute(query)]


def totals(db: Connection) -> tuple[int, int]:
    """How many segments there are, and their stored bytes."""
    count = db.execute(select(schema.cluster.c.segment_count)).scalar_one()
    return count, sum(holding.held_bytes for holding in nodes.holdings(db).values())


def set_checked(db: Connection, segment_ids: Collection[bytes], at: float) -> None:
    older = (segments.c.checked_at <= at) | clock.is_ahead(segments.c.checked_at)
    checked = segments.update().where(segments.c.id.in_(segment_ids), older)
    db.execute(checked.values(audited=True, checked_at=at))


def checked_since(db: Connection) -> float | None:
    """0 if a check is dated in the future, since then nothing says when it was."""
    ahead = select(segments.c.id).where(clock.is_ahead(segments.c.checked_at), NEEDED)
    if db.execute(ahead.limit(1)).first():
        return 0.0
    oldest = select(segments.c.checked_at).where(NEEDED).order_by(segments.c.checked_at)
    return db.execute(oldest.limit(1)).scalar()


def mended_at(db: Connection, segment_id: bytes) -> float:
    return db.execute(select(segments.c.mended_at).where(segments.c.id == segment_id)).scalar() or 0


def set_mended(db: Connection, segment_id: bytes) -> None:
    db.execute(segments.update().where(segments.c.id == segment_id).values(mended_at=time.time()))


def named(name: FragmentName) -> ColumnElement[bool]:
    return (
        (fragments.c.segment_id == name.segment_id)
        & (fragments.c.number == name.number)
        & (fragments.c.generation == name.generation)
    )


def _fragments_in(segment_id: bytes, text: str) -> list[Fragment]:
    """By number. Empty if a row has rotted out of shape."""
    try:
        return sorted(
            Fragment(
                FragmentName(segment_id, int(number), int(generation)),
                bytes.fromhex(node),
                state == PLACED,
            )
            for number, generation, node, state in map(str.split, text.split(","))
        )
    except ValueError:
        return []


def _set_state(db: Connection, name: FragmentName, state: str) -> None:
    db.execute(fragments.update().where(named(name), HELD).values(state=state))


def _tag_key(db: Connection, bucket: BucketRecord | None, found: rows.Row, blocks: int) -> bytes:
    """The bucket's key, or else the cluster's. `blocks` have just been counted in its row, `found`.

    It moves to a new key before that wears out, and when a grant that has it has expired.
    """
    owner, owner_id = (schema.buckets, bucket.id) if bucket else (schema.cluster, b"")
    key_id: bytes = found.tag_key_id
    until = found.tag_key_until if bucket else None
    is_fit = until is None or (isinstance(until, int | float) and time.time() < until)
    # A row that is new, or comes from the journal, has no key yet.
    if not (
        is_fit and len(key_id) == KEY_ID_BYTES and 0 < found.tagged_blocks <= BLOCKS_PER_TAG_KEY_MAX
    ):
        # Random, so that a restored catalog cannot hand out a worn key as new.
        key_id = secrets.token_bytes(KEY_ID_BYTES)
        fresh = owner.update().where(_OWNERS[owner]).values(tag_key_id=key_id, tagged_blocks=blocks)
        if bucket:
            fresh = fresh.values(tag_key_until=grants.first_expiry(db, bucket.info.name))
        db.execute(fresh, {"owner": owner_id} if owner_id else {})
    return key_id
