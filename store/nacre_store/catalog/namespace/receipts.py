"""Receipts: replies that are kept for retries, of completions and of edits with a key."""

import hashlib
import time
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.wire.edits import RECEIPT_LIFE_S
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.schema import receipts

_STEP_ROWS = 5000


class Receipt(NamedTuple):
    fingerprint: bytes  # of the request, so that a key which is used for another edit is noticed
    reply: str  # JSON


def id_of(bucket: BucketRecord, name: bytes) -> bytes:
    """A later namesake of the bucket has other ids."""
    count = bucket.extras.namesakes
    return hashlib.sha256(bucket.id + (b"\xff%d\xff" % count if count else b"") + name).digest()


def find(db: Connection, receipt_id: bytes) -> Receipt | None:
    row = rows.find(db, receipts, id=receipt_id)
    if row is None:
        return None
    return Receipt(row.fingerprint, row.reply)


def save(db: Connection, receipt_id: bytes, receipt: Receipt) -> None:
    times = {"expires_at": time.time() + RECEIPT_LIFE_S, "uptime_s": clock.uptime_s(db)}
    rows.save(db, receipts, {"id": receipt_id, **times, **receipt._asdict()})


def expired(db: Connection) -> list[bytes]:
    query = select(receipts.c.id).where(
        receipts.c.expires_at < time.time(), clock.has_run_for(RECEIPT_LIFE_S, receipts.c.uptime_s)
    )
    return list(db.execute(query.limit(_STEP_ROWS)).scalars())


def forget(db: Connection, receipt_ids: list[bytes]) -> None:
    rows.remove(db, receipts, rows.where(db, receipts, receipts.c.id.in_(receipt_ids)))
