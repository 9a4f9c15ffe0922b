"""Ending undo: when its period is over, on an explicit `gc`, or to make room."""

import time

from sqlalchemy import Connection, select

from nacre_store.catalog.admin import clock, cluster
from nacre_store.catalog.admin.clock import Deadline
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets, history
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.schema import versions

STEP_ROWS = 250

_BY_AGE = (
    select(versions)
    .where(versions.c.dropped_at.is_not(None), versions.c.uptime_s.is_not(None))
    .order_by(versions.c.uptime_s, versions.c.dropped_at)
)


def overdue(db: Connection) -> list[bytes]:
    """The buckets in which `expire` has work."""
    found = buckets.with_undo(db)
    return [it.id for it in found if _expired(db, it, 1) or _may_be_forgotten(db, it)]


def expire(db: Connection, bucket_id: bytes) -> bool:
    """Whether there may be more."""
    if (bucket := buckets.by_id(db, bucket_id)) is None:
        return False
    for row in (found := _expired(db, bucket, STEP_ROWS)):
        history.forget(db, row)
    if _may_be_forgotten(db, bucket):
        buckets.forget(db, bucket, cluster.get(db).default_profile)
    return bool(found)


def end_oldest(db: Connection, count: int, enough_bytes: float, above: int | None = None) -> int:
    """How many versions have gone. With `above`, only those of more bytes go."""
    ended = size = 0
    query = _BY_AGE if above is None else _BY_AGE.where(versions.c.base_bytes > above)
    for row in db.execute(query.limit(min(count, STEP_ROWS))).all():
        history.forget(db, rows.checked(db, versions, row))
        ended, size = ended + 1, size + row.own_bytes
        if size >= enough_bytes:
            break
    return ended


def forget_deleted_buckets(db: Connection) -> None:
    """Those of which undo has nothing else left."""
    for bucket in (it for it in buckets.with_undo(db) if it.info.deleted_at):
        buckets.forget(db, bucket, cluster.get(db).default_profile)


def _expired(db: Connection, bucket: BucketRecord, limit: int) -> list[rows.Row]:
    period_s, own = bucket.extras.undo_s, versions.c
    query = _BY_AGE.where(
        own.bucket_id == bucket.id,
        own.uptime_s <= clock.uptime_s(db) - period_s,
        own.dropped_at <= time.time() - period_s,
    )
    return [rows.checked(db, versions, row) for row in db.execute(query.limit(limit))]


def _may_be_forgotten(db: Connection, bucket: BucketRecord) -> bool:
    at, uptime_s = bucket.info.deleted_at, bucket.extras.deleted_uptime_s
    if at is None or uptime_s is None or bucket.info.undo_count:
        return False
    deleted = Deadline(at.timestamp(), uptime_s)
    return deleted.moved_to(deleted.at + bucket.extras.undo_s).has_passed(db)
