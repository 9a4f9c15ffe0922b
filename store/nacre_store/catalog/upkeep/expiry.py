"""Finds what a lifecycle rule has made due, a window of keys at a time, and removes it."""

import time
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Column, Connection, Table, select

from nacre_core.wire.events import LIFECYCLE
from nacre_core.wire.rules import DAY_S, LifecycleRule
from nacre_store.catalog import schema
from nacre_store.catalog.admin.clock import Deadline
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import (
    buckets,
    history,
    lifecycle,
    locks,
    objects,
    uploads,
    versions,
)
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.listing import PAST
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.schema import KEPT
from nacre_store.errors import LockedError

_WINDOW_ROWS = 5000
_CANDIDATES_MAX = 200


class Scan(NamedTuple):
    """Of one table, for one rule."""

    bucket_id: bytes
    rule: LifecycleRule
    table: Table


def scans(db: Connection) -> list[Scan]:
    return [
        Scan(bucket.id, rule, table)
        for bucket in buckets.with_setting(db, "lifecycle")
        for rule in bucket.extras.lifecycle
        for table in (schema.objects, schema.versions, schema.uploads)
        if rule.enabled and _written_before(rule, table) is not None
    ]


def due(db: Connection, scan: Scan, first: bytes) -> tuple[list[bytes], bytes | None]:
    """The positions that are due in the window from `first`, and where the next window begins."""
    table, bucket = scan.table, _bucket_of(db, scan)
    if bucket is None or (written_before := _written_before(scan.rule, table)) is None:
        return [], None
    place = _place(table)
    start = KEPT * (table is schema.versions) + (scan.rule.prefix or "").encode()
    own = table.c.bucket_id == bucket.id, place >= max(first, start)
    rest = select(place).where(*own, place < start + PAST).order_by(place)
    following = db.scalar(rest.offset(_WINDOW_ROWS).limit(1))
    written = table.c.created_at if table is schema.uploads else table.c.modified_at
    query = select(table).where(
        *own, place < (following or start + PAST), written <= written_before
    )
    found = db.execute(query.order_by(place).limit(_CANDIDATES_MAX)).all()
    if len(found) == _CANDIDATES_MAX:
        following = getattr(found[-1], place.name) + b"\0"
    chosen = (it for it in found if _is_due(db, bucket, scan, rows.checked(db, table, it)))
    return [getattr(row, place.name) for row in chosen], following


def expire(db: Connection, scan: Scan, positions: list[bytes]) -> int:
    """Each is judged again, since it or the rule may have changed."""
    table, bucket, count = scan.table, _bucket_of(db, scan), 0
    for position in positions:
        row = rows.find(db, table, bucket_id=scan.bucket_id, **{_place(table).name: position})
        if not (bucket and row and _is_due(db, bucket, scan, row)):
            continue
        if table is schema.uploads:
            uploads.remove(db, [row.id])
        elif table is schema.objects:
            record = objects.record_of(db, row, bucket.info.name)
            history.delete(db, bucket, record.info.key, record, LIFECYCLE)
        else:
            history.delete_version(db, bucket, versions.record_of(row, bucket.info.name), LIFECYCLE)
        count += 1
    return count


def _bucket_of(db: Connection, scan: Scan) -> BucketRecord | None:
    bucket = buckets.by_id(db, scan.bucket_id)
    is_ruled = bucket and not bucket.info.deleted_at and scan.rule in bucket.extras.lifecycle
    return bucket if is_ruled else None


def _place(table: Table) -> Column[bytes]:
    return table.c.key if table is schema.objects else table.c.place


def _written_before(rule: LifecycleRule, table: Table) -> float | None:
    """What is younger cannot be due. None if nothing in this table can be."""
    is_dated = rule.expire_on is not None and rule.expire_on.timestamp() <= time.time()
    days = [0 if is_dated else rule.expire_days]
    if table is schema.uploads:
        days = [rule.upload_days]
    elif table is schema.versions:
        days += [rule.old_days or (rule.old_kept and 0), 0 if rule.expire_markers else None]
    return max((time.time() - DAY_S * it for it in days if it is not None), default=None)


def _is_due(db: Connection, bucket: BucketRecord, scan: Scan, row: rows.Row) -> bool:
    rule = scan.rule
    if scan.table is schema.uploads:
        at = lifecycle.days_after(row.created_at, rule.upload_days or 0)
        return Deadline(row.touched_at, row.uptime_s).moved_to(at).has_passed(db)
    if scan.table is schema.objects:
        return _has_expired(db, bucket, rule, Stored.of(row, bucket.info.name))
    record = versions.record_of(row, bucket.info.name)
    if not lifecycle.applies(rule, record.stored):
        return False
    if record.is_latest:  # a delete marker
        is_ripe = rule.expire_markers or _has_expired(db, bucket, rule, record.stored)
        own = versions.of_key(db, bucket, KEPT, record.info.key)
        return bool(is_ripe) and len([*islice(own, 2)]) == 1
    return _is_surplus(db, bucket, rule, record)


def _has_expired(db: Connection, bucket: BucketRecord, rule: LifecycleRule, stored: Stored) -> bool:
    at, uptime_s = lifecycle.expires_at(rule, stored), stored.version.uptime_s
    # One from before there were versions has no uptime of its own.
    known = bucket.extras.lifecycle_set
    if uptime_s is not None:
        known = Deadline(stored.info.modified_at.timestamp(), uptime_s)
    return at is not None and known is not None and known.moved_to(at).has_passed(db)


def _is_surplus(
    db: Connection, bucket: BucketRecord, rule: LifecycleRule, record: ObjectRecord
) -> bool:
    version = record.stored.version
    if rule.old_days:
        at = lifecycle.days_after(version.turns[-1], rule.old_days)
        if not Deadline(version.turns[-1], version.turned_uptime_s).moved_to(at).has_passed(db):
            return False
    elif not rule.old_kept:
        return False
    # Delete markers do not count, or deleting a key over and over would push its data out.
    own = (it for it in versions.of_key(db, bucket, KEPT, record.info.key) if it.body_id)
    newer = sum(it.id > record.id for it in islice(own, rule.old_kept or 0))
    try:
        locks.require_free(db, record)
    except LockedError:
        return False
    return newer == (rule.old_kept or 0)
