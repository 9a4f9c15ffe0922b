"""Buckets and objects: the one interface through which every protocol reads and writes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

from sqlalchemy import Connection

from nacre_core.wire import api, names
from nacre_store.catalog.namespace import (
    buckets,
    folders,
    joined_parts,
    listing,
    objects,
    public,
    uploads,
)
from nacre_store.catalog.namespace.extras import Algorithm, Description, UploadPlan
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.joined_parts import JoinedPart
from nacre_store.catalog.namespace.listing import Listing, Query
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.namespace.uploads import UploadRecord
from nacre_store.catalog.storage import quotas
from nacre_store.cluster.access import Access
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.health import status, troubles
from nacre_store.objects import block_map, revision
from nacre_store.objects.bucket_view import BucketView
from nacre_store.objects.commit import Content, Target
from nacre_store.objects.conditions import Conditions
from nacre_store.objects.copies import Copy, Pair, Source
from nacre_store.objects.edits import Editing
from nacre_store.objects.file_view import FileView
from nacre_store.objects.multipart import Multipart
from nacre_store.objects.public_view import PublicView
from nacre_store.objects.revision import Reading, Wanted
from nacre_store.objects.version_view import VersionView
from nacre_store.pages.edits import Edit
from nacre_store.streams import checksums
from nacre_store.streams.download_timer import DownloadTimer
from nacre_store.streams.incoming import Incoming
from nacre_store.streams.packer import Packer
from nacre_store.streams.upload import ingest


class Store(BucketView, FileView, PublicView, VersionView):
    """One caller's view. Names, metadata and rights are checked here, whichever protocol asks."""

    def __init__(
        self, cluster: Cluster, timer: DownloadTimer, packer: Packer, access: Access
    ) -> None:
        super().__init__(cluster, access)
        self._timer = timer
        self._packer = packer

    async def list_objects(self, bucket: str, query: Query) -> Listing[Stored]:
        def if_public(db: Connection) -> Listing[Stored]:
            public.require_list(db, names.check_bucket_name(bucket), query.prefix)
            return listing.of_objects(db, bucket, query)

        if self.access.is_anonymous:
            return await self._catalog.read(if_public)
        return await self._catalog.read(listing.of_objects, bucket, self._narrowed(bucket, query))

    async def totals(self, bucket: str, prefix: str) -> folders.Totals:
        keys = KeyRange(*self._narrowed(bucket, Query(prefix, "", "", 0)).bounds())
        return await self._catalog.read(
            lambda db: folders.totals(db, buckets.get(db, bucket).id, keys)
        )

    async def troubled_files(self, bucket: str, prefix: str) -> troubles.Troubles:
        keys = KeyRange(*self._narrowed(bucket, Query(prefix, "", "", 0)).bounds())
        return await troubles.below(self._cluster, bucket, keys)

    async def troubled_buckets(self) -> troubles.Troubles:
        keys = KeyRange.below(self.access.prefix)
        return await troubles.of_buckets(self._cluster, self.access.buckets, keys)

    async def search(self, bucket: str, query: Query, text: str) -> Listing[Stored]:
        return await self._catalog.read(listing.search, bucket, self._narrowed(bucket, query), text)

    async def list_uploads(self, bucket: str, query: Query, after_id: str) -> Listing[UploadRecord]:
        query = self._narrowed(bucket, query)
        return await self._catalog.read(listing.of_uploads, bucket, query, after_id)

    async def stored(self, bucket: str, key: str, version: str | None = None) -> Stored:
        return (await self.record(bucket, key, version)).stored

    async def record(self, bucket: str, key: str, version: str | None = None) -> ObjectRecord:
        return await self._catalog.read(self._finder(bucket, key, version))

    async def with_parts(
        self, bucket: str, key: str, version: str | None, after: int, limit: int
    ) -> tuple[Stored, list[JoinedPart]]:
        find = self._finder(bucket, key, version)

        def look_up(db: Connection) -> tuple[Stored, list[JoinedPart]]:
            record = find(db)
            numbers = range(1, record.extras.part_count + 1)[after:][:limit]
            return record.stored, joined_parts.page(db, record.body_id, numbers)

        return await self._catalog.read(look_up)

    async def detail(self, bucket: str, key: str, version: str | None = None) -> api.ObjectDetail:
        return await status.of_object(self._cluster, self._finder(bucket, key, version))

    async def map_of(self, bucket: str, key: str, offset: int) -> block_map.ObjectMap | None:
        self._may_read(bucket, key)
        return await self._catalog.read(block_map.draw, self._cluster.roster, bucket, key, offset)

    async def head(self, wanted: Wanted) -> tuple[Stored, range]:
        """What `read` would begin with."""
        record, span = await self._catalog.look_up(self._allowed(wanted).look_up)
        return record.stored, span

    def read(self, wanted: Wanted) -> AbstractAsyncContextManager[Reading]:
        """One revision's bytes, to their end, whatever is written or collected meanwhile."""
        return revision.opened(self._cluster, self._allowed(wanted), self._timer.downloaded)

    async def put(
        self, target: Target, description: Description, incoming: Incoming
    ) -> tuple[Stored, bool]:
        """The object, once it is durable, and whether its key is new."""
        target, lock = self._writable(target), self._check(description).lock
        bucket = await self._catalog.look_up(target.refuse_early, lock, incoming.length or 0)
        algorithm = incoming.algorithm or checksums.DEFAULT
        with self._packer.admitting(bucket, incoming.length or 0) as is_admitted:
            if is_admitted:
                data, digests = await incoming.small(algorithm)
                small = Content.digested(len(data), digests, algorithm, incoming.claims)
                return await self._packer.write(
                    bucket,
                    data,
                    lambda db, body_id: target.commit(db, bucket, body_id, description, small),
                )
        async with Intent(self._cluster) as intent:
            size, digests = await ingest(self._cluster, intent, bucket, incoming, algorithm)
            content = Content.digested(size, digests, algorithm, incoming.claims)
            return await intent.commit(
                lambda db: target.commit(db, bucket, intent.id, description, content)
            )

    async def copy(
        self,
        source: Source,
        target: Target,
        describe: Callable[[Description], Description],
        algorithm: Algorithm | None,
    ) -> Pair:
        target = self._writable(target)
        self._may_read(source.bucket, source.key, source.version)
        copy = Copy(source, target, lambda old: self._check(describe(old)), algorithm)
        return await copy.run(self._cluster)

    async def set_metadata(self, target: Target, metadata: dict[str, str]) -> Stored:
        """As a new version, which moves no data."""
        self._may_change(target.bucket, target.key)
        source = Source(target.bucket, target.key, Conditions())
        changed = {"metadata": metadata}
        return (
            await self.copy(source, target, lambda it: it.model_copy(update=changed), None)
        ).copy

    async def edit(
        self,
        target: Target,
        edits: Sequence[Edit],
        incoming: Incoming,
        idempotency_key: str | None = None,
    ) -> api.ObjectInfo:
        """Makes all the edits or none, at a cost that does not depend on the object's size."""
        self._may_change(target.bucket, target.key)
        target = target._replace(actor=self.access.actor)
        return await Editing(self._cluster, target, edits, idempotency_key).run(incoming)

    async def begin_multipart(self, bucket: str, key: str, plan: UploadPlan) -> UploadRecord:
        target, lock = (
            self._writable(Target(bucket, key, Conditions())),
            self._check(plan.description).lock,
        )
        plan = plan.model_copy(update={"owner": self.access.access_key})

        def begin(db: Connection) -> UploadRecord:
            quotas.refuse_more_parts(db, own := target.refuse_early(db, lock))
            if plan.description.is_public:
                public.require_acls(own.extras.sharing)
            return uploads.create(db, own.id, key, plan)

        return await self._catalog.write(begin)

    def multipart(self, bucket: str, key: str, upload_id: str) -> Multipart:
        self._may_read(bucket, key)
        return Multipart(self._cluster, self.access, (bucket, key), upload_id)

    def _finder(
        self, bucket: str, key: str, version: str | None
    ) -> Callable[[Connection], ObjectRecord]:
        self._may_read(bucket, key, version)
        return lambda db: objects.get(db, bucket, key, version, self.access.viewer)

    def _allowed(self, wanted: Wanted) -> Wanted:
        if self.access.is_anonymous:
            names.check_bucket_name(wanted.bucket)
            names.check_key(wanted.key)
            return wanted._replace(is_anonymous=True)
        self._may_read(wanted.bucket, wanted.key, wanted.version)
        return wanted._replace(viewer=self.access.viewer) if wanted.version else wanted

    def _writable(self, target: Target) -> Target:
        self._may_write(target.bucket, target.key)
        return target._replace(adds_only=self.access.add_only, actor=self.access.actor)

    def _check(self, description: Description) -> Description:
        names.check_content_type(description.content_type)
        names.check_metadata(description.metadata)
        self.access.require_may_publish(description.is_public)
        return description
