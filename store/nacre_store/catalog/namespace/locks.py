"""Object lock: what a new version gets, how a lock may change, and whether it still holds."""

import time
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection

from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.rules import Lock, ObjectLock
from nacre_store.catalog.admin.clock import Deadline
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import VersionLock
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.schema import moment
from nacre_store.errors import LockedError


def require_enabled(bucket: BucketRecord) -> ObjectLock:
    if bucket.extras.object_lock is None:
        raise InvalidRequestError(
            f"Bucket {bucket.info.name} has no object lock. Turn that on first, with "
            f"`nacre mb {bucket.info.name} --change --object-lock`."
        )
    return bucket.extras.object_lock


def for_new(db: Connection, bucket: BucketRecord, asked: Lock | None) -> VersionLock | None:
    if not (asked or bucket.extras.object_lock):
        return None
    default, asked = require_enabled(bucket), asked or Lock()
    mode, until = asked.mode, asked.until
    if mode is None and default.mode:
        mode, until = default.mode, _end_of(default, datetime.now(UTC))
    deadline = Deadline.of(db, until.timestamp()) if until else None
    lock = VersionLock(mode=mode, until=deadline, legal_hold=asked.legal_hold)
    return None if lock == VersionLock() else lock


def with_retention(
    db: Connection, record: ObjectRecord, asked: Lock, *, bypass: bool
) -> VersionLock:
    """A date can always be put off. Any other change needs a lock that could be bypassed."""
    old = record.extras.lock or VersionLock()
    until = Deadline.of(db, asked.until.timestamp()) if asked.until else None
    if old.until and not old.until.has_passed(db):
        # S3 shows dates to the millisecond, and a client may send back what it was shown.
        if until and asked.mode == old.mode and until.at > old.until.at - 0.001:
            until = until.or_later(old.until)
        else:
            _require_ended(db, record, bypass=bypass)
    return old.model_copy(update={"mode": asked.mode, "until": until})


def stricter(first: VersionLock, second: VersionLock | None) -> VersionLock:
    second = second or VersionLock()
    modes = [it.mode for it in (first, second) if it.mode]
    return VersionLock(
        mode="compliance" if "compliance" in modes else next(iter(modes), None),
        until=first.until.or_later(second.until) if first.until else second.until,
        legal_hold=first.legal_hold or second.legal_hold,
    )


def require_free(db: Connection, record: ObjectRecord, *, bypass: bool = False) -> None:
    if record.extras.lock and record.extras.lock.legal_hold:
        raise LockedError(
            f"{record.name} is under a legal hold. Lift that first, with S3's PutObjectLegalHold."
        )
    _require_ended(db, record, bypass=bypass)


def note(db: Connection, bucket: BucketRecord, lock: VersionLock | None) -> None:
    """A compliance lock is never shortened, so the latest end tells whether any still holds."""
    if lock and lock.until and lock.mode == "compliance":
        now = buckets.again(db, bucket)
        buckets.set_extras(db, now, locked=lock.until.or_later(now.extras.locked))


def in_compliance(db: Connection, bucket: BucketRecord) -> bool:
    return bool(bucket.extras.locked and not bucket.extras.locked.has_passed(db))


def any_in_compliance(db: Connection) -> BucketRecord | None:
    return next((it for it in buckets.with_setting(db, "locked") if in_compliance(db, it)), None)


def _require_ended(db: Connection, record: ObjectRecord, *, bypass: bool) -> None:
    lock = record.extras.lock
    if not (lock and lock.until) or lock.until.has_passed(db):
        return
    if lock.mode == "governance" and bypass:
        return
    advice = "Nobody can end that early."
    if lock.mode == "governance":
        advice = "The administrator can bypass that, as with `nacre rm --bypass-governance`."
    if lock.until.at <= time.time():
        advice = "The clock says that this has passed, but the cluster has not run for so long."
    raise LockedError(
        f"{record.name} is under a {lock.mode} lock until "
        f"{moment(lock.until.at):%Y-%m-%d %H:%M:%S} UTC. {advice}"
    )


def _end_of(default: ObjectLock, now: datetime) -> datetime:
    if default.days:
        return now + timedelta(days=default.days)
    # By way of the month's first day, since that year may have no 29 February.
    first = now.replace(year=now.year + (default.years or 0), day=1)
    return first + timedelta(days=now.day - 1)
