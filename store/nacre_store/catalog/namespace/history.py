"""Every change to a key. Each makes a new version, or moves one a step towards its end.

A version is *current*, then perhaps *old* under S3's versioning, then in *undo*, and then gone.
All that takes a version out of S3's sight goes through `_drop`, which heeds its lock and its
deposits. Each change is logged here, so that no route can forget to.
"""

import secrets
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import ForbiddenError
from nacre_core.wire.events import NACRE, Action
from nacre_core.wire.rules import Lock
from nacre_store.catalog import schema
from nacre_store.catalog.admin import clock
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine import events, rows
from nacre_store.catalog.namespace import (
    buckets,
    deposits,
    joined_parts,
    locks,
    objects,
    usage,
    versions,
)
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Extras, Version
from nacre_store.catalog.namespace.records import NULL, ObjectRecord, Stored
from nacre_store.catalog.schema import KEPT, UNDO
from nacre_store.catalog.storage import bodies, pages
from nacre_store.catalog.storage.pages import Log
from nacre_store.errors import LockedError

# Raises if the object as it is now, or its absence, forbids a change.
Precondition = Callable[[ObjectInfo | None], None]

# Of a version that keeps coming back, the first and the last so many turns are remembered.
_TURNS_KEPT = 16


class Draft(NamedTuple):
    """A version that is about to become current."""

    stored: Stored
    page_count: int = 0
    lock: Lock | None = None  # else the bucket's default
    origin: str | None = None
    like: Sequence[tuple[float, float]] = ()
    id: str = ""  # that it keeps, if it would be its key's newest
    actor: str = NACRE


def require_vacant(db: Connection, bucket: BucketRecord, key: str) -> None:
    """For a writer that may only add."""
    displaced = objects.find_in(db, bucket, key) or _displaced_null(db, bucket, key)
    if displaced and displaced.body_id:
        raise ForbiddenError(
            f"{bucket.info.name}/{key} exists, and this access key may only add objects. "
            "Choose another name."
        )


def commit(
    db: Connection,
    bucket: BucketRecord,
    draft: Draft,
    body_id: bytes,
    require: Precondition = lambda _old: None,
) -> tuple[Stored, bool]:
    """Makes an open body the current version. Returns that, and whether the key is new."""
    bucket = buckets.again(db, bucket)
    old = objects.find_in(db, bucket, draft.stored.info.key)
    require(old.info if old else None)
    bodies.make_live(db, body_id)
    stored = _numbered(db, bucket, old, draft)
    if old:
        _supersede(db, bucket, old, stored.info.modified_at, old.info.size)
        _close_log(db, old)
    _make_current(db, bucket, old, stored, body_id=body_id, page_count=draft.page_count)
    if draft.origin:
        log(db, draft.actor, "restored", stored, f"from version {draft.origin}")
    else:
        lock = f"Lock: {stored.lock}" if stored.lock else ""
        log(db, draft.actor, "replaced" if old else "stored", stored, lock)
    return objects.with_outlook(stored, bucket.extras), old is None


def revise(db: Connection, old: ObjectRecord, draft: Draft, removed_bytes: int = 0) -> Stored:
    """Makes a version of the same body, to which the draft's pages have just been added."""
    bucket = buckets.get(db, old.info.bucket)
    objects.require_current(db, old, draft.page_count)
    stored = _numbered(db, bucket, old, draft)
    bodies.add_sharer(db, old.body_id)
    # A public ACL moves on, or what an edit removes would stay public.
    past = old._replace(stored=old.stored.with_extras(is_public=False))
    _supersede(
        db, bucket, past if stored.extras.is_public else old, stored.info.modified_at, removed_bytes
    )
    page_count = old.row.page_count + draft.page_count
    _make_current(db, bucket, old, stored, page_count=page_count, broken=old.row.broken)
    log(db, draft.actor, "described" if stored.info.etag == old.info.etag else "edited", stored)
    return objects.with_outlook(stored, bucket.extras)


def annotate(db: Connection, record: ObjectRecord, **changed: object) -> None:
    """Changes a version's tags, lock, digests or deposits, which makes no new one."""
    if record.body_id:
        objects.require_current(db, record)
    table = schema.objects if record.state == "current" else schema.versions
    rows.change(db, table, record.row, **record.stored.with_extras(**changed).extra_columns())


def log(db: Connection, actor: str, action: Action, stored: Stored, detail: str = "") -> None:
    info = stored.info
    events.note(
        db,
        actor,
        action,
        info.bucket,
        info.key,
        version=stored.version.id,
        detail=detail,
        size=info.size,
        sha256=stored.sha256,
    )


def swap_body(db: Connection, old: ObjectRecord, body_id: bytes) -> None:
    """For a patch, whose body has the same bytes."""
    bodies.make_live(db, body_id)
    rows.change(db, schema.objects, old.row, body_id=body_id, page_count=pages.count(db, body_id))
    _close_log(db, old)
    bodies.release(db, old.body_id)


