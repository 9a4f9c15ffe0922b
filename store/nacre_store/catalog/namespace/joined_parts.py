"""Joining an upload's parts into one body, and where each of them then lies."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace.extras import DigestTexts
from nacre_store.catalog.namespace.uploads import Part
from nacre_store.catalog.schema import joined_parts
from nacre_store.catalog.storage import bodies


class JoinedPart(NamedTuple):
    number: int
    start: int
    size: int
    digests: DigestTexts

    @property
    def span(self) -> range:
        return range(self.start, self.start + self.size)


def join(db: Connection, body_id: bytes, parts: Sequence[Part]) -> None:
    """Moves the parts' extents into an empty body. No stored byte moves."""
    start = 0
    for number, part in enumerate(parts, 1):
        bodies.move_extents(db, part.body_id, part.size, into=body_id, shift=start)
        joined = JoinedPart(number, start, part.size, part.digests)
        rows.add(db, joined_parts, body_id=body_id, **joined._asdict())
        start += part.size


def page(db: Connection, body_id: bytes, numbers: range) -> list[JoinedPart]:
    """The body must have them all."""
    if not numbers:
        return []
    among = joined_parts.c.number >= numbers.start, joined_parts.c.number < numbers.stop
    found = rows.where(db, joined_parts, joined_parts.c.body_id == body_id, *among)
    if len({row.number for row in found if row.body_id == body_id} & {*numbers}) != len(numbers):
        rows.refuse(db, joined_parts)
    return sorted(map(_part, found))


def exactly(db: Connection, body_id: bytes, span: range) -> JoinedPart | None:
    row = rows.find(db, joined_parts, body_id=body_id, start=span.start, size=len(span))
    return None if row is None else _part(row)


def copy(
    db: Connection, old_id: bytes, count: int, body_id: bytes, source: Connection | None = None
) -> None:
    for part in page(source or db, old_id, range(1, count + 1)):
        rows.add(db, joined_parts, body_id=body_id, **part._asdict())


def _part(row: rows.Row) -> JoinedPart:
    return JoinedPart(row.number, row.start, row.size, row.digests)
