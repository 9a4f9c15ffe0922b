"""Deleting, and all that concerns an object's past: listing, locking and restoring versions."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire import names
from nacre_core.wire.errors import (
    ForbiddenError,
    InvalidRequestError,
    NacreError,
    ObjectNotFoundError,
    PreconditionFailedError,
)
from nacre_core.wire.rules import Lock
from nacre_core.wire.versions import RestoreRequest, RestoreStep, VersionInfo, VersionPage
from nacre_store.catalog.admin.clock import SKEW_S_MAX
from nacre_store.catalog.namespace import (
    buckets,
    history,
    locks,
    objects,
    restoring,
    version_listing,
)
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import VersionLock
from nacre_store.catalog.namespace.listing import Query
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.namespace.version_listing import VersionListing
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import quotas
from nacre_store.objects.commit import Target
from nacre_store.objects.view import View

# So that other writers never wait long behind a batch.
_DELETES_PER_COMMIT = 100


class Deletion(NamedTuple):
    """The version that was removed, or else the delete marker that was made, if any was."""

    version: str | None = None
    is_marker: bool = False


class VersionView(View):
    async def delete(
        self, target: Target, *, bypass: bool = False, marks_absent: bool = False
    ) -> Deletion:
        """With `marks_absent`, versioning gives even a key that is not there a delete marker."""
        self._may_change(target.bucket, target.key, target.version)
        return await self._catalog.write(self._delete, target, bypass, marks_absent)

    async def delete_many(
        self, bucket: str, targets: Sequence[Target], *, bypass: bool
    ) -> list[Deletion | NacreError]:
        self._may_change(bucket)

        def attempt(db: Connection, target: Target) -> Deletion | NacreError:
            try:
                self._may_change(target.bucket, target.key, target.version)
                return self._delete(db, target, bypass, True)
            except (ObjectNotFoundError, PreconditionFailedError, ForbiddenError) as error:
                return error  # before any change

        def attempt_all(db: Connection, some: Sequence[Target]) -> list[Deletion | NacreError]:
            buckets.get(db, bucket)
            return [attempt(db, target) for target in some]

        outcomes: list[Deletion | NacreError] = []
        for first in range(0, max(len(targets), 1), _DELETES_PER_COMMIT):
            some = targets[first : first + _DELETES_PER_COMMIT]
            outcomes += await self._catalog.write(attempt_all, some)
        return outcomes

    async def tag(self, target: Target, tags: Mapping[str, str]) -> Stored:
        self._may_change(target.bucket, target.key, target.version)

        def tag(db: Connection) -> Stored:
            record = objects.get(db, target.bucket, target.key, target.version)
            target.conditions.require_for_write(record.info)
            history.annotate(db, record, tags=tags)
            history.log(db, self.access.actor, "tagged", record.stored)
            return record.stored

        return await self._catalog.write(tag)

    async def lock_of(self, target: Target) -> Lock:
        self._may_read(target.bucket, target.key, target.version)
        return (await self._catalog.read(_lockable, target))[1].stored.lock or Lock()

    async def retain(self, target: Target, asked: Lock, *, bypass: bool) -> None:
        self._may_change(target.bucket, target.key, target.version)

        def retain(db: Connection) -> None:
            bucket, record = _lockable(db, target)
            lock = locks.with_retention(db, record, asked, bypass=self._bypasses(bypass))
            locks.note(db, bucket, lock)
            self._lock(db, record, lock)

        await self._catalog.write(retain)

    async def hold(self, target: Target, *, is_on: bool) -> None:
        self._may_change(target.bucket, target.key, target.version)

        def hold(db: Connection) -> None:
            _, record = _lockable(db, target)
            if (old := record.extras.lock or VersionLock()).legal_hold and not is_on:
                self.access.require_bypass("lift a legal hold")
            self._lock(db, record, old.model_copy(update={"legal_hold": is_on}))

        await self._catalog.write(hold)

    async def list_versions(
        self, bucket: str, query: Query, after_id: str, *, only_key: bool = False
    ) -> VersionListing:
        query, after_id = self._narrowed(bucket, query), after_id and names.check_version(after_id)
        viewer = self.access.viewer
        return await self._catalog.read(
            version_listing.page, bucket, query, after_id, viewer, only_key
        )

    async def version_page(
        self, bucket: str, query: Query, *, only_key: bool = False, deleted: bool = False
    ) -> VersionPage:
        """Here `query.after` is a page's `next`: an id, a colon, and a key."""
        (after_id, _, after), at = query.after.partition(":"), datetime.now(UTC)
        query = self._narrowed(bucket, query._replace(after=after))
        if deleted:
            viewer = self.access.viewer
            found = await self._catalog.read(version_listing.deleted, bucket, query, viewer)
        else:
            found = await self.list_versions(bucket, query, after_id, only_key=only_key)
        return VersionPage(
            versions=[_described(found.bucket, it) for it in found.entries],
            prefixes=found.prefixes,
            next=f"{found.next[1]}:{found.next[0]}" if found.next else None,
            at=at,
        )

    async def restore(self, bucket: str, asked: RestoreRequest) -> RestoreStep:
        began_at, access = datetime.now(UTC), self.access
        self._may_change(bucket, asked.path if asked.version else None, asked.version)
        access.require_list(bucket, names.check_prefix(asked.path))
        names.check_prefix(asked.after)
        if asked.as_of and (asked.as_of - began_at).total_seconds() > SKEW_S_MAX:
            raise InvalidRequestError(
                f"That time is still to come: the cluster's clock says {began_at:%Y-%m-%d %H:%M} "
                "UTC. Give an earlier one, and check its time zone."
            )
        plan = await self._catalog.read(restoring.plan, bucket, asked, access.prefix, access.viewer)
        changes = plan.changes
        if plan.undeletes:
            access.require_manage(bucket)
        if changes and not access.administrator:
            await self._catalog.read(quotas.refuse_early, plan.bucket)
        if not asked.dry_run:
            changes = await self._catalog.write(
                restoring.carry_out, plan, access.viewer, access.actor
            )
        return RestoreStep(
            changes=changes,
            bucket_restored=plan.undeletes,
            began_at=began_at,
            next=plan.next,
            warnings=list(restoring.warnings(plan, asked)),
        )

    def _lock(self, db: Connection, record: ObjectRecord, lock: VersionLock) -> None:
        history.annotate(db, record, lock=lock)
        stored = record.stored.with_extras(lock=lock)
        history.log(db, self.access.actor, "locked", stored, f"Lock: {str(stored.lock) or 'none'}")

    def _bypasses(self, asked: bool) -> bool:
        return asked and self.access.bypass_governance

    def _delete(self, db: Connection, target: Target, bypass: bool, marks_absent: bool) -> Deletion:
        if target.version is not None:
            bucket = buckets.seen(db, target.bucket, self.access.viewer)
            named = objects.get_version(db, bucket, target.key, target.version, self.access.viewer)
            if named.state == "undo":
                self.access.require_administrator("end undo for a version")
            target.conditions.require_for_write(named.info)
            history.delete_version(
                db, bucket, named, self.access.actor, bypass=self._bypasses(bypass)
            )
            return Deletion(bucket.extras.versioning and target.version, not named.body_id)
        bucket = buckets.get(db, target.bucket)
        old = objects.find_in(db, bucket, target.key)
        marks_absent &= bucket.extras.versioning is not None and not target.conditions.if_match
        if old or not marks_absent:
            old = old or objects.get(db, target.bucket, target.key)  # which says why there is none
            target.conditions.require_for_write(old.info)
        else:
            quotas.refuse_early(db, bucket)
        marker = history.delete(db, bucket, target.key, old, self.access.actor)
        return Deletion(marker.s3_id, True) if marker else Deletion()


def _lockable(db: Connection, target: Target) -> tuple[BucketRecord, ObjectRecord]:
    locks.require_enabled(bucket := buckets.get(db, target.bucket))
    return bucket, objects.get(db, target.bucket, target.key, target.version)


def _described(bucket: BucketRecord, record: ObjectRecord) -> VersionInfo:
    turns, is_undo = record.stored.version.turns, record.state == "undo" and not record.is_held
    return VersionInfo(
        **dict(record.info) | {"version": record.id},
        state="current" if record.is_latest else "deposited" if record.is_held else record.state,
        is_marker=not record.body_id,
        ended_at=moment(turns[-1]) if len(turns) % 2 else None,
        kept_until=moment(record.row.dropped_at + bucket.extras.undo_s) if is_undo else None,
        lock=record.stored.lock,
    )
