"""An object's map: where along it something is amiss, and every block of one of its segments."""

import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from nacre_core.coding.geometry import Geometry, Place
from nacre_store.catalog.namespace import objects, usage
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import repairs, reports
from nacre_store.cluster.roster import Roster
from nacre_store.objects.revision import pieces_of
from nacre_store.streams.read_plan import locate
from nacre_store.streams.upload import SEGMENT_BYTES

Mark = Literal["damaged", "suspect", "repaired", "pending"]

_PARTS_MAX = 64
_REPORTS_MAX = 5
_REPAIR_SHOWN_FOR_S = 24 * 3600


class Part(NamedTuple):
    span: range
    marks: list[Mark]
    offset: int  # of the byte in it that is most worth a look


class Holder(NamedTuple):
    name: str
    is_away: bool


class ObjectMap(NamedTuple):
    parts: list[Part]
    away: list[str]  # in the whole cluster
    least_margin: int | None  # of its segments that wait for repair
    offset: int  # of the byte whose segment is shown
    shape: Geometry
    segment_bytes: int
    is_page: bool
    holders: list[Holder]
    marks: dict[Place, Mark]


def draw(db: Connection, roster: Roster, bucket: str, key: str, offset: int) -> ObjectMap | None:
    """From what audits and reads have found. None for an empty object."""
    record = objects.get(db, bucket, key)
    if not (size := record.info.size):
        return None
    offset, pieces = min(offset, size - 1), pieces_of(db, record, range(size))
    byte = pieces_of(db, record, range(offset, offset + 1))
    [(found, placed)] = locate(db, record.body_id, byte).stretches
    whole = Extent(found.start - found.offset, found.segment_id, 0, placed.segment.size)
    is_page = found.start >= record.log.base_bytes
    marks: dict[Place, Mark] = {}
    if record.log.page_count and not is_page:
        marks |= dict.fromkeys(_edited(placed.segment.geometry, whole, pieces, record), "pending")
    known = {node.record.id: Holder(node.name, bool(node.problem)) for node in roster.nodes}
    troubled = usage.troubled(db, record.body_id, time.time() - _REPAIR_SHOWN_FOR_S)
    troubled.sort(key=lambda item: item[0].start)
    return ObjectMap(
        parts=_parts(record, pieces, troubled),
        away=[holder.name for holder in known.values() if holder.is_away],
        least_margin=min((margin for _, margin in troubled if margin is not None), default=None),
        offset=offset,
        shape=placed.segment.geometry,
        segment_bytes=placed.segment.size,
        is_page=is_page,
        holders=[known.get(it.node_id, Holder("a new node", False)) for it in placed.fragments],
        marks=marks | _damage(db, placed),
    )


def _parts(
    record: ObjectRecord, pieces: list[range], troubled: list[tuple[range, int | None]]
) -> list[Part]:
    size, base_bytes = record.info.size, record.log.base_bytes
    step = -(-size // min(max(round(size / SEGMENT_BYTES), 1), _PARTS_MAX))
    starts, stops = [span.start for span, _ in troubled], [span.stop for span, _ in troubled]
    marks: dict[int, dict[Mark, int]] = defaultdict(dict)

    def mark(offset: int, what: Mark) -> None:
        marks[offset // step].setdefault(what, offset)

    position = 0
    for piece in pieces:
        shift, position = position - piece.start, position + len(piece)
        if piece.stop != base_bytes:  # it is a page, or what followed it has gone or moved on
            mark(position - 1, "pending")
        met = troubled[bisect_right(stops, piece.start) : bisect_left(starts, piece.stop)]
        for span, margin in met:
            middle = (max(span.start, piece.start) + min(span.stop, piece.stop)) // 2
            mark(middle + shift, "repaired" if margin is None else "damaged")
    parts = []
    for at, (start, stop) in enumerate(pairwise([*range(0, size, step), size])):
        own = sorted(marks[at])  # which puts damage first
        parts.append(
            Part(range(start, stop), own, marks[at][own[0]] if own else (start + stop) // 2)
        )
    return parts


def _edited(
    shape: Geometry, whole: Extent, pieces: list[range], record: ObjectRecord
) -> Iterator[Place]:
    """The blocks that a pending page cuts, follows or takes the place of."""
    near = [it for it in pieces if it.start < whole.end and it.stop > whole.start]
    is_untouched_end = pieces[-1].stop == record.log.base_bytes
    for number, start in enumerate(whole.span[:: shape.block_bytes]):
        stop = min(start + shape.block_bytes, whole.end)
        # A piece must go on past the block, unless the object ends there.
        needed = stop if stop >= record.log.base_bytes and is_untouched_end else stop + 1
        kept = (range(it.start, min(it.stop, record.log.base_bytes)) for it in near)
        if not any(it.start <= start and needed <= it.stop for it in kept):
            yield shape.place(*shape.position(number))


def _damage(db: Connection, placed: PlacedSegment) -> dict[Place, Mark]:
    segment_id, shape = placed.segment.id, placed.segment.geometry
    suspects = repairs.queued_among(db, [segment_id]).get(segment_id)
    marks: dict[Place, Mark] = {}
    if suspects is None and segments.mended_at(db, segment_id) < time.time() - _REPAIR_SHOWN_FOR_S:
        return marks
    for report in reversed(list(islice(reports.with_findings(db, segment_id.hex()), _REPORTS_MAX))):
        for finding in (it for it in report.findings if it.segment == segment_id.hex()):
            groups = (group for first, last in finding.groups for group in range(first, last + 1))
            mark: Mark = "repaired" if finding.repaired or suspects is None else "damaged"
            marks |= {(stripe, finding.fragment): mark for stripe in shape.stripes_of(groups)}
    located = {stripe for (stripe, _), mark in marks.items() if mark == "damaged"}
    for stripe in set(shape.stripes_of(suspects or ())) - located:
        marks |= {(stripe, number): "suspect" for number in range(shape.n)}
    for name in (fragment.name for fragment in placed.fragments if not fragment.written):
        marks |= {(stripe, name.number): "damaged" for stripe in range(shape.stripes)}
    return marks
