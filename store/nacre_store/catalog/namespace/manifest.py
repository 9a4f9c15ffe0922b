"""A bucket's segments as an outsider may see them: where they are, and how much is locked."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from sqlalchemy import Connection, select

from nacre_core.wire.manifests import HELD, ListedSegment
from nacre_core.wire.rules import DAY_S
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import objects, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.schema import extents
from nacre_store.catalog.storage import bodies, packs, pages
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.pages import piece_table

_SEGMENTS_PER_LOOKUP, _BODIES_PER_LOOKUP = 16, 500

# Until when, and which bytes.
_Locked = tuple[int, range]


def listed(
    db: Connection,
    bucket: BucketRecord,
    placed: Sequence[PlacedSegment],
    node_names: Mapping[bytes, str],
) -> Iterator[tuple[ListedSegment, int]]:
    """Each with the number of extents that were read for it."""
    for first in range(0, len(placed), _SEGMENTS_PER_LOOKUP):
        some, used = placed[first : first + _SEGMENTS_PER_LOOKUP], defaultdict(list)
        ids = [it.segment.id for it in some]
        is_live = extents.c.body_id == schema.bodies.c.id, schema.bodies.c.state == bodies.LIVE
        for row in db.execute(select(extents).where(extents.c.segment_id.in_(ids), *is_live)).all():
            used[row.segment_id].append(rows.checked(db, extents, row))
        locked = _locked(db, bucket, {row.body_id for own in used.values() for row in own})
        for segment, _, fragments in some:
            own = used[segment.id]
            entry = ListedSegment(
                header=segment.header(0).hex(),
                fragments=[
                    (it.name.generation, node_names.get(it.node_id, "")) for it in fragments
                ],
                unwritten=[it.name.number for it in fragments if not it.written],
                used_bytes=sum(map(len, packs.merged(map(packs.span_of, own)))),
                locks=_by_day([it for row in own for it in _within(row, locked[row.body_id])]),
            )
            yield entry, len(own)


def _locked(
    db: Connection, bucket: BucketRecord, body_ids: Collection[bytes]
) -> Mapping[bytes, list[_Locked]]:
    """By body. A lock that has run out stays in the list, so that no entry changes by itself."""
    found, ids = defaultdict[bytes, list[_Locked]](list), list(body_ids)
    for first in range(0, len(ids) if bucket.extras.object_lock else 0, _BODIES_PER_LOOKUP):
        some, name, old = ids[first : first + _BODIES_PER_LOOKUP], bucket.info.name, schema.versions
        current = rows.where(db, schema.objects, schema.objects.c.body_id.in_(some))
        kept = rows.where(db, old, old.c.body_id.in_(some), old.c.dropped_at.is_(None))
        for record in [
            *(objects.record_of(db, row, name) for row in current),
            *(versions.record_of(row, name) for row in kept),
        ]:
            if (lock := record.extras.lock) and not record.row.broken:
                ends = [int(lock.until.at)] if lock.until else []
                log = pages.read(db, record.body_id, record.log)
                pieces = piece_table.pieces(log, range(record.info.size))
                ends += [HELD] * bool(lock.legal_hold)
                found[record.body_id] += [(end, piece) for piece in pieces for end in ends]
    return found


def _within(row: rows.Row, locked: list[_Locked]) -> Iterator[_Locked]:
    """From places in a body to places in this extent's segment."""
    for until, piece in locked:
        if (part := Extent.of(row).within(piece)).length > 0:
            yield until, range(part.offset, part.offset + part.length)


def _by_day(locked: list[_Locked]) -> list[tuple[int, int]]:
    """A byte counts once for its longest lock, and once for a hold. A day has its earliest end."""
    days = defaultdict[int, list[_Locked]](list)
    for until, span in locked:
        days[until // DAY_S].append((until, span))
    found, covered = [], list[range]()
    for _, own in sorted(days.items(), reverse=True):
        until, before = min(it for it, _ in own), sum(map(len, covered))
        covered = packs.merged([*covered, *(span for _, span in own)])
        if added := sum(map(len, covered)) - before:
            found.append((until, added))
        covered = [] if until == HELD else covered
    return found
