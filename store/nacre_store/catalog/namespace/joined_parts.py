"""Joining an upload's parts into one body, and where each of them then lies."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, literal, select

from nacre_store.catalog.namespace.extras import DigestTexts
from nacre_store.catalog.namespace.uploads import Part
from nacre_store.catalog.schema import extents, joined_parts

_MOVE = (
    extents.update()
    .where(extents.c.body_id == bindparam("part"))
    .values(body_id=bindparam("whole"), start=extents.c.start + bindparam("shift"))
)


class JoinedPart(NamedTuple):
    number: int
    start: int
    size: int
    digests: DigestTexts

    @property
    def span(self) -> range:
        return range(self.start, self.start + self.size)


_PARTS = select(*joined_parts.c[JoinedPart._fields])


def join(db: Connection, body_id: bytes, parts: Sequence[Part]) -> None:
    """Moves the parts' extents into an empty body. No stored byte moves."""
    placed = list(zip(parts, accumulate((part.size for part in parts), initial=0), strict=False))
    db.execute(_MOVE, [{"part": it.body_id, "whole": body_id, "shift": at} for it, at in placed])
    rows = [
        {"body_id": body_id, **JoinedPart(number, start, part.size, part.digests)._asdict()}
        for number, (part, start) in enumerate(placed, 1)
    ]
    db.execute(joined_parts.insert(), rows)


def page(db: Connection, body_id: bytes, after: int, limit: int) -> list[JoinedPart]:
    query = _PARTS.where(joined_parts.c.body_id == body_id, joined_parts.c.number > after)
    rows = db.execute(query.order_by(joined_parts.c.number).limit(limit))
    return [JoinedPart(*row) for row in rows]


def exactly(db: Connection, body_id: bytes, span: range) -> JoinedPart | None:
    same = (joined_parts.c.start == span.start) & (joined_parts.c.size == len(span))
    row = db.execute(_PARTS.where(joined_parts.c.body_id == body_id, same)).first()
    return None if row is None else JoinedPart(*row)


def copy(db: Connection, source_id: bytes, body_id: bytes) -> None:
    rows = _PARTS.add_columns(literal(body_id)).where(joined_parts.c.body_id == source_id)
    db.execute(joined_parts.insert().from_select([*JoinedPart._fields, "body_id"], rows))
