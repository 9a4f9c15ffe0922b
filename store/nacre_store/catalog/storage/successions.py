"""Which segments were written anew as which, so that a witness can tell that from a deletion."""

import time
from collections.abc import Iterable, Iterator

from sqlalchemy import Connection, select

from nacre_core.wire.rules import DAY_S
from nacre_store.catalog.admin import grants
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import successions
from nacre_store.catalog.storage import bodies

_LIFE_S = 400 * DAY_S
_HEIRS_MAX = 256


def note(db: Connection, bucket: str, pairs: Iterable[tuple[bytes, bytes]]) -> None:
    """Each is an old segment, and a new one."""
    if grants.has_any(db, bucket, following=True):
        db.execute(successions.delete().where(successions.c.at < time.time() - _LIFE_S))
        for old_id, new_id in set(pairs):
            rows.save(db, successions, {"old_id": old_id, "new_id": new_id, "at": time.time()})


def of_patch(
    db: Connection, old_id: bytes, new_id: bytes, moved: Iterable[tuple[range, int]]
) -> Iterator[tuple[bytes, bytes]]:
    """`moved` has pieces of the old body, each with its place in the new one."""
    for piece, position in moved:
        for old in bodies.covering(db, old_id, piece):
            own = old.within(piece)
            start = position + own.start - piece.start
            for new in bodies.covering(db, new_id, range(start, start + own.length)):
                yield old.segment_id, new.segment_id


def heirs(db: Connection, segment_id: bytes) -> set[bytes]:
    """Its successors, and theirs. Some may be dead."""
    found, last = set[bytes](), {segment_id}
    while last and len(found) < _HEIRS_MAX:
        query = select(successions.c.new_id).where(successions.c.old_id.in_(last))
        last = {it for it in db.scalars(query.limit(_HEIRS_MAX)) if isinstance(it, bytes)} - found
        found |= last
    return found
