"""A pack is a segment that several small objects share. It is compacted as they are deleted."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, select

from nacre_core.buffers import KIB
from nacre_core.format.segment import parse_header
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import extents, segments, sparse, unchecked
from nacre_store.catalog.storage import bodies

PACK_BYTES_MAX = 256 * KIB


def used(db: Connection, segment_id: bytes) -> list[range]:
    """The bytes that any body needs, in order."""
    return merged(map(_span, rows.matching(db, extents, segment_id=segment_id)))


def tenants(db: Connection, segment_id: bytes) -> dict[range, list[bytes]]:
    """The live bodies that need each stretch."""
    found = defaultdict(list)
    for row in rows.matching(db, extents, segment_id=segment_id):
        if bodies.state(db, row.body_id) == bodies.LIVE:
            found[_span(row)].append(row.body_id)
    return found


def note_sparse(db: Connection, segment_ids: Collection[bytes]) -> None:
    """For segments that have just lost an extent, but not their last."""
    for row in rows.where(db, segments, segments.c.id.in_(segment_ids)):
        size = parse_header(row.header)[0].size
        if size <= PACK_BYTES_MAX and 0 < 2 * sum(map(len, used(db, row.id))) <= size:
            rows.save(db, sparse, {"segment_id": row.id})


def next_sparse(db: Connection, after: bytes) -> bytes:
    """Empty if there is none."""
    is_checked = sparse.c.segment_id.not_in(select(unchecked.c.segment_id))
    query = select(sparse.c.segment_id).where(sparse.c.segment_id > after, is_checked)
    return db.scalar(query.order_by(sparse.c.segment_id).limit(1)) or b""


def forget(db: Connection, segment_id: bytes) -> None:
    db.execute(sparse.delete().where(sparse.c.segment_id == segment_id))


def compact(db: Connection, old_id: bytes, kept: Sequence[range], holder_id: bytes) -> None:
    """Moves the extents within the `kept` bytes to an open body's segment, which joins those."""
    moved = []
    for row in rows.matching(db, extents, segment_id=old_id):
        around = next((span for span in kept if row.offset in span), range(0))
        if row.offset + row.length <= around.stop:
            before = sum(len(span) for span in kept if span.stop <= row.offset)
            moved.append((row, before + row.offset - around.start))
    bodies.repoint(db, old_id, moved, holder_id)
    forget(db, old_id)


def merged(spans: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged


def _span(extent: rows.Row) -> range:
    return range(extent.offset, extent.offset + extent.length)
