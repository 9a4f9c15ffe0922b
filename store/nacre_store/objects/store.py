"""Buckets and objects: the one interface through which every protocol reads and writes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager

from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.wire import api, names
from nacre_core.wire.errors import NacreError, ObjectNotFoundError, PreconditionFailedError
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.namespace import buckets, joined_parts, listing, objects, uploads
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Algorithm, BucketExtras, Description, UploadPlan
from nacre_store.catalog.namespace.joined_parts import JoinedPart
from nacre_store.catalog.namespace.listing import Listing, Query
from nacre_store.catalog.namespace.objects import Stored
from nacre_store.catalog.namespace.uploads import UploadRecord
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.health import status
from nacre_store.journal import copies
from nacre_store.objects import block_map, revision
from nacre_store.objects.access import Access
from nacre_store.objects.commit import Content, Target
from nacre_store.objects.copies import Copy, Source
from nacre_store.objects.edits import Editing
from nacre_store.objects.multipart import Multipart
from nacre_store.objects.revision import Reading, Wanted
from nacre_store.pages.edits import Edit
from nacre_store.streams import checksums
from nacre_store.streams.download_timer import DownloadTimer
from nacre_store.streams.incoming import Incoming
from nacre_store.streams.packer import PACKED_BYTES_MAX, Packer
from nacre_store.streams.upload import ingest

# So that other writers never wait long behind a batch.
_DELETES_PER_COMMIT = 100


class Store:
    """One caller's view. Names, metadata and rights are checked here, whichever protocol asks."""

    def __init__(
        self, cluster: Cluster, timer: DownloadTimer, packer: Packer, access: Access
    ) -> None:
        self.access = access
        self._timer = timer
        self._packer = packer
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def create_bucket(
        self, name: str, settings: api.BucketSettings, extras: BucketExtras | None = None
    ) -> tuple[api.Bucket, bool]:
        """The bucket, and whether it is new."""
        self._may_write(name)
        settings = await self._checked(settings)

        def create(db: Connection) -> tuple[api.Bucket, bool]:
            default = cluster_table.get(db).default_profile
            bucket, new = buckets.create(db, name, settings, default)
            if new:
                self.access.require_may_create(bucket, default)
                # The default may no longer fit.
                Profile.parse(bucket.profile).require_nodes(len(nodes.active(db)))
            if new and extras:
                buckets.set_extras(db, name, extras)
            return bucket, new

        made = await self._catalog.write(create)
        await copies.top_up_if_short(self._cluster)  # for a profile that bears more losses
        return made

    async def change_bucket(self, name: str, settings: api.BucketSettings) -> api.Bucket:
        self._may_write(name)
        self.access.require_administrator()  # a profile decides how safe others' data is
        changed = await self._catalog.write(buckets.change, name, await self._checked(settings))
        await copies.top_up_if_short(self._cluster)
        return changed

    async def tag_bucket(self, name: str, tags: Mapping[str, str]) -> None:
        self._may_write(name)

        def tag(db: Connection) -> None:
            extras = buckets.get(db, name).extras
            buckets.set_extras(db, name, extras.model_copy(update={"tags": tags}))

        await self._catalog.write(tag)

    async def bucket(self, name: str) -> BucketRecord:
        self._may_read(name)
        return await self._catalog.read(buckets.get, name)

    async def delete_bucket(self, name: str) -> None:
        """Its unfinished multipart uploads go with it."""
        self._may_write(name)

        def delete(db: Connection) -> None:
            default = cluster_table.get(db).default_profile
            self.access.require_may_delete(buckets.get(db, name).info, default)
            buckets.delete(db, name)

        await self._catalog.write(delete)

    async def list_buckets(self, after: str, limit: int, prefix: str = "") -> Listing[BucketRecord]:
        found = await self._catalog.read(
            buckets.page, after, limit + 1, prefix, self.access.buckets
        )
        return Listing(
            found[:limit], [], found[limit - 1].info.name if len(found) > limit else None
        )

    async def list_objects(self, bucket: str, query: Query) -> Listing[Stored]:
        self._may_read(bucket)
        return await self._catalog.read(listing.of_objects, bucket, query)

    async def search(self, bucket: str, query: Query, text: str) -> Listing[Stored]:
        self._may_read(bucket)
        return await self._catalog.read(listing.search, bucket, query, text)

    async def list_uploads(self, bucket: str, query: Query, after_id: str) -> Listing[UploadRecord]:
        self._may_read(bucket)
        return await self._catalog.read(listing.of_uploads, bucket, query, after_id)

    async def stored(self, bucket: str, key: str) -> Stored:
        self._may_read(bucket, key)
        return (await self._catalog.read(objects.get, bucket, key)).stored

    async def with_parts(
        self, bucket: str, key: str, after: int, limit: int
    ) -> tuple[Stored, list[JoinedPart]]:
        self._may_read(bucket, key)

        def look_up(db: Connection) -> tuple[Stored, list[JoinedPart]]:
            record = objects.get(db, bucket, key)
            numbers = range(1, record.extras.part_count + 1)[after:][:limit]
            return record.stored, joined_parts.page(db, record.body_id, numbers)

        return await self._catalog.read(look_up)

    async def detail(self, bucket: str, key: str) -> api.ObjectDetail:
        self._may_read(bucket, key)
        return await status.of_object(self._cluster, bucket, key)

    async def map_of(self, bucket: str, key: str, offset: int) -> block_map.ObjectMap | None:
        self._may_read(bucket, key)
        return await self._catalog.read(block_map.draw, self._cluster.roster, bucket, key, offset)

    async def head(self, wanted: Wanted) -> tuple[Stored, range]:
        """What `read` would begin with."""
        self._may_read(wanted.bucket, wanted.key)
        record, span = await self._catalog.look_up(wanted.look_up)
        return record.stored, span

    def read(self, wanted: Wanted) -> AbstractAsyncContextManager[Reading]:
        """One revision's bytes, to their end, whatever is written or collected meanwhile."""
        self._may_read(wanted.bucket, wanted.key)
        return revision.opened(self._cluster, wanted, self._timer.downloaded)

    async def put(
        self, target: Target, description: Description, incoming: Incoming
    ) -> tuple[Stored, bool]:
        """The object, once it is durable, and whether its key is new."""
        self._may_write(target.bucket, target.key)
        _check(description)
        bucket = await self._catalog.look_up(target.refuse_early)
        algorithm = incoming.algorithm or checksums.DEFAULT
        if 0 < (incoming.length or 0) <= PACKED_BYTES_MAX:
            data, digests = await incoming.small(algorithm)
            small = Content.digested(len(data), digests, algorithm)
            return await self._packer.write(
                bucket,
                data,
                lambda db, body_id: target.commit(db, bucket, body_id, description, small),
            )
        async with Intent(self._cluster) as intent:
            size, digests = await ingest(self._cluster, intent, bucket, incoming, algorithm)
            content = Content.digested(size, digests, algorithm)
            return await intent.commit(
                lambda db: target.commit(db, bucket, intent.id, description, content)
            )

    async def copy(
        self,
        source: Source,
        target: Target,
        describe: Callable[[Description], Description],
        algorithm: Algorithm | None,
    ) -> Stored:
        self._may_write(target.bucket, target.key)
        self._may_read(source.bucket, source.key)
        copy = Copy(source, target, lambda old: _check(describe(old)), algorithm)
        return await copy.run(self._cluster)

    async def edit(
        self,
        target: Target,
        edits: Sequence[Edit],
        incoming: Incoming,
        idempotency_key: str | None = None,
    ) -> api.ObjectInfo:
        """Makes all the edits or none, at a cost that does not depend on the object's size."""
        self._may_write(target.bucket, target.key)
        name = target.bucket, target.key
        editing = Editing(self._cluster, name, edits, target.conditions, idempotency_key)
        return await editing.run(incoming)

    async def tag(self, target: Target, tags: Mapping[str, str]) -> None:
        self._may_write(target.bucket, target.key)

        def tag(db: Connection) -> None:
            old = objects.get(db, target.bucket, target.key)
            target.conditions.require_for_write(old.info)
            objects.revise(db, old, Stored(old.info, old.extras.model_copy(update={"tags": tags})))

        await self._catalog.write(tag)

    async def delete(self, target: Target) -> None:
        self._may_write(target.bucket, target.key)
        await self._catalog.write(_delete, target)

    async def delete_many(self, bucket: str, targets: Sequence[Target]) -> list[NacreError | None]:
        """Why each was not deleted, if it was not."""
        self._may_write(bucket)
        for target in targets:
            self._may_write(target.bucket, target.key)

        def attempt(db: Connection, target: Target) -> NacreError | None:
            try:
                _delete(db, target)
            except (ObjectNotFoundError, PreconditionFailedError) as error:  # before any change
                return error
            return None

        def attempt_all(db: Connection, some: Sequence[Target]) -> list[NacreError | None]:
            buckets.get(db, bucket)
            return [attempt(db, target) for target in some]

        outcomes: list[NacreError | None] = []
        for first in range(0, max(len(targets), 1), _DELETES_PER_COMMIT):
            some = targets[first : first + _DELETES_PER_COMMIT]
            outcomes += await self._catalog.write(attempt_all, some)
        return outcomes

    async def begin_multipart(self, bucket: str, key: str, plan: UploadPlan) -> UploadRecord:
        self._may_write(bucket, key)
        _check(plan.description)
        return await self._catalog.write(
            lambda db: uploads.create(db, buckets.get(db, bucket).id, key, plan)
        )

    def multipart(self, bucket: str, key: str, upload_id: str) -> Multipart:
        self._may_read(bucket, key)
        return Multipart(self._cluster, self.access, (bucket, key), upload_id)

    def _may_read(self, bucket: str, key: str | None = None) -> None:
        self.access.require_read(names.check_bucket_name(bucket))
        if key is not None:
            names.check_key(key)

    def _may_write(self, bucket: str, key: str | None = None) -> None:
        self._may_read(bucket, key)
        self.access.require_write(bucket)

    async def _checked(self, settings: api.BucketSettings) -> api.BucketSettings:
        if settings.profile is None:
            return settings
        profile = Profile.parse(settings.profile)
        profile.require_nodes(len(await self._catalog.read(nodes.active)))
        return settings.model_copy(update={"profile": str(profile)})


def _check(description: Description) -> Description:
    names.check_content_type(description.content_type)
    names.check_metadata(description.metadata)
    return description


def _delete(db: Connection, target: Target) -> None:
    objects.delete(db, target.bucket, target.key, target.conditions.require_for_write)
