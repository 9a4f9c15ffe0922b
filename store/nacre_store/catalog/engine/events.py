"""Writing the log. An event is part of the transaction that it tells of, and so of its entry."""

import time
from typing import NamedTuple

from pydantic import BaseModel
from sqlalchemy import Connection, bindparam, select

from nacre_core.wire.events import HASHED, Action, digest_of
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.schema import event_head, events

_DETAIL_MAX = 4000
_TAKEN = Prepared(
    select(events.c.number).where(events.c.number.between(bindparam("first"), bindparam("last")))
)


class Ends(NamedTuple):
    first: int = 1
    last: int = 0
    digest: bytes | None = None  # of the last


def note(
    db: Connection,
    actor: str,
    action: Action,
    bucket: str | None = None,
    key: str | None = None,
    *,
    version: str | None = None,
    size: int | None = None,
    sha256: str | None = None,
    detail: str = "",
) -> None:
    subject = {"bucket": bucket, "key": key, "version": version, "size": size, "sha256": sha256}
    ledger.of(db).events.append({"actor": actor, "action": action, **subject, "detail": detail})


def detail_of(request: BaseModel | None) -> str:
    """What it sets, as JSON. A thousand lifecycle rules are cut short."""
    text = request.model_dump_json(exclude_defaults=True) if request else "{}"
    return "" if text == "{}" else text[:_DETAIL_MAX]


def ends_in(row: rows.Row | None) -> Ends:
    return Ends(row.first, row.last, row.digest) if row else Ends()


def append(db: Connection, reached: int) -> None:
    """Once for a commit, so that the changes which share it also share the work on the head.

    The log is known to have `reached` that number.
    """
    noted, head = ledger.of(db).events, rows.find(db, event_head, id=1)
    first, last, digest = ends_in(head)
    # A head that is stale or gone would number events anew.
    if last < reached or _TAKEN.first(
        db, first=last + 1, last=last + len(noted) if head else 2**62
    ):
        rows.refuse(db, event_head)
    at, uptime_s, added = int(time.time() * 1e6), clock.uptime_s(db), []
    for event in noted:
        last += 1
        event |= {"number": last, "at": at, "previous": digest and digest.hex()}
        stored = {
            "key": None if event["key"] is None else event["key"].encode(),
            "sha256": event["sha256"] and bytes.fromhex(event["sha256"]),
            "previous": digest,
            "uptime_s": uptime_s,
        }
        added.append(event | stored)
        digest = bytes.fromhex(digest_of([event[name] for name in HASHED]))
    rows.add_all(db, events, added)
    noted.clear()
    ledger.of(db).last_event = last
    if head:
        rows.change(db, event_head, head, last=last, digest=digest)
    else:
        rows.add(db, event_head, id=1, first=first, last=last, digest=digest)
