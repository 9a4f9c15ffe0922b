"""A pack is a segment that several small objects share. It is compacted as they are deleted."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, func, select

from nacre_core.buffers import KIB, MIB
from nacre_core.format.segment import Segment, parse_header
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.schema import extents, segments, sparse, unchecked
from nacre_store.catalog.storage import bodies

TENANT_BYTES_MAX = MIB
# Up to this size, a pack of tiny objects is kept as plain copies.
COPIED_BYTES_MAX = 256 * KIB
# A segment of this size is never merged.
SETTLED_BYTES_MIN = 4 * MIB

# Compacting then writes at most 1, or 15, bytes for each that it frees.
_URGENT_SHARE, _WORTHWHILE_SHARE = 1 / 2, 1 / 16
# In one transaction, so that writers never wait long behind it.
_JUDGED_SEGMENTS_MAX, _JUDGED_EXTENTS_MAX = 200, 8192

_LARGER = select(segments.c.id).where(
    segments.c.stored_bytes > COPIED_BYTES_MAX, segments.c.bucket_id != b""
)


def is_pack(db: Connection, segment: Segment) -> bool:
    """Or what may be treated as one, since all that it holds is small."""
    if segment.size <= COPIED_BYTES_MAX:
        return True
    longest = db.scalar(
        select(func.max(extents.c.length)).where(extents.c.segment_id == segment.id)
    )
    return isinstance(longest, int) and longest <= TENANT_BYTES_MAX


def used(db: Connection, segment_id: bytes) -> list[range]:
    """The bytes that any body needs, in order."""
    return merged(map(span_of, rows.matching(db, extents, segment_id=segment_id)))


def tenants(db: Connection, segment_id: bytes) -> dict[range, list[bytes]]:
    """The live bodies that need each stretch."""
    found = defaultdict(list)
    for row in rows.matching(db, extents, segment_id=segment_id):
        if bodies.state(db, row.body_id) == bodies.LIVE:
            found[span_of(row)].append(row.body_id)
    return found


def note_sparse(db: Connection, segment_ids: Collection[bytes]) -> None:
    """For segments that have just lost an extent, but not their last."""
    if segment_ids:
        db.execute(sparse.delete().where(sparse.c.segment_id.in_(segment_ids)))
        db.execute(sparse.insert(), [{"segment_id": it} for it in segment_ids])


def note_all(db: Connection) -> None:
    """For after a recovery, since the journal does not say which are sparse."""
    db.execute(sparse.delete().where(sparse.c.segment_id.in_(_LARGER)))
    db.execute(sparse.insert().from_select(["segment_id"], _LARGER))


def unjudged(db: Connection) -> list[bytes]:
    query = select(sparse.c.segment_id).where(sparse.c.is_urgent.is_(None))
    return list(db.scalars(query.limit(_JUDGED_SEGMENTS_MAX)))


def judge(db: Connection) -> None:
    """Decides, of some that were noted, whether compacting them pays, and how soon."""
    left = _JUDGED_EXTENTS_MAX
    for segment_id in unjudged(db):
        row = rows.find(db, segments, id=segment_id)
        if row is None or (is_urgent := _urgency(db, row)) is None:
            forget(db, segment_id)
        else:
            own = sparse.update().where(sparse.c.segment_id == segment_id)
            db.execute(own.values(is_urgent=is_urgent))
        if (left := left - (row.users if row else 0)) <= 0:
            break


def next_sparse(db: Connection, after: bytes, only_urgent: bool) -> bytes:
    """Empty if there is none."""
    is_checked = sparse.c.segment_id.not_in(select(unchecked.c.segment_id))
    is_due = sparse.c.is_urgent.is_(True) if only_urgent else sparse.c.is_urgent.is_not(None)
    query = select(sparse.c.segment_id).where(sparse.c.segment_id > after, is_due, is_checked)
    return db.scalar(query.order_by(sparse.c.segment_id).limit(1)) or b""


def forget(db: Connection, segment_id: bytes) -> None:
    db.execute(sparse.delete().where(sparse.c.segment_id == segment_id))


def merged(spans: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged


def span_of(extent: rows.Row) -> range:
    return range(extent.offset, extent.offset + extent.length)


def _urgency(db: Connection, row: rows.Row) -> bool | None:
    """None if it is not worth compacting. The extents only advise here, and so go unchecked."""
    segment, _ = parse_header(row.header)
    if not is_pack(db, segment):
        return None
    query = select(extents.c.offset, extents.c.length).where(extents.c.segment_id == row.id)
    found = db.execute(query.distinct())
    spans = (
        span_of(it) for it in found if isinstance(it.offset, int) and isinstance(it.length, int)
    )
    unused = 1 - sum(map(len, merged(spans))) / segment.size
    if unused >= _URGENT_SHARE:
        return True
    if unused <= 0 or segment.size <= COPIED_BYTES_MAX:
        return None
    # A quota counts what is unused too, so there `gc` frees every byte.
    if (bucket := buckets.by_id(db, row.bucket_id)) and bucket.extras.quota_bytes:
        return unused >= _WORTHWHILE_SHARE
    return False if unused >= _WORTHWHILE_SHARE else None
