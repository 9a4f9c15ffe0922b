"""A pack is a segment that several small objects share. It is compacted as they are deleted."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, select

from nacre_core.buffers import KIB
from nacre_core.format.segment import parse_header
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import extents, segments, sparse
from nacre_store.catalog.storage import bodies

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
    return merged(range(row.offset, row.offset + row.length) for row in found)


def tenants(db: Connection, segment_id: bytes) -> dict[range, list[bytes]]:
    """The live bodies that need each stretch."""
    query = _IN_USE.where(extents.c.segment_id == segment_id, schema.bodies.c.state == bodies.LIVE)
    found = defaultdict(list)
    for row in db.execute(query):
        found[range(row.offset, row.offset + row.length)].append(row.body_id)
    return found


def note_sparse(db: Connection, segment_ids: Collection[bytes]) -> None:
    """For segments that have just lost an extent, but not their last."""
    query = select(segments.c.id, segments.c.header).where(segments.c.id.in_(segment_ids))
    for segment_id, header in db.execute(query).all():
        size = parse_header(header)[0].size
        if size <= PACK_BYTES_MAX and 0 < 2 * sum(map(len, used(db, segment_id))) <= size:
            rows.save(db, sparse, {"segment_id": segment_id})


def next_sparse(db: Connection, after: bytes) -> bytes:
    """Empty if there is none."""
    query = select(sparse.c.segment_id).where(sparse.c.segment_id > after)
    return db.scalar(query.order_by(sparse.c.segment_id).limit(1)) or b""


def forget(db: Connection, segment_id: bytes) -> None:
    db.execute(sparse.delete().where(sparse.c.segment_id == segment_id))


def compact(db: Connection, old_id: bytes, kept: Sequence[range], holder_id: bytes) -> None:
    """Moves the extents within the `kept` bytes to an open body's one segment, which joins those.

    The open body is retired with the old segment in it, so that collection looks at that one.
    """
    held, moved = extents.c.body_id == holder_id, False
    new_id = db.execute(select(extents.c.segment_id).where(held)).scalar_one()
    for row in db.execute(_IN_USE.where(extents.c.segment_id == old_id)).all():
        around = next((span for span in kept if row.offset in span), range(0))
        if row.offset + row.length <= around.stop:
            before = sum(len(span) for span in kept if span.stop <= row.offset)
            own = (extents.c.body_id == row.body_id) & (extents.c.start == row.start)
            place = {"segment_id": new_id, "offset": before + row.offset - around.start}
            db.execute(extents.update().where(own), place)
            moved = True
    if moved:
        db.execute(extents.update().where(held).values(segment_id=old_id))
    (bodies.retire if moved else bodies.discard)(db, holder_id)
    forget(db, old_id)


def merged(spans: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged
