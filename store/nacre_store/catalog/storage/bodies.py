"""A body is a list of extents, and the only thing that keeps a segment alive.

It is `open` while a writer holds its lease: that is the write's intent. It is `live` once
committed, and `retired` when abandoned, or when no version names it any more. No step leads back,
so a writer that was paused cannot commit what has been collected.
"""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, Integer, bindparam, exists, func, select

from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.engine.rows import Row
from nacre_store.catalog.schema import bodies, extents, objects, pins, segments

OPEN, LIVE, RETIRED = "open", "live", "retired"

_EXTENTS_PER_LOOKUP = 1024

_EXTENT = rows.JOURNALLED[extents.name]
_IN_BODY = extents.c.body_id == bindparam("body")
_FIRST_START = select(func.coalesce(func.max(extents.c.start), 0)).where(
    _IN_BODY, extents.c.start <= bindparam("first")
)
_EXTENTS = Prepared(
    select(*_EXTENT.columns("body_id"))
    .where(_IN_BODY, extents.c.start < bindparam("end"))
    .where(extents.c.start >= _FIRST_START.correlate(None).scalar_subquery())
    .order_by(extents.c.start)
    .limit(bindparam("limit", type_=Integer))
)


class Extent(NamedTuple):
    """The body's bytes from `start` are the segment's from `offset`."""

    start: int
    segment_id: bytes
    offset: int
    length: int

    @classmethod
    def of(cls, row: Row) -> "Extent":
        return cls(row.start, row.segment_id, row.offset, row.length)

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def span(self) -> range:
        return range(self.start, self.end)

    def within(self, span: range) -> "Extent":
        start, end = max(span.start, self.start), min(span.stop, self.end)
        return Extent(start, self.segment_id, self.offset + start - self.start, end - start)


def state(db: Connection, body_id: bytes) -> str | None:
    row = rows.find(db, bodies, id=body_id)
    return row.state if row else None


def begin(db: Connection, body_id: bytes, lease_s: float) -> None:
    rows.add(db, bodies, id=body_id, state=OPEN, expires_at=time.time() + lease_s)


def require_open(db: Connection, body_id: bytes) -> Row:
    row = rows.find(db, bodies, id=body_id)
    if row is None or row.state != OPEN:
        raise UnavailableError(
            "The write was held up for so long that its lease ran out, so nothing was stored. "
            "Send it again."
        )
    return row


def require_live(db: Connection, body_id: bytes) -> Row:
    """Of a body that an object or a part names. Any other state shows a stale row."""
    row = rows.get(db, bodies, id=body_id)
    return row if row.state == LIVE else rows.refuse(db, bodies)


def renew(db: Connection, body_id: bytes, lease_s: float) -> None:
    still_open = bodies.update().where(bodies.c.id == body_id, bodies.c.state == OPEN)
    db.execute(still_open.values(expires_at=time.time() + lease_s))


def make_live(db: Connection, body_id: bytes) -> None:
    # The usual row needs no look.
    if not rows.replace(db, bodies, [body_id, OPEN, None, None], [body_id, LIVE, None, None]):
        rows.change(db, bodies, require_open(db, body_id), state=LIVE)


def add_sharer(db: Connection, body_id: bytes) -> None:
    row = require_live(db, body_id)
    rows.change(db, bodies, row, sharers=(row.sharers or 0) + 1)


def release(db: Connection, body_id: bytes) -> None:
    """It is retired when its own count says that nothing else names it."""
    if (row := require_live(db, body_id)).sharers:
        rows.change(db, bodies, row, sharers=row.sharers - 1)
    else:
        rows.change(db, bodies, row, state=RETIRED)


def is_ragged(db: Connection, body_id: bytes) -> bool:
    return bool(rows.get(db, bodies, id=body_id).is_ragged)


def set_ragged(db: Connection, body_id: bytes, ragged: bool) -> None:
    rows.change(db, bodies, rows.get(db, bodies, id=body_id), is_ragged=ragged or None)


def ragged(db: Connection, after: bytes, limit: int) -> list[bytes]:
    """Of current versions."""
    query = select(bodies.c.id).where(bodies.c.is_ragged.is_not(None), bodies.c.id > after)
    query = query.where(exists().where(objects.c.body_id == bodies.c.id))
    return list(db.scalars(query.order_by(bodies.c.id).limit(limit)))


def abandon(db: Connection, body_id: bytes) -> None:
    """Safe for a writer that does not know whether its commit went through."""
    if (row := rows.find(db, bodies, id=body_id)) and row.state == OPEN:
        rows.change(db, bodies, row, state=RETIRED)


