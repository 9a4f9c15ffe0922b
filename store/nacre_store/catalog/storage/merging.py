"""Finding small segments to merge, and moving their extents into the merged one."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, exists, func, select, tuple_

from nacre_core.format.segment import parse_header
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import extents, objects, repairs, segments, versions
from nacre_store.catalog.storage import bodies, garbage, packs

_PAGE_SEGMENTS = 500
_PAGE_EXTENTS = 8192

_IS_UNSETTLED = segments.c.is_settled.is_(None)
_IS_KEPT = versions.c.dropped_at.is_(None) | versions.c.uptime_s.is_(None)
_OF_BODY = versions.c.body_id == extents.c.body_id
_TENANTS = select(
    *extents.c["segment_id", "offset", "length", "start"],
    func.coalesce(
        select(objects.c.key).where(objects.c.body_id == extents.c.body_id).scalar_subquery(),
        select(versions.c.key).where(_OF_BODY, _IS_KEPT).limit(1).scalar_subquery(),
    ).label("key"),
    exists().where(_OF_BODY).label("has_versions"),
).where(extents.c.body_id == schema.bodies.c.id, schema.bodies.c.state == bodies.LIVE)

# A segment's sequence number and its id.
Place = tuple[int, bytes]


class Piece(NamedTuple):
    """Bytes of a segment that are to lie together in another."""

    segment_id: bytes
    span: range


class Source(NamedTuple):
    id: bytes
    tolerance: int
    pieces: list[tuple[bytes, range]]  # each with the first key that needs it
    extent_count: int
    size: int  # of those pieces

    @property
    def first_key(self) -> bytes:
        return min(key for key, _ in self.pieces)


class Page(NamedTuple):
    sources: list[Source]
    unfit: list[bytes]  # to be settled
    end: Place | None  # None after the last page


def next_bucket(db: Connection, after: bytes | None) -> bytes | None:
    """That has segments which are not settled."""
    query = select(segments.c.bucket_id).where(_IS_UNSETTLED)
    if after is not None:
        query = query.where(segments.c.bucket_id > after)
    return db.scalar(query.order_by(segments.c.bucket_id).limit(1))


def page(db: Connection, bucket_id: bytes, after: Place, newest: int) -> Page:
    """In order of age. It only advises: `move` acts on checked rows."""
    place = segments.c.sequence, segments.c.id
    query = select(segments).where(
        _IS_UNSETTLED,
        segments.c.bucket_id == bucket_id,
        tuple_(*place) > after,
        segments.c.sequence <= newest,
    )
    found, left = [], _PAGE_EXTENTS
    for row in db.execute(query.order_by(*place).limit(_PAGE_SEGMENTS)).all():
        found.append(rows.checked(db, segments, row))
        if (left := left - row.users) <= 0:
            break
    ids, tenants = [row.id for row in found], defaultdict(list)
    for tenant in db.execute(_TENANTS.where(extents.c.segment_id.in_(ids))):
        tenants[tenant.segment_id].append(tenant)
    for column in (repairs.c.segment_id, schema.unchecked.c.segment_id):
        for segment_id in db.scalars(select(column).where(column.in_(ids))):
            tenants.pop(segment_id, None)
    sources, unfit = [], []
    for row in found:
        (segment, _), own = parse_header(row.header), tenants[row.id]
        if not all(map(_is_legible, own)):
            continue  # an audit mends it
        if not row.bucket_id or segment.size >= packs.SETTLED_BYTES_MIN or _are_unfit(own):
            unfit.append(row.id)
        elif any(it.key is not None for it in own):
            pieces = _pieces(own)
            size = sum(len(span) for _, span in pieces)
            sources.append(Source(row.id, segment.geometry.tolerance, pieces, len(own), size))
    return Page(sources, unfit, (found[-1].sequence, found[-1].id) if found else None)


def settle(db: Connection, segment_ids: Collection[bytes]) -> None:
    db.execute(segments.update().where(segments.c.id.in_(segment_ids)).values(is_settled=True))


def move(
    db: Connection, places: Mapping[bytes, Sequence[tuple[range, int]]], new_id: bytes
) -> None:
    """Points the extents within each span of these segments at its offset in another.

    An extent that lies within none stays, and keeps its old segment alive.
    """
    moved = Counter[bytes]()
    for old_id, own in places.items():
        ordered = sorted(own, key=lambda place: place[0].start)
        starts = [span.start for span, _ in ordered]
        for row in rows.matching(db, extents, segment_id=old_id):
            span, offset = ordered[bisect_right(starts, row.offset) - 1]
            if span.start <= row.offset and row.offset + row.length <= span.stop:
                offset += row.offset - span.start
                rows.change(db, extents, row, segment_id=new_id, offset=offset)
                moved[old_id] += 1
    bodies.count_users(db, {new_id: moved.total()})
    garbage.release(db, moved)


def _is_legible(tenant: rows.Row) -> bool:
    numbers = tenant.offset, tenant.length, tenant.start
    return all(isinstance(it, int) for it in numbers) and isinstance(tenant.key, bytes | None)


def _are_unfit(tenants: Sequence[rows.Row]) -> bool:
    """As the parts of a large object are, and what only undo still keeps."""
    if not tenants:
        return False
    is_doomed = all(it.key is None and it.has_versions for it in tenants)
    is_large = any(it.length > packs.TENANT_BYTES_MAX for it in tenants)
    return is_doomed or is_large or all(it.start for it in tenants)


def _pieces(tenants: Sequence[rows.Row]) -> list[tuple[bytes, range]]:
    """Only extents that overlap must stay together."""
    first_key, pieces = min(it.key for it in tenants if it.key), list[tuple[bytes, range]]()
    for tenant in sorted(tenants, key=lambda it: it.offset):
        key, span = tenant.key or first_key, packs.span_of(tenant)
        if pieces and span.start < pieces[-1][1].stop:
            other, before = pieces.pop()
            key, span = min(key, other), range(before.start, max(before.stop, span.stop))
        pieces.append((key, span))
    return pieces
