"""An object's log of pending pages.

A page's bytes become further extents of the object's body, past all that it had. So whatever
keeps, audits or repairs a body does the same for its pages, and what a reader has seen never moves.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, literal, or_, select

from nacre_core.format.page import Page
from nacre_store.catalog.admin import clock
from nacre_store.catalog.schema import logs, pages
from nacre_store.catalog.storage import bodies

RETRY_S_MAX = 3600.0

_PAGES = (
    select(*pages.c[Page._fields])
    .where(pages.c.body_id == bindparam("body"))
    .order_by(pages.c.number)
)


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


def read(db: Connection, body_id: bytes, log: Log) -> list[Page]:
    return [Page(*row) for row in db.execute(_PAGES, {"body": body_id})] if log.page_count else []


def append(
    db: Connection, body_id: bytes, log: Log, added: Sequence[Page], holder_id: bytes
) -> None:
    """Adds pages whose `start` counts in the open body `holder_id`, and takes its extents."""
    bodies.dissolve(db, holder_id, into=body_id, shift=log.end)
    if not added:
        return
    now = time.time()
    counts = {
        "page_count": log.page_count + len(added),
        "page_bytes": log.page_bytes + sum(page.length for page in added),
    }
    if log.page_count:
        db.execute(logs.update().where(logs.c.body_id == body_id), counts)
    else:
        fresh = {"base_bytes": log.base_bytes, "oldest_at": now, "retry_at": 0}
        db.execute(logs.insert(), {"body_id": body_id, **fresh, **counts})
    rows = [
        {"body_id": body_id, "number": number, "created_at": now}
        | page._replace(start=log.end + page.start)._asdict()
        for number, page in enumerate(added, log.page_count)
    ]
    db.execute(pages.insert(), rows)


def carry_over(
    db: Connection, old_id: bytes, patched: Log, now: Log, new_id: bytes, size: int
) -> None:
    """Gives a patched body of `size` bytes the pages that came while it was being made."""
    if now.page_count == patched.page_count:
        return
    later = (pages.c.body_id == old_id) & (pages.c.number >= patched.page_count)
    left = Log(size, now.page_count - patched.page_count, now.page_bytes - patched.page_bytes)
    oldest_at = db.execute(select(func.min(pages.c.created_at)).where(later)).scalar_one()
    times = {"oldest_at": oldest_at, "retry_at": 0}
    db.execute(logs.insert(), {"body_id": new_id, **times, **left._asdict()})
    renumbered = {
        "body_id": literal(new_id),
        "number": pages.c.number - patched.page_count,
        "start": pages.c.start + (size - patched.end),
    }
    db.execute(pages.update().where(later).values(renumbered))
    bodies.copy_extents(db, old_id, range(patched.end, now.end), new_id, size)


def drop(db: Connection, body_id: bytes) -> None:
    db.execute(pages.delete().where(pages.c.body_id == body_id))
    db.execute(logs.delete().where(logs.c.body_id == body_id))


def due(db: Connection, age_s: float, page_bytes: int, page_count: int, limit: int) -> list[bytes]:
    """The bodies whose log has reached any of these marks, oldest first."""
    now = time.time()
    reached = or_(
        logs.c.oldest_at <= now - age_s,
        clock.is_ahead(logs.c.oldest_at),
        logs.c.page_bytes >= page_bytes,
        logs.c.page_count >= page_count,
    )
    may_retry = (logs.c.retry_at <= now) | clock.is_ahead(logs.c.retry_at, RETRY_S_MAX)
    query = select(logs.c.body_id).where(reached, may_retry)
    return list(db.execute(query.order_by(logs.c.oldest_at).limit(limit)).scalars())


def pending(db: Connection, after: bytes, limit: int) -> list[bytes]:
    query = select(logs.c.body_id).where(logs.c.body_id > after).order_by(logs.c.body_id)
    return list(db.execute(query.limit(limit)).scalars())


def postpone(db: Connection, body_id: bytes, wait_s: float) -> None:
    db.execute(logs.update().where(logs.c.body_id == body_id).values(retry_at=time.time() + wait_s))


def backlog(db: Connection) -> Backlog:
    sums = func.count(), func.sum(logs.c.page_count), func.sum(logs.c.page_bytes)
    count, page_count, page_bytes, oldest_at = db.execute(
        select(*sums, func.min(logs.c.oldest_at))
    ).one()
    return Backlog(count, int(page_count or 0), int(page_bytes or 0), oldest_at)


def copy(db: Connection, source_id: bytes, log: Log, body_id: bytes) -> None:
    """Makes an empty body share all of another, with its pages, so that it is patched in turn."""
    bodies.copy_extents(db, source_id, range(log.end), body_id, 0)
    for table in (logs, pages) if log.page_count else ():
        rest = [column for column in table.c if column.name != "body_id"]
        rows = select(literal(body_id), *rest).where(table.c.body_id == source_id)
        db.execute(table.insert().from_select(["body_id", *(it.name for it in rest)], rows))
