"""Making, changing and deleting buckets."""

from collections.abc import Mapping
from functools import partial

from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.wire import api, names
from nacre_core.wire.errors import ConflictError
from nacre_core.wire.events import Action
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets, deposits, locks, public
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.deposits import ACTIVE, CLOSING, FILLING
from nacre_store.catalog.namespace.extras import Sharing
from nacre_store.catalog.namespace.listing import Listing
from nacre_store.errors import BucketStateError
from nacre_store.journal import copies
from nacre_store.objects.view import View

# The others are the administrator's, since they decide how safe the data is from a key.
_OPEN_TO_KEYS = {"versioning", "object_lock", "lifecycle"}


class BucketView(View):
    async def create_bucket(
        self,
        name: str,
        settings: api.BucketSettings,
        sharing: Sharing | None = None,
        **extras: object,
    ) -> tuple[api.Bucket, bool]:
        """The bucket, and whether it is new."""
        self._may_write(name)
        if sharing:
            self.access.require_may_publish(sharing.lists_by_acl)
            if sharing.lists_by_acl:
                public.require_acls(sharing)
            extras["sharing"] = sharing
        given = settings.model_dump(exclude_none=True).keys()
        if given & {"undo_s", "quota_bytes"}:
            self.access.require_administrator("set a bucket's undo or quota")
        if given & _OPEN_TO_KEYS:
            self.access.require_manage(name)
        settings = await self._checked(settings)

        def create(db: Connection) -> tuple[api.Bucket, bool]:
            default = cluster_table.get(db).default_profile
            bucket, new = buckets.create(db, name, self._as_namesake(db, name, settings), default)
            if new:
                self.access.require_write(name, "")
                self.access.require_may_create(bucket, default)
                # The default may no longer fit.
                Profile.parse(bucket.profile).require_nodes(len(nodes.active(db)))
                buckets.set_extras(db, buckets.get(db, name), **extras)
                self._log(db, "bucket-created", name, settings)
            return bucket, new

        made, is_new = await self._catalog.write(create)
        await copies.top_up_if_short(self._cluster)  # for a profile that bears more losses
        return (await self.bucket(name)).info if self.access.prefix else made, is_new

    async def change_bucket(
        self, name: str, settings: api.BucketSettings, *, needs_versioning: bool = False
    ) -> api.Bucket:
        self._may_manage(name)
        if not set() < settings.model_dump(exclude_none=True).keys() <= _OPEN_TO_KEYS:
            self.access.require_administrator("change a bucket's profile, undo or quota")
        settings = await self._checked(settings)

        def change(db: Connection) -> api.Bucket:
            old = buckets.get(db, name)
            if needs_versioning and old.info.versioning != "enabled":
                raise BucketStateError("Object lock needs versioning. Enable that first.")
            new = buckets.change(db, name, settings)
            if new.object_lock and not old.info.object_lock:
                self.access.require_bypass("turn object lock on in a bucket that exists")
            if (lock := old.info.object_lock) and lock.mode and new.object_lock != lock:
                self.access.require_bypass("change a bucket's default retention")
            if _is_weaker(new, old.info) and locks.in_compliance(db, old):
                self.access.require_master_key(old, "weakening its profile")
            self._log(db, "bucket-changed", name, settings)
            return new

        changed = await self._catalog.write(change)
        await copies.top_up_if_short(self._cluster)
        return changed

    async def tag_bucket(self, name: str, tags: Mapping[str, str]) -> None:
        self._may_manage(name)

        def tag(db: Connection) -> None:
            buckets.set_extras(db, buckets.get(db, name), tags=tags)
            self._log(db, "tagged", name)

        await self._catalog.write(tag)

    async def bucket(self, name: str) -> BucketRecord:
        if self.access.is_anonymous:
            await self._catalog.read(public.require_list, names.check_bucket_name(name), "")
        else:
            self._may_read(name)
        return (await self._catalog.read(buckets.get, name)).within(self.access.prefix)

    async def delete_bucket(self, name: str) -> None:
        """Its unfinished multipart uploads go with it."""
        self._may_manage(name)

        def delete(db: Connection) -> None:
            default = cluster_table.get(db).default_profile
            self.access.require_may_delete(own := (record := buckets.get(db, name)).info, default)
            if record.extras.sharing.is_guarded:  # made anew, it would not be
                self.access.require_administrator("delete a bucket that blocks public access")
            if own.object_lock and own.object_lock.mode:
                self.access.require_bypass("delete a bucket that has a default retention")
            if kept := deposits.in_state(db, (FILLING, ACTIVE, CLOSING), name):
                raise ConflictError(
                    f"Bucket {name} is not empty: it has a deposit. The administrator can end "
                    f"that, with `nacre deposit end {kept[0].folder}`."
                )
            buckets.delete(db, name, default)
            self._log(db, "bucket-deleted", name)

        await self._catalog.write(delete)

    async def list_buckets(
        self, after: str, limit: int, prefix: str = "", *, deleted: bool = False
    ) -> Listing[BucketRecord]:
        page = partial(buckets.page, deleted=deleted)
        found = await self._catalog.read(page, after, limit + 1, prefix, self.access.buckets)
        following = found[limit - 1].info.name if len(found) > limit else None
        seen = [
            it.within(self.access.prefix)
            for it in found[:limit]
            if it.is_seen_by(self.access.viewer)
        ]
        return Listing(seen, [], following)

    def _as_namesake(
        self, db: Connection, name: str, settings: api.BucketSettings
    ) -> api.BucketSettings:
        """What a key may not do to a bucket, it may not do by deleting it and making it anew."""
        old = buckets.find(db, name)
        if self.access.administrator or not (old and old.info.deleted_at):
            return settings
        if settings.object_lock and old.info.undo_count and not old.info.object_lock:
            self.access.require_bypass("turn object lock on where undo keeps an earlier bucket")
        if not old.extras.quota_bytes:
            return settings
        if settings.profile not in (None, old.info.profile):  # more parity would stretch it
            self.access.require_administrator("change the profile of a bucket with a quota")
        return settings.model_copy(update={"profile": old.info.profile})

    def _log(
        self, db: Connection, action: Action, name: str, settings: api.BucketSettings | None = None
    ) -> None:
        events.note(db, self.access.actor, action, name, detail=events.detail_of(settings))

    async def _checked(self, settings: api.BucketSettings) -> api.BucketSettings:
        if settings.profile is None:
            return settings
        profile = Profile.parse(settings.profile)
        profile.require_nodes(len(await self._catalog.read(nodes.active)))
        return settings.model_copy(update={"profile": str(profile)})


def _is_weaker(new: api.Bucket, old: api.Bucket) -> bool:
    """With as much parity, a wider group is."""
    now, before = Profile.parse(new.profile), Profile.parse(old.profile)
    is_less_spread = (old.grouping, new.grouping) == ("shell", "linear")
    return (now.m, -now.k) < (before.m, -before.k) or is_less_spread
