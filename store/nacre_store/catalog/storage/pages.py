"""An object's log of pending pages.

A page's bytes become further extents of the object's body, past all that it had. So whatever
keeps, audits or repairs a body does the same for its pages, and what a reader has seen never moves.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, func, or_, select

from nacre_core.format.page import Page
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import logs, pages
from nacre_store.catalog.storage import bodies

RETRY_S_MAX = 3600.0

_PENDING_COUNT = logs.c.page_count - func.coalesce(logs.c.settled_count, 0)
_PENDING_BYTES = logs.c.page_bytes - func.coalesce(logs.c.settled_bytes, 0)
_IS_PENDING = _PENDING_COUNT > 0


class Log(NamedTuple):
    base_bytes: int  # the object's size before its first page
    page_count: int = 0
    page_bytes: int = 0

    @property
    def end(self) -> int:
        """Where in the body the next page's bytes go."""
        return self.base_bytes + self.page_bytes


class Backlog(NamedTuple):
    object_count: int
    page_count: int
    page_bytes: int
    oldest_at: float | None


def log_of(db: Connection, body_id: bytes, size: int, page_count: int) -> Log:
    """`size` and `page_count` are what its object's row says."""
    if not page_count:
        return Log(size)
    row = rows.get(db, logs, body_id=body_id)
    if row.page_count != page_count:
        rows.refuse(db, logs)
    return Log(row.base_bytes, row.page_count, row.page_bytes)


def count(db: Connection, body_id: bytes) -> int:
    row = rows.find(db, logs, body_id=body_id)
    return row.page_count if row else 0


def read(db: Connection, body_id: bytes, log: Log) -> list[Page]:
    return [Page(it.offset, it.removed, it.start, it.length) for it in _rows(db, body_id, log)]


def pending_count(db: Connection, body_id: bytes) -> int:
    row = rows.find(db, logs, body_id=body_id)
    return row.page_count - (row.settled_count or 0) if row else 0


def settle(db: Connection, body_id: bytes, log: Log) -> None:
    """The pages of `log` stay where they are, and no longer count as pending."""
    row = rows.get(db, logs, body_id=body_id)
    rows.change(db, logs, row, settled_count=log.page_count, settled_bytes=log.page_bytes)


def append(
    db: Connection, body_id: bytes, log: Log, added: Sequence[Page], holder_id: bytes
) -> None:
    """Adds pages whose `start` counts in the open body `holder_id`, and takes its extents."""
    size, now = sum(page.length for page in added), time.time()
    bodies.dissolve(db, holder_id, size, into=body_id, shift=log.end)
    if not added:
        return
    longer = Log(log.base_bytes, log.page_count + len(added), log.page_bytes + size)._asdict()
    if log.page_count:
        row = rows.get(db, logs, body_id=body_id)
        oldest_at = now if row.settled_count == row.page_count else row.oldest_at
        rows.change(db, logs, row, **longer, oldest_at=oldest_at)
    elif count(db, body_id):  # the object's row is stale
        rows.refuse(db, logs)
    else:
        rows.add(db, logs, body_id=body_id, oldest_at=now, **longer)
    for number, page in enumerate(added, log.page_count):
        placed = page._replace(start=log.end + page.start)._asdict()
        rows.add(db, pages, body_id=body_id, number=number, created_at=now, **placed)


def carry_over(
    db: Connection, old_id: bytes, patched: Log, now: Log, new_id: bytes, size: int
) -> None:
    """Gives a patched body of `size` bytes the pages that came while it was being made."""
    left = Log(size, now.page_count - patched.page_count, now.page_bytes - patched.page_bytes)
    _enter(db, new_id, left, _rows(db, old_id, now)[patched.page_count :], size - patched.end)
    bodies.copy_extents(db, old_id, range(patched.end, now.end), new_id, size)


def close(db: Connection, body_id: bytes) -> None:
    """For a body that is no longer current, and so is neither edited nor patched again."""
    rows.remove(db, logs, rows.matching(db, logs, body_id=body_id))


def due(db: Connection, age_s: float, page_bytes: int, page_count: int, limit: int) -> list[bytes]:
    """The bodies whose log has reached any of these marks, oldest first."""
    now = time.time()
    reached = or_(
        logs.c.oldest_at <= now - age_s,
        clock.is_ahead(logs.c.oldest_at),
        page_bytes <= _PENDING_BYTES,
        logs.c.page_count >= page_count,
    )
    may_retry = (logs.c.retry_at <= now) | clock.is_ahead(logs.c.retry_at, RETRY_S_MAX)
    query = select(logs.c.body_id).where(_IS_PENDING, reached, may_retry)
    return list(db.execute(query.order_by(logs.c.oldest_at).limit(limit)).scalars())


def pending(db: Connection, after: bytes, limit: int) -> list[bytes]:
    query = (
        select(logs.c.body_id).where(_IS_PENDING, logs.c.body_id > after).order_by(logs.c.body_id)
    )
    return list(db.execute(query.limit(limit)).scalars())


def postpone(db: Connection, body_id: bytes, wait_s: float) -> None:
    db.execute(logs.update().where(logs.c.body_id == body_id).values(retry_at=time.time() + wait_s))


def backlog(db: Connection) -> Backlog:
    sums = func.count(), func.sum(_PENDING_COUNT), func.sum(_PENDING_BYTES)
    count, page_count, page_bytes, oldest_at = db.execute(
        select(*sums, func.min(logs.c.oldest_at)).where(_IS_PENDING)
    ).one()
    return Backlog(count, int(page_count or 0), int(page_bytes or 0), oldest_at)


def copy(
    db: Connection, source_id: bytes, log: Log, body_id: bytes, source: Connection | None = None
) -> None:
    """Makes an empty body share all of another, with its pages, so that it is patched in turn.

    With `source`, that body is in another catalog.
    """
    bodies.add_extents(db, body_id, bodies.covering(source or db, source_id, range(log.end)))
    _enter(db, body_id, log, _rows(source or db, source_id, log), 0)


def _rows(db: Connection, body_id: bytes, log: Log) -> list[rows.Row]:
    """An old version has only the first of its body's pages."""
    found = rows.matching(db, pages, body_id=body_id)[: log.page_count] if log.page_count else []
    if [row.number for row in found] != list(range(log.page_count)):
        rows.refuse(db, pages)
    return found


def _enter(db: Connection, body_id: bytes, log: Log, copied: list[rows.Row], shift: int) -> None:
    if copied:
        oldest_at = min(row.created_at for row in copied)
        rows.add(db, logs, body_id=body_id, oldest_at=oldest_at, **log._asdict())
    for number, row in enumerate(copied):
        placed = {"body_id": body_id, "number": number, "start": row.start + shift}
        rows.add(db, pages, **row._asdict() | placed)
