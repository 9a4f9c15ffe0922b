"""A pack is a segment that several small objects share. It is compacted as they are deleted."""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, select

from nacre_core.buffers import KIB
from nacre_core.catalog import bodies, rows, schema
from nacre_core.catalog.schema import extents, segments, sparse
from nacre_core.format.segment import parse_header

PACK_BYTES_MAX = 256 * KIB

# A snapshot names the old segment, so what is kept for one stays as it is.
_IN_USE = (
    select(extents)
    .join(schema.bodies, schema.bodies.c.id == extents.c.body_id)
    .where(schema.bodies.c.state != bodies.KEPT)
)


def used(db: Connection, segment_id: bytes) -> list[range]:
    """The bytes that any body needs, in order."""
    found = db.execute(_IN_USE.where(extents.c.segment_id == segment_id))
    return _merged(range(row.offset, row.offset + row.length) for row in found)


def note_sparse(db: Connection, segment_ids: Collection[bytes]) -> None:
    """For segments that have just lost an extent, but not their last."""
    query = select(segments.c.id, segments.c.header).where(segments.c.id.in_(segment_ids))
    for segment_id, header in db.execute(query).all():
        size = parse_header(header)[0].size
        if size <= PACK_BYTES_MAX and 0 < 2 * sum(map(len, used(db, segment_id))) <= size:
            rows.save(db, sparse, {"segment_id": segment_id})


def next_sparse(db: Connection, after: bytes) -> bytes | None:
    query = select(sparse.c.segment_id).where(sparse.c.segment_id > after)
    return db.scalar(query.order_by(sparse.c.segment_id).limit(1))


def forget(db: Connection, segment_id: bytes) -> None:
    db.execute(sparse.delete().where(sparse.c.segment_id == segment_id))


def compact(db: Connection, old_id: bytes, kept: Sequence[range], holder_id: bytes) -> None:
    """Puts the one segment of an open body, which is the `kept` bytes joined, in the old's place.

    The open body is retired with the old segment in it, so that collection finds that one.
    """
    held = extents.c.body_id == holder_id
    new_id = db.execute(select(extents.c.segment_id).where(held)).scalar_one()
    moves = []
    for row in db.execute(_IN_USE.where(extents.c.segment_id == old_id)).all():
        before = sum(len(span) for span in kept if span.stop <= row.offset)
        around = next((span for span in kept if row.offset in span), range(0))
        if row.offset + row.length > around.stop:  # it needs bytes that were not copied
            bodies.discard(db, holder_id)
            return
        moves.append((row, before + row.offset - around.start))
    for row, offset in moves:
        own = extents.update().where(extents.c.body_id == row.body_id, extents.c.start == row.start)
        db.execute(own.values(segment_id=new_id, offset=offset))
    if moves:
        db.execute(extents.update().where(held).values(segment_id=old_id))
    (bodies.retire if moves else bodies.discard)(db, holder_id)
    forget(db, old_id)


def _merged(spans: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged
