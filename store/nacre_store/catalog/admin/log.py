"""Reading the log, and letting its oldest events go."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from nacre_core.wire.events import EPOCH, MICROSECOND, Action, Event, EventPage, LogHead
from nacre_core.wire.names import as_folder
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import outbox, rows
from nacre_store.catalog.engine.events import Ends, ends_in
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.schema import access_keys, event_head, events

_WINDOW_ROWS = 50_000
_STEP_ROWS = 1000
_OF_CONTENT: tuple[Action, ...] = (
    "stored", "replaced", "edited", "deleted", "reverted", "restored",
)  # fmt: skip


class Filter(NamedTuple):
    bucket: str | None = None
    path: str = ""  # a key, or a folder
    since: float | None = None


def head(db: Connection) -> LogHead | None:
    """None if its row fails, which must not keep a report from being filed."""
    found = db.execute(select(event_head)).all()
    if found and not rows.sound(db, event_head, found):
        return None
    return _head(ends_in(found[0] if found else None))


def page(db: Connection, wanted: Filter, after: int, limit: int) -> EventPage:
    ends, own = ends_in(rows.find(db, event_head, id=1)), events.c
    after = max(after, ends.first - 1)
    last = min(after + _WINDOW_ROWS, ends.last)
    query = select(events).where(own.number > after, own.number <= last, *_conditions(wanted))
    found = db.execute(query.order_by(own.number).limit(limit)).all()
    last = found[-1].number if len(found) == limit else last
    present = select(func.count()).where(own.number > after, own.number <= last)
    sound = rows.sound(db, events, found)
    return EventPage(
        events=_events(db, sound),
        missing=max(last - after, 0) - db.execute(present).scalar_one() + len(found) - len(sound),
        head=_head(ends),
        next=str(last) if last < ends.last else None,
    )


def last_change(db: Connection, bucket: str, key: str) -> Event | None:
    """Of that key's content."""
    own = events.c
    query = select(events).where(own.bucket == bucket, own.key == key.encode())
    query = query.where(own.action.in_(_OF_CONTENT)).order_by(own.number.desc()).limit(1)
    return next(iter(_events(db, rows.sound(db, events, db.execute(query)))), None)


def repairs(
    db: Connection, bucket: str, keys: KeyRange, since: float, limit: int
) -> tuple[int, list[Event]]:
    """How many there were, and the last few."""
    own = events.c
    among = own.bucket == bucket, keys.holds(own.key), own.action == "repaired"
    count = db.execute(select(func.count()).where(*among, own.at >= int(since * 1e6))).scalar_one()
    found = db.execute(
        select(events).where(*among).order_by(own.number.desc()).limit(min(count, limit))
    )
    return count, _events(db, [rows.checked(db, events, row) for row in found])


def touched(db: Connection, after: int, last: int) -> list[tuple[str, bytes]]:
    """The buckets and keys whose content these events have changed."""
    own = events.c
    query = select(own.bucket, own.key).where(own.number > after, own.number <= last)
    return [(it.bucket, it.key) for it in db.execute(query.where(own.action.in_(_OF_CONTENT)))]


def expired(db: Connection, life_s: float) -> list[rows.Row]:
    """The oldest few, so that what stays has no gap."""
    before, uptime_s = (time.time() - life_s) * 1e6, clock.uptime_s(db) - life_s
    found = list[rows.Row]()
    for limit in (1, _STEP_ROWS):  # most looks find nothing
        found = []
        for row in db.execute(select(events).order_by(events.c.number).limit(limit)).all():
            if not rows.sound(db, events, [row]) or row.at >= before or row.uptime_s > uptime_s:
                return found
            found.append(row)
    return found


def expire(db: Connection, life_s: float) -> None:
    if gone := expired(db, life_s):
        rows.remove(db, events, gone)
        rows.change(db, event_head, rows.get(db, event_head, id=1), first=gone[-1].number + 1)


def lag(db: Connection) -> int | None:
    """The number that its head should have, if it is behind that. Writes then fail."""
    newest = db.execute(select(events).order_by(events.c.number.desc()).limit(1))
    known = [row.number for row in rows.sound(db, events, newest)]
    reached = max([(outbox.find_head(db) or Head()).events, *known])
    return reached if (own := head(db)) and own.number < reached else None


def catch_up(db: Connection) -> None:
    """For when the journal cannot mend its head. What is missing then shows as a gap."""
    if last := lag(db):
        found = _events(db, rows.matching(db, events, number=last))
        digest = bytes.fromhex(found[0].digest) if found else None
        first = ends_in(rows.find(db, event_head, id=1)).first
        rows.save(db, event_head, {"id": 1, "first": first, "last": last, "digest": digest})


def _head(ends: Ends) -> LogHead:
    return LogHead(number=ends.last, digest=ends.digest.hex() if ends.digest else None)


def _conditions(wanted: Filter) -> list[ColumnElement[bool]]:
    own, found = events.c, []
    if wanted.bucket:
        # An expression, so that the window is read by number, and not by the index of names.
        found.append(own.bucket + "" == wanted.bucket)
    if wanted.path:
        below = KeyRange.below(as_folder(wanted.path)).holds(own.key)
        found.append((own.key == wanted.path.encode()) | below)
    if wanted.since is not None:
        found.append(own.at >= int(wanted.since * 1e6))
    return found


def _events(db: Connection, found: Iterable[rows.Row]) -> list[Event]:
    found = list(found)
    keys = db.execute(select(access_keys).where(access_keys.c.id.in_({it.actor for it in found})))
    labels = {row.id: row.label for row in rows.sound(db, access_keys, keys)}
    return [
        Event(
            number=row.number,
            at=EPOCH + row.at * MICROSECOND,
            actor=row.actor,
            actor_label=labels.get(row.actor, ""),
            action=row.action,
            bucket=row.bucket,
            key=None if row.key is None else row.key.decode(),
            version=row.version,
            size=row.size,
            sha256=row.sha256 and row.sha256.hex(),
            detail=row.detail,
            previous=row.previous and row.previous.hex(),
        )
        for row in found
    ]
