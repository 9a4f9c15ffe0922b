"""The rows that say where fragments are, as they stand, for holding against inventories."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.format.segment import Segment, parse_header
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import fragments, segments
from nacre_store.catalog.storage.segments import DEAD, INCOMING, PLACED, UNWRITTEN, Fragment

_SEGMENTS_PER_PAGE = 1000


class Row(NamedTuple):
    segment_id: bytes
    number: int
    generation: int
    node_id: bytes
    state: str
    size: int

    @classmethod
    def of(cls, fragment: Fragment, size: int) -> "Row":
        return cls(
            *fragment.name, fragment.node_id, PLACED if fragment.written else UNWRITTEN, size
        )

    @property
    def is_held(self) -> bool:
        return self.state not in (DEAD, INCOMING)

    @property
    def copy(self) -> Fragment:
        """As an inventory would show it."""
        return Fragment(FragmentName(*self[:3]), self.node_id, written=True)


class Page(NamedTuple):
    segments: dict[bytes, Segment]
    rows: dict[bytes, list[Row]]  # by segment, also of those that are gone
    last: bytes | None  # None at the end


def page(db: Connection, after: bytes) -> Page:
    query = select(segments).where(segments.c.id > after).order_by(segments.c.id)
    found = db.execute(query.limit(_SEGMENTS_PER_PAGE)).all()
    last = found[-1].id if len(found) == _SEGMENTS_PER_PAGE else None
    own, by_segment = select(fragments).where(fragments.c.segment_id > after), defaultdict(list)
    for row in db.execute(own if last is None else own.where(fragments.c.segment_id <= last)):
        by_segment[row.segment_id].append(Row(*row))
    known = {row.id: parse_header(row.header)[0] for row in rows.sound(db, segments, found)}
    for failing in {row.id for row in found} - known.keys():
        by_segment.pop(failing, None)
    return Page(known, by_segment, last)


def replace(db: Connection, segment_id: bytes, seen: Collection[Row], new: Sequence[Row]) -> bool:
    """Unless a move or a collection has changed them since. The nodes' totals are left."""
    own = fragments.c.segment_id == segment_id
    if {Row(*row) for row in db.execute(select(fragments).where(own))} != set(seen):
        return False
    if any(row.is_held for row in new) and not rows.find(db, segments, id=segment_id):
        return False
    db.execute(fragments.delete().where(own))
    if new:
        db.execute(fragments.insert(), [row._asdict() for row in new])
    return True


def add_dead(db: Connection, copies: Collection[Fragment]) -> None:
    for copy in copies:
        if not rows.find(db, segments, id=copy.name.segment_id):
            rows.save(db, fragments, Row(*copy.name, copy.node_id, DEAD, 0)._asdict())


def known_among(db: Connection, segment_ids: Collection[bytes]) -> set[bytes]:
    query = select(fragments.c.segment_id).where(fragments.c.segment_id.in_(segment_ids))
    return set(db.scalars(query.distinct()))
