"""Putting keys back as they were at some time, a few hundred in a step."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.errors import ConflictError, ObjectNotFoundError
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.versions import RestoreAction, Restored, RestoreRequest
from nacre_core.wire.words import period
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets, history, objects, version_listing
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.listing import Query
from nacre_store.catalog.namespace.records import ObjectRecord

_KEYS_PER_STEP = 250


class Plan(NamedTuple):
    bucket: BucketRecord
    undeletes: bool
    changes: list[Restored]
    next: str | None


def plan(db: Connection, name: str, asked: RestoreRequest, within: str, viewer: float) -> Plan:
    bucket = buckets.seen(db, name, viewer)
    deleted_at = bucket.info.deleted_at
    if not (bucket.extras.undo_s or bucket.extras.versioning == "enabled"):
        raise ConflictError(
            f"Bucket {name} keeps no past, since its undo is off. The administrator can turn that "
            f"on for later changes, with `nacre mb {name} --change --undo 7d`."
        )
    if asked.as_of is None:
        record = objects.get(db, name, asked.path, asked.version, viewer)
        is_so = _is_same(objects.find_in(db, bucket, asked.path), record)
        return Plan(bucket, bool(deleted_at), [] if is_so else [_restored(record)], None)
    if deleted_at and asked.as_of >= deleted_at:
        raise ConflictError(
            f"Bucket {name} was deleted at {deleted_at:%Y-%m-%d %H:%M:%S} UTC. "
            "Give an earlier time."
        )
    at, changes, key, count = asked.as_of.timestamp(), list[Restored](), None, 0
    by_key = groupby(_versions(db, bucket, asked, within, viewer), lambda it: it.info.key)
    for key, own in islice(by_key, _KEYS_PER_STEP):  # noqa: B007
        count += 1
        changes += filter(None, [_change(own, at, delete_later=asked.delete_later)])
    if asked.path and not (count or asked.after):
        raise ObjectNotFoundError(
            f"Bucket {name} has no file or folder {asked.path!r}, nor any past of one. "
            f"See what was deleted with `nacre ls --deleted {name}`."
        )
    return Plan(bucket, bool(deleted_at), changes, key if count == _KEYS_PER_STEP else None)


def carry_out(db: Connection, planned: Plan, viewer: float, actor: str) -> list[Restored]:
    """Returns what was done, since undo may have let a version go meanwhile."""
    bucket = buckets.seen(db, planned.bucket.info.name, viewer)
    if bucket.info.deleted_at and planned.undeletes:
        buckets.undelete(db, bucket)
        events.note(db, actor, "bucket-restored", bucket.info.name)
    bucket, done = buckets.again(db, planned.bucket), []
    for change in planned.changes:
        current = objects.find_in(db, bucket, change.key)
        if change.action == "deleted" and current:
            history.delete(db, bucket, change.key, current, actor)
        elif change.version:
            record = objects.find_version(db, bucket, change.key, change.version, viewer)
            if record is None or record.row.broken:
                done.append(change.model_copy(update={"action": "gone", "version": None}))
                continue
            if not _is_same(current, record):
                history.restore(db, bucket, record, actor)
        done.append(change)
    return done


def warnings(planned: Plan, asked: RestoreRequest) -> Iterator[str]:
    """Of what it cannot see, and of settings that a thief may have left behind."""
    name, settings = planned.bucket.info.name, planned.bucket.extras
    reach = time.time() - settings.undo_s
    if asked.as_of and asked.as_of.timestamp() < reach and settings.versioning != "enabled":
        yield (
            f"Undo reaches back only {period(settings.undo_s)}. What was deleted before that is "
            "not seen, and a file that was uploaded again may seem to have come later."
        )
    if not any(change.action == "restored" for change in planned.changes):
        return
    for rule in (it for it in settings.lifecycle if it.enabled):
        is_due = rule.expire_on is not None and rule.expire_on.timestamp() < time.time() + DAY_S
        if is_due and any(it.key.startswith(rule.prefix or "") for it in planned.changes):
            yield (
                f"The lifecycle rule {rule.id!r} expires files by a date that has come, so it will "
                f"delete them again. Remove that rule from {name}, and restore once more."
            )
    if settings.object_lock and settings.object_lock.mode:
        yield f"Restored files get the default {settings.object_lock.mode} lock of {name}."


def _versions(
    db: Connection, bucket: BucketRecord, asked: RestoreRequest, within: str, viewer: float
) -> Iterator[ObjectRecord]:
    """Of the key that is named, and then of those in the folder of that name."""
    path, first = asked.path, version_listing.past_key(asked.after)
    is_folder = not path or path.endswith("/")
    streams = (
        version_listing.merged(
            db,
            bucket,
            Query(prefix, "", asked.after, _KEYS_PER_STEP, within),
            first,
            viewer,
            only_key=only_key,
        )
        for prefix, only_key in (
            [(path, False)] if is_folder else [(path, True), (path + "/", False)]
        )
    )
    return (record for _, record in chain.from_iterable(streams) if record)


def _change(own: Iterable[ObjectRecord], at: float, *, delete_later: bool) -> Restored | None:
    """Takes one key's versions."""
    current = then = missed = None
    for record in (it for it in own if it.body_id):
        current = record if record.state == "current" else current
        if then is None and record.stored.was_current_at(at):
            then = record
        if record.stored.followed_another_at(at):
            missed = record
    if then:
        return None if _is_same(current, then) else _restored(then)
    if missed:
        return Restored(key=missed.info.key, action="gone", version=None, size=0)
    if current is None:
        return None
    action: RestoreAction = "deleted" if delete_later else "left"
    return Restored(key=current.info.key, action=action, version=None, size=current.info.size)


def _is_same(current: ObjectRecord | None, record: ObjectRecord) -> bool:
    def origin(it: ObjectRecord) -> str:
        return it.stored.version.origin or it.id

    return current is not None and origin(current) == origin(record)


def _restored(record: ObjectRecord) -> Restored:
    info = record.info
    return Restored(key=info.key, action="restored", version=record.id, size=info.size)