def delete(
    db: Connection, bucket: BucketRecord, key: str, old: ObjectRecord | None, actor: str = NACRE
) -> Stored | None:
    """`old` is the current version, if there is one. Returns the delete marker, if it makes one."""
    now, marker = datetime.now(UTC), None
    if bucket.extras.versioning:
        empty = {"size": 0, "etag": "", "content_type": "", "metadata": {}, "modified_at": now}
        info = ObjectInfo.model_validate({"bucket": bucket.info.name, "key": key, **empty})
        marker = _numbered(db, bucket, old, Draft(Stored(info, Extras())), is_marker=True)
    if old:
        _take_out(db, old)
        _supersede(db, bucket, old, now, old.info.size)
        log(db, actor, "deleted", old.stored)
    if marker:
        versions.add(db, KEPT, ObjectRecord(bucket.id, b"", marker, Log(0), None), 0)
    return marker


def delete_version(
    db: Connection, bucket: BucketRecord, record: ObjectRecord, actor: str, *, bypass: bool = False
) -> None:
    """If it was the latest, the one before it takes its place."""
    if record.is_held:
        raise LockedError(
            f"{record.name} is kept by a deposit, until the administrator accepts the change or "
            "ends the deposit. See `nacre deposit --help`."
        )
    if record.state == "undo":
        log(db, actor, "undo-ended", record.stored)
        return forget(db, record.row)
    locks.require_free(db, record, bypass=bypass)  # before any change
    key, now = record.info.key, time.time()
    if record.state == "current":
        _take_out(db, record)
        _drop(db, bucket, _turned(db, record, now), record.info.size, bypass=bypass)
    else:
        _drop_old(db, bucket, record, bypass=bypass)
    earlier = versions.newest(db, bucket, key)
    action: Action = "deleted" if record.state == "current" else "version-deleted"
    if earlier and earlier.id < record.id and not objects.find_in(db, bucket, key):
        action = "reverted" if earlier.body_id else action
        key_since = record.stored.key_since if record.body_id else now
        _promote(db, bucket, _turned(db, earlier, now, key_since=key_since))
    log(db, actor, action, record.stored, "by its id" if record.body_id else "a delete marker")
    return None


def restore(db: Connection, bucket: BucketRecord, record: ObjectRecord, actor: str) -> None:
    """As a new version with today's date, or caches and copies would take it for unchanged."""
    info = record.require_whole().info.model_copy(update={"modified_at": datetime.now(UTC)})
    origin = record.stored.version.origin or record.id
    turns = [record.info.modified_at.timestamp(), *record.stored.version.turns]
    like = [*record.stored.version.like, *zip(turns[::2], turns[1::2], strict=False)]
    draft = Draft(
        Stored(info, record.extras).with_extras(is_public=False),  # nothing is public unasked
        record.log.page_count,
        origin=origin,
        like=like[-_TURNS_KEPT:],
        actor=actor,
    )
    commit(db, bucket, draft, clone(db, record))


def forget(db: Connection, row: rows.Row) -> None:
    """Ends undo for one version."""
    if row.dropped_at is None or row.uptime_s is None:
        rows.refuse(db, schema.versions)
    versions.remove(db, row)
    bodies.release(db, row.body_id)


def let_go(db: Connection, bucket: BucketRecord, record: ObjectRecord) -> None:
    """Moves a version that a deposit has kept into undo, unless another deposit keeps it."""
    _drop_old(db, bucket, record, bypass=True)  # its lock was heeded when it was dropped


def clone(
    db: Connection,
    record: ObjectRecord,
    body_id: bytes | None = None,
    source: Connection | None = None,
) -> bytes:
    """Fills an open body, or a new one, with a version's extents and pages. No stored byte moves.

    With `source`, that version is in another catalog.
    """
    if body_id is None:
        bodies.begin(db, body_id := new_id(), 0)
    objects.require_current(source or db, record)
    pages.copy(db, record.body_id, record.log, body_id, source)
    joined_parts.copy(db, record.body_id, record.extras.part_count, body_id, source)
    if bodies.is_ragged(source or db, record.body_id):
        bodies.set_ragged(db, body_id, True)
    return body_id


