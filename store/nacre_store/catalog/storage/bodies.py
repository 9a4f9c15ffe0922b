"""A body is a list of extents, and the only thing that keeps a segment alive.

It is `open` while a writer holds its lease: that is the write's intent. It is `live` once
committed, and `retired` when replaced or deleted. One that was abandoned or has expired is
`discarded`. No step leads back, so a writer that was paused cannot commit what has been collected.
A `kept` body holds what has been retired since a snapshot of the catalog.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, Integer, bindparam, func, literal, select

from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.schema import bodies, extents, pins

OPEN, LIVE, RETIRED, DISCARDED, KEPT = "open", "live", "retired", "discarded", "kept"

_NAMED = bodies.c.id == bindparam("body")
_STATE = Prepared(select(bodies.c.state).where(_NAMED))
_BEGIN = Prepared(bodies.insert())
_SET_STATE = Prepared(bodies.update().where(_NAMED).values(state=bindparam("to"), expires_at=None))
_ADD_EXTENT = Prepared(extents.insert())
_IN_BODY = extents.c.body_id == bindparam("body")
_FIRST_START = select(func.max(extents.c.start)).where(
    _IN_BODY, extents.c.start <= bindparam("first")
)
_EXTENTS = Prepared(
    select(extents.c.start, extents.c.segment_id, extents.c.offset, extents.c.length)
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
    return next((row.state for row in _STATE.rows(db, body=body_id)), None)


def begin(db: Connection, body_id: bytes, lease_s: float) -> None:
    _BEGIN.run(db, id=body_id, state=OPEN, expires_at=time.time() + lease_s)


def require_open(db: Connection, body_id: bytes) -> None:
    if state(db, body_id) != OPEN:
        raise UnavailableError(
            "The write was held up for so long that its lease ran out, so nothing was stored. "
            "Send it again."
        )


def renew(db: Connection, body_id: bytes, lease_s: float) -> None:
    still_open = bodies.update().where(bodies.c.id == body_id, bodies.c.state == OPEN)
    db.execute(still_open.values(expires_at=time.time() + lease_s))


def make_live(db: Connection, body_id: bytes) -> None:
    require_open(db, body_id)
    _SET_STATE.run(db, body=body_id, to=LIVE)


def retire(db: Connection, body_id: bytes) -> None:
    _SET_STATE.run(db, body=body_id, to=RETIRED)


def discard(db: Connection, body_id: bytes) -> None:
    _SET_STATE.run(db, body=body_id, to=DISCARDED)


def abandon(db: Connection, body_id: bytes) -> None:
    """Safe for a writer that does not know whether its commit went through."""
    if state(db, body_id) == OPEN:
        discard(db, body_id)


def add_extents(db: Connection, body_id: bytes, added: Sequence[Extent]) -> None:
    _ADD_EXTENT.run_for_each(db, ({"body_id": body_id, **item._asdict()} for item in added))


def extents_over(db: Connection, body_id: bytes, span: range, limit: int) -> list[Extent]:
    """The first `limit` extents that hold any of these bytes."""
    rows = _EXTENTS.rows(db, body=body_id, first=span.start, end=span.stop, limit=limit)
    return [found for row in rows if (found := Extent(*row)).end > span.start]


def measure(db: Connection, body_id: bytes) -> tuple[int, int]:
    """How many bytes a body's extents hold, and where the last one ends."""
    query = select(func.sum(extents.c.length), func.max(extents.c.start + extents.c.length))
    held, end = db.execute(query.where(extents.c.body_id == body_id)).one()
    return int(held or 0), end or 0


def copy_extents(db: Connection, source_id: bytes, span: range, body_id: bytes, start: int) -> None:
    """Shares the whole extents that make up `span` with another body, from its `start` on."""
    moved = literal(body_id), extents.c.start + (start - span.start)
    rows = select(*moved, extents.c.segment_id, extents.c.offset, extents.c.length).where(
        extents.c.body_id == source_id, extents.c.start >= span.start, extents.c.start < span.stop
    )
    db.execute(extents.insert().from_select(["body_id", *Extent._fields], rows))


def share(db: Connection, source_id: bytes, pieces: Sequence[range], body_id: bytes) -> None:
    """Makes an empty body of these ranges of another, joined. No stored byte moves."""
    position = 0
    for piece in pieces:
        ends = (range(piece.start, piece.start + 1), range(piece.stop - 1, piece.stop))
        first, last = (extents_over(db, source_id, end, 1)[0].within(piece) for end in ends)
        shift = position - piece.start
        add_extents(db, body_id, [it._replace(start=it.start + shift) for it in {first, last}])
        if first.end < last.start:
            copy_extents(db, source_id, range(first.end, last.start), body_id, first.end + shift)
        position += len(piece)


def dissolve(db: Connection, body_id: bytes, *, into: bytes, shift: int) -> None:
    """Commits an open body as part of a live one."""
    require_open(db, body_id)
    moved = {"body_id": into, "start": extents.c.start + shift}
    db.execute(extents.update().where(extents.c.body_id == body_id).values(moved))
    db.execute(bodies.delete().where(bodies.c.id == body_id))


def exchange_segments(db: Connection, old_id: bytes, holder_id: bytes) -> None:
    """Puts the one segment of an open body in the place of another with the same plaintext.

    The open body is retired with the old segment in it, so that collection finds that one.
    """
    require_open(db, holder_id)
    held = extents.c.body_id == holder_id
    new_id = db.execute(select(extents.c.segment_id).where(held)).scalar_one()
    moved = extents.update().where(extents.c.segment_id == old_id).values(segment_id=new_id)
    if db.execute(moved).rowcount:
        db.execute(extents.update().where(held).values(segment_id=old_id))
        retire(db, holder_id)
    else:
        discard(db, holder_id)


def pin(db: Connection, pin_id: bytes, body_id: bytes, lease_s: float) -> None:
    """Keeps a body from collection while it is read."""
    expires_at = time.time() + lease_s
    db.execute(pins.insert(), {"id": pin_id, "body_id": body_id, "expires_at": expires_at})


def renew_pin(db: Connection, pin_id: bytes, lease_s: float) -> None:
    db.execute(pins.update().where(pins.c.id == pin_id).values(expires_at=time.time() + lease_s))


def unpin(db: Connection, pin_id: bytes) -> None:
    db.execute(pins.delete().where(pins.c.id == pin_id))
