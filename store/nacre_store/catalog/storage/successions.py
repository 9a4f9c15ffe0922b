"""Which segments were written anew as which, so that a witness can tell that from a deletion."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.wire.rules import DAY_S
from nacre_store.catalog.admin import grants
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import segments, successions
from nacre_store.catalog.storage import bodies
from nacre_store.catalog.storage.segments import NEEDED

_LIFE_S = 400 * DAY_S
_HEIRS_MAX = 1024


class Succession(NamedTuple):
    old_id: bytes
    new_id: bytes
    size: int


def note(db: Connection, bucket: str, found: Iterable[Succession]) -> None:
    if grants.has_any(db, bucket, following=True):
        sizes, now = Counter[tuple[bytes, bytes]](), time.time()
        for old_id, new_id, size in found:
            sizes[old_id, new_id] += size
        db.execute(successions.delete().where(successions.c.at < now - _LIFE_S))
        for ids, size in sizes.items():
            rows.save(db, successions, Succession(*ids, size)._asdict() | {"at": now})


def of_patch(
    db: Connection, old_id: bytes, new_id: bytes, moved: Iterable[tuple[range, int]]
) -> Iterator[Succession]:
    """`moved` has pieces of the old body, each with its place in the new one."""
    for piece, position in moved:
        for old in bodies.covering(db, old_id, piece):
            own = old.within(piece)
            span = range(start := position + own.start - piece.start, start + own.length)
            for new in bodies.covering(db, new_id, span):
                yield Succession(old.segment_id, new.segment_id, new.within(span).length)


def moved_bytes(db: Connection, segment_id: bytes) -> int:
    sizes = db.scalars(select(successions.c.size).where(successions.c.old_id == segment_id))
    return sum(it for it in sizes if isinstance(it, int) and it > 0)


def heirs(db: Connection, segment_id: bytes) -> list[bytes]:
    """Of its successors, and theirs, those that are not dead."""
    line = select(successions.c.new_id).where(successions.c.old_id == segment_id)
    found = line.cte(recursive=True)
    found = found.union(select(successions.c.new_id).where(successions.c.old_id == found.c.new_id))
    query = select(segments.c.id).where(segments.c.id.in_(select(found.c.new_id)), NEEDED)
    return list(db.scalars(query.limit(_HEIRS_MAX)))
