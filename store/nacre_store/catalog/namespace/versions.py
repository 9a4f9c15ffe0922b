"""The rows of old versions and delete markers.

A row's place is its shelf, its key, and its id inverted. So each shelf lists by key and then newest
first, and neither is in the way of the other, or of the current objects.
"""

import time
from collections.abc import Iterator

from sqlalchemy import Connection, Integer, bindparam, select

from nacre_core.wire.versions import VersionState
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.records import NULL, ObjectRecord, Stored
from nacre_store.catalog.schema import KEPT, UNDO, versions
from nacre_store.catalog.storage.pages import Log

_INVERTED = bytes(range(255, -1, -1))
_ROWS_MAX = 512
_BETWEEN = Prepared(
    select(versions)
    .where(versions.c.bucket_id == bindparam("bucket"))
    .where(versions.c.place >= bindparam("first"), versions.c.place < bindparam("before"))
    .order_by(versions.c.place)
    .limit(bindparam("limit", type_=Integer))
)


def position(key: str, version_id: str) -> bytes:
    return key.encode() + b"\0" + bytes.fromhex(version_id).translate(_INVERTED)


def record_of(row: rows.Row, bucket: str) -> ObjectRecord:
    log, stored = Log(row.base_bytes, row.page_count, row.page_bytes), Stored.of(row, bucket)
    state: VersionState = "old" if row.dropped_at is None else "undo"
    return ObjectRecord(row.bucket_id, row.body_id or b"", stored, log, row, state)


def find(
    db: Connection, bucket: BucketRecord, shelf: bytes, key: str, version_id: str
) -> ObjectRecord | None:
    if version_id != NULL:
        row = rows.find(db, versions, bucket_id=bucket.id, place=shelf + position(key, version_id))
    elif shelf == KEPT:
        row = rows.find(db, versions, bucket_id=bucket.id, null_of=key.encode())
    else:
        return None
    return None if row is None else record_of(row, bucket.info.name)


def between(
    db: Connection, bucket: BucketRecord, shelf: bytes, first: bytes, before: bytes
) -> Iterator[ObjectRecord]:
    """By position. It reads more at a time as it goes on, so that a short look is cheap."""
    first, before, limit = shelf + first, shelf + before, 1
    while True:
        found = _BETWEEN.rows(db, bucket=bucket.id, first=first, before=before, limit=limit)
        for row in found:
            is_asked = rows.checked(db, versions, row).bucket_id == bucket.id
            if not (is_asked and first <= row.place < before):
                rows.refuse(db, versions)
            yield record_of(row, bucket.info.name)
        if len(found) < limit:
            return
        first, limit = found[-1].place + b"\0", min(4 * limit, _ROWS_MAX)


def of_key(db: Connection, bucket: BucketRecord, shelf: bytes, key: str) -> Iterator[ObjectRecord]:
    """Newest first."""
    return between(db, bucket, shelf, key.encode() + b"\0", key.encode() + b"\1")


def newest(db: Connection, bucket: BucketRecord, key: str) -> ObjectRecord | None:
    """Of those that S3 sees."""
    return next(of_key(db, bucket, KEPT, key), None) if bucket.extras.versioning else None


def has_any(db: Connection, bucket: BucketRecord, key: str) -> bool:
    return any(next(of_key(db, bucket, shelf, key), None) for shelf in (KEPT, UNDO))


def add(
    db: Connection, shelf: bytes, record: ObjectRecord, own_bytes: int, *, is_held: bool = False
) -> None:
    """The row takes over one of its body's users."""
    key, is_undo = record.info.key, shelf == UNDO
    is_aging = is_undo and not is_held
    named = {"bucket_id": record.bucket_id, "place": shelf + position(key, record.id)}
    if rows.find(db, versions, **named):  # so the row that it came from is stale
        rows.refuse(db, versions)
    rows.add(
        db,
        versions,
        **named,
        **record.stored.columns(),
        **record.log._asdict(),
        key=key.encode(),
        body_id=record.body_id or None,
        broken=record.row and record.row.broken,
        own_bytes=own_bytes,
        null_of=None if is_undo or record.info.version else key.encode(),
        dropped_at=time.time() if is_undo else None,
        uptime_s=clock.uptime_s(db) if is_aging else None,
    )
    buckets.count_past(db, record.bucket_id, not is_undo, is_aging, own_bytes * is_aging, is_held)


def remove(db: Connection, row: rows.Row) -> None:
    """The caller sees to its body."""
    rows.remove(db, versions, [row])
    kept, undo = row.dropped_at is None, row.uptime_s is not None
    buckets.count_past(db, row.bucket_id, -kept, -undo, -undo * row.own_bytes, kept + undo - 1)