def _numbered(
    db: Connection,
    bucket: BucketRecord,
    old: ObjectRecord | None,
    draft: Draft,
    *,
    is_marker: bool = False,
) -> Stored:
    """Gives it an id above all that S3 sees of its key, and clears its way."""
    info = draft.stored.info
    last = old or versions.newest(db, bucket, info.key)
    serial = int(info.modified_at.timestamp() * 1e6)
    serial = max(serial, int(last.id[:16], 16) + 1) if last else serial
    is_kept = draft.id > (last.id if last else "")
    version = Version(
        id=draft.id if is_kept else f"{serial:016x}{secrets.token_hex(4)}",
        is_numbered=bucket.extras.versioning == "enabled",
        uptime_s=round(clock.uptime_s(db), 1),
        key_since=old.stored.key_since if old and not is_marker else None,
        origin=draft.origin,
        like=list(draft.like),
    )
    if null := _displaced_null(db, bucket, info.key):
        _drop_old(db, bucket, null)
    if last and not old and last != null:  # a delete marker
        ended = _turned(db, last, info.modified_at.timestamp())
        rows.change(db, schema.versions, last.row, extras=ended.extras.dump())
    lock = None if is_marker else locks.for_new(db, bucket, draft.lock)
    locks.note(db, bucket, lock)
    info = info.model_copy(update={"version": version.id if version.is_numbered else None})
    return Stored(info, draft.stored.extras).with_extras(version=version, lock=lock, deposits=[])


def _displaced_null(db: Connection, bucket: BucketRecord, key: str) -> ObjectRecord | None:
    is_suspended = bucket.extras.versioning == "suspended"
    return versions.find(db, bucket, KEPT, key, NULL) if is_suspended else None


def _turned(db: Connection, record: ObjectRecord, at: float, **changed: object) -> ObjectRecord:
    """It stops being current, or becomes so again."""
    turns = [*record.stored.version.turns, at]
    if len(turns) > 2 * _TURNS_KEPT + 2:
        del turns[_TURNS_KEPT : _TURNS_KEPT + 2]
    changed |= {"turns": turns, "turned_uptime_s": round(clock.uptime_s(db), 1)}
    version = record.stored.version.model_copy(update=changed)
    return record._replace(stored=record.stored.with_extras(version=version))


def _supersede(
    db: Connection, bucket: BucketRecord, old: ObjectRecord, at: datetime, own_bytes: int
) -> None:
    old = _turned(db, old, at.timestamp())
    if old.info.version or bucket.extras.versioning == "enabled":
        bodies.require_live(db, old.body_id)
        versions.add(db, KEPT, old, own_bytes)
    else:
        _drop(db, bucket, old, own_bytes)


def _drop_old(
    db: Connection, bucket: BucketRecord, record: ObjectRecord, *, bypass: bool = False
) -> None:
    versions.remove(db, record.row)
    _drop(db, bucket, record, record.row.own_bytes, bypass=bypass)


def _drop(
    db: Connection,
    bucket: BucketRecord,
    record: ObjectRecord,
    own_bytes: int,
    *,
    bypass: bool = False,
) -> None:
    """What is known to be lost skips undo, or uploading it again would not end the alarm."""
    locks.require_free(db, record, bypass=bypass)
    if not record.body_id:  # a delete marker leaves nothing to restore
        return
    if deposits.keeping(db, record):
        bodies.require_live(db, record.body_id)
        versions.add(db, UNDO, record, own_bytes, is_held=True)
    elif bucket.extras.undo_s and not (record.row.broken or usage.is_lost(db, record)):
        bodies.require_live(db, record.body_id)
        versions.add(db, UNDO, record, own_bytes)
    else:
        bodies.release(db, record.body_id)


def _take_out(db: Connection, old: ObjectRecord) -> None:
    rows.remove(db, schema.objects, [old.row])
    _close_log(db, old)
    buckets.count_in(db, old.bucket_id, -1, -old.info.size)


def _close_log(db: Connection, old: ObjectRecord) -> None:
    if not old.row.broken and pages.count(db, old.body_id) != old.row.page_count:
        rows.refuse(db, schema.objects)  # it is stale
    if old.row.page_count or old.row.broken:
        pages.close(db, old.body_id)


def _promote(db: Connection, bucket: BucketRecord, record: ObjectRecord) -> None:
    """It gets a body of its own, since later versions may have added pages to the old one."""
    if not record.body_id:
        rows.change(db, schema.versions, record.row, extras=record.extras.dump())
        return
    body_id = record.body_id
    if not record.row.broken:
        bodies.make_live(db, body_id := clone(db, record))
        bodies.release(db, record.body_id)
    versions.remove(db, record.row)
    own = {"body_id": body_id, "page_count": record.log.page_count, "broken": record.row.broken}
    _make_current(db, bucket, None, record.stored, **own)


def _make_current(
    db: Connection, bucket: BucketRecord, old: ObjectRecord | None, stored: Stored, **own: object
) -> None:
    values = {"broken": None} | stored.columns() | own
    if old is None:
        rows.add(db, schema.objects, bucket_id=bucket.id, key=stored.info.key.encode(), **values)
    else:
        rows.change(db, schema.objects, old.row, **values)
    growth = stored.info.size - (old.info.size if old else 0)
    buckets.count_in(db, bucket.id, int(old is None), growth)