def add_extents(db: Connection, body_id: bytes, added: Iterable[Extent]) -> None:
    users = Counter[bytes]()
    for extent in added:
        add_uncounted(db, body_id, extent)
        users[extent.segment_id] += 1
    count_users(db, users)


def add_uncounted(db: Connection, body_id: bytes, extent: Extent) -> None:
    """The caller sees to the count of its segment's users."""
    rows.add(db, extents, body_id=body_id, **extent._asdict())


def count_users(db: Connection, added: Mapping[bytes, int]) -> None:
    for segment_id, count in added.items():
        row = rows.get(db, segments, id=segment_id)
        rows.change(db, segments, row, users=row.users + count)


def extents_over(db: Connection, body_id: bytes, span: range, limit: int) -> list[Extent]:
    """The first `limit` extents that hold any of these bytes. They may leave gaps."""
    found = _EXTENTS.rows(db, body=body_id, first=span.start, end=span.stop, limit=limit)
    own = (Extent.of(rows.checked(db, extents, _EXTENT.row(body_id, *row))) for row in found)
    return [extent for extent in own if extent.end > span.start]


def covering(db: Connection, body_id: bytes, span: range) -> Iterator[Extent]:
    """The extents that hold these bytes, every one of them."""
    position = span.start
    while position < span.stop:
        found = extents_over(db, body_id, range(position, span.stop), _EXTENTS_PER_LOOKUP)
        for extent in found or rows.refuse(db, extents):
            if extent.start != position and not position == span.start > extent.start:
                rows.refuse(db, extents)
            yield extent
            position = extent.end


def measure(db: Connection, body_id: bytes) -> tuple[int, int]:
    """How many bytes a body's extents hold, and where the last one ends."""
    query = select(func.sum(extents.c.length), func.max(extents.c.start + extents.c.length))
    held, end = db.execute(query.where(extents.c.body_id == body_id)).one()
    return int(held or 0), end or 0


def copy_extents(db: Connection, source_id: bytes, span: range, body_id: bytes, start: int) -> None:
    """Shares these bytes of one body with another, from its `start` on. No stored byte moves."""
    shared = (extent.within(span) for extent in covering(db, source_id, span))
    add_extents(db, body_id, (it._replace(start=it.start - span.start + start) for it in shared))


def share(db: Connection, source_id: bytes, pieces: Sequence[range], body_id: bytes) -> None:
    """Makes an empty body of these ranges of another, joined."""
    position = 0
    for piece in pieces:
        copy_extents(db, source_id, piece, body_id, position)
        position += len(piece)


def move_extents(db: Connection, source_id: bytes, size: int, *, into: bytes, shift: int) -> None:
    """All of them, which must hold `size` bytes."""
    found = rows.matching(db, extents, body_id=source_id)
    if sum(row.length for row in found) != size:
        rows.refuse(db, extents)
    rows.remove(db, extents, found)
    for extent in map(Extent.of, found):
        add_uncounted(db, into, extent._replace(start=extent.start + shift))


def dissolve(db: Connection, body_id: bytes, size: int, *, into: bytes, shift: int) -> None:
    """Commits an open body as part of a live one."""
    own = require_open(db, body_id)
    move_extents(db, body_id, size, into=into, shift=shift)
    rows.remove(db, bodies, [own])


def exchange_segments(db: Connection, old_id: bytes, holder_id: bytes) -> None:
    """Puts the one segment of an open body in the place of another with the same plaintext.

    The open body is retired with the old segment in it, so that collection looks at that one.
    """
    own, held = require_open(db, holder_id), rows.get(db, extents, body_id=holder_id)
    moved = rows.matching(db, extents, segment_id=old_id)
    for row in moved:
        rows.change(db, extents, row, segment_id=held.segment_id)
    if moved:
        rows.change(db, extents, held, segment_id=old_id)
        count_users(db, {old_id: 1 - len(moved), held.segment_id: len(moved) - 1})
    rows.change(db, bodies, own, state=RETIRED)


def pin(db: Connection, pin_id: bytes, body_id: bytes, lease_s: float) -> None:
    """Keeps a body from collection while it is read."""
    rows.get(db, bodies, id=body_id)
    expires_at = time.time() + lease_s
    db.execute(pins.insert(), {"id": pin_id, "body_id": body_id, "expires_at": expires_at})


def renew_pin(db: Connection, pin_id: bytes, lease_s: float) -> None:
    db.execute(pins.update().where(pins.c.id == pin_id).values(expires_at=time.time() + lease_s))


def unpin(db: Connection, pin_id: bytes) -> None:
    db.execute(pins.delete().where(pins.c.id == pin_id))
