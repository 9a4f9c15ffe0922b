"""Buckets and objects: the one interface through which every protocol reads and writes."""

import contextlib
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.edits import piece_table
from nacre_auditor.edits.request import Edit
from nacre_auditor.store import granting, status
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.conditions import Conditions
from nacre_auditor.store.download import Download, is_short
from nacre_auditor.store.editing import Editing
from nacre_auditor.store.leases import Intent, Pin
from nacre_auditor.store.locating import BodyGoneError, Located, locate
from nacre_auditor.store.traffic import Traffic
from nacre_auditor.store.upload import Upload
from nacre_core.buffers import Buffer
from nacre_core.catalog import buckets, grants, listing, monitor, objects, pages, reports
from nacre_core.catalog import cluster as cluster_table
from nacre_core.catalog.buckets import BucketRecord
from nacre_core.catalog.objects import ObjectRecord
from nacre_core.coding.profile import Profile
from nacre_core.wire import api, names
from nacre_core.wire.edits import MonitorState, Pins
from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_core.wire.grants import Grant, GrantPage, GrantRequest, Revocation
from nacre_core.wire.reports import ReportPage

# Picks the bytes to read, once the object is known. It may raise, and may be called again.
SpanChoice = Callable[[api.ObjectInfo], range]


class Reading(NamedTuple):
    info: api.ObjectInfo
    span: range
    chunks: AsyncIterator[memoryview]


class _Revision(NamedTuple):
    record: ObjectRecord
    span: range
    located: Located


class Store:
    """Names, keys and metadata are checked here, whichever protocol brought them."""

    def __init__(self, cluster: Cluster, traffic: Traffic) -> None:
        self._traffic = traffic
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def status(self, *, auditor_online: bool) -> api.Status:
        return await status.of_cluster(self._cluster, auditor_online)

    async def monitor(self) -> MonitorState:
        return await self._catalog.read(status.of_monitor)

    async def pin_monitor(self, pins: Pins) -> MonitorState:
        await self._catalog.write(monitor.set_pins, pins)
        return await self.monitor()

    async def list_reports(self, after: str, limit: int) -> ReportPage:
        return await self._catalog.read(reports.page, after, limit)

    async def report(self, name: str) -> str:
        """The report's JSON, as it was signed."""
        return await self._catalog.read(reports.text, name)

    def public_key(self) -> api.PublicKey:
        return api.PublicKey(public_key=self._cluster.master.signing_key().public.hex())

    async def create_grant(self, request: GrantRequest) -> Grant:
        return await granting.create(self._cluster, request)

    async def list_grants(self, after: str, limit: int) -> GrantPage:
        return await self._catalog.read(grants.page, after, limit)

    async def revoke_grant(self, grant_id: str) -> Revocation:
        return await granting.revoke(self._cluster, grant_id)

    async def create_bucket(
        self, name: str, settings: api.BucketSettings
    ) -> tuple[api.Bucket, bool]:
        """The bucket, and whether it is new."""
        names.check_bucket_name(name)
        default = (await self._catalog.read(cluster_table.get)).default_profile
        return await self._catalog.write(buckets.create, name, self._checked(settings), default)

    async def change_bucket(self, name: str, settings: api.BucketSettings) -> api.Bucket:
        names.check_bucket_name(name)
        return await self._catalog.write(buckets.change, name, self._checked(settings))

    async def bucket(self, name: str) -> api.Bucket:
        return (await self._catalog.read(buckets.get, names.check_bucket_name(name))).info

    async def delete_bucket(self, name: str) -> None:
        await self._catalog.write(buckets.delete, names.check_bucket_name(name))

    async def list_buckets(self, after: str, limit: int) -> api.BucketPage:
        return await self._catalog.read(buckets.page, after, limit)

    async def list_objects(
        self, bucket: str, prefix: str, delimiter: str, after: str, limit: int
    ) -> api.ObjectPage:
        names.check_bucket_name(bucket)
        return await self._catalog.read(listing.page, bucket, prefix, delimiter, after, limit)

    async def info(self, bucket: str, key: str) -> api.ObjectInfo:
        _check_names(bucket, key)
        return (await self._catalog.read(objects.get, bucket, key)).info

    async def detail(self, bucket: str, key: str) -> api.ObjectDetail:
        _check_names(bucket, key)
        return await status.of_object(self._cluster, bucket, key)

    async def delete(self, bucket: str, key: str, conditions: Conditions) -> None:
        _check_names(bucket, key)
        await self._catalog.write(objects.delete, bucket, key, conditions.require_for_write)

    async def put(
        self,
        bucket: str,
        key: str,
        chunks: AsyncIterable[Buffer],
        *,
        length: int | None,
        content_type: str,
        metadata: Mapping[str, str],
        md5: bytes | None,
        conditions: Conditions,
    ) -> tuple[api.ObjectInfo, bool]:
        """The object, once it is durable, and whether its key is new."""
        _check_names(bucket, key)
        names.check_content_type(content_type)
        checked_metadata = names.check_metadata(metadata)

        def refuse_early(db: Connection) -> BucketRecord:
            target = buckets.get(db, bucket)
            if conditions != Conditions():
                old = objects.find(db, bucket, key)
                conditions.require_for_write(old.info if old else None)
            return target

        def commit(db: Connection) -> tuple[api.ObjectInfo, bool]:
            info = api.ObjectInfo(
                bucket=bucket,
                key=key,
                size=upload.size,
                etag=f'"{upload.md5.hex()}"',
                content_type=content_type,
                metadata=checked_metadata,
                modified_at=datetime.now(UTC),
            )
            return info, objects.commit(db, target, info, intent.id, conditions.require_for_write)

        target = await self._catalog.read(refuse_early)
        async with Intent(self._cluster) as intent:
            upload = Upload(self._cluster, intent, target)
            await upload.receive(chunks, length)
            names.check_md5(md5, upload.md5)
            return await intent.commit(commit)

    async def edit(
        self,
        bucket: str,
        key: str,
        edits: Sequence[Edit],
        chunks: AsyncIterable[Buffer],
        *,
        md5: bytes | None,
        conditions: Conditions,
        idempotency_key: str | None,
    ) -> api.ObjectInfo:
        """Makes all the edits or none, at a cost that does not depend on the object's size."""
        _check_names(bucket, key)
        editing = Editing(self._cluster, (bucket, key), edits, conditions, idempotency_key)
        return await editing.run(chunks, md5)

    @contextlib.asynccontextmanager
    async def read(self, bucket: str, key: str, choose: SpanChoice) -> AsyncIterator[Reading]:
        """One revision's bytes, to their end, whatever is written or collected meanwhile."""
        _check_names(bucket, key)
        began = time.monotonic()

        def look_up(db: Connection) -> _Revision:
            record = objects.get(db, bucket, key)
            span = choose(record.info)
            pieces = piece_table.pieces(pages.read(db, record.body_id, record.log), span)
            return _Revision(record, span, locate(db, record.body_id, pieces))

        async with Pin(self._cluster) as pin, contextlib.AsyncExitStack() as stack:

            async def start(revision: _Revision) -> Reading:
                record, span, located = revision
                stream = Download(self._cluster, record.body_id, located, pin)
                try:
                    await (await stack.enter_async_context(stream)).start()
                except (DataLostError, UnavailableError) as error:
                    detail = f"Cannot read {bucket}/{key}. {error.detail}"
                    raise type(error)(detail, headers=error.headers) from error
                return Reading(record.info, span, stream.chunks())

            reading = None
            revision = await self._catalog.read(look_up)
            # A pin costs two commits, so a short read takes one only after losing a race.
            if is_short(revision.located) or await pin.hold(revision.record.body_id):
                with contextlib.suppress(BodyGoneError):
                    reading = await start(revision)
            if reading is None:
                await stack.aclose()
                await pin.release()
                reading = await start(await pin.take(look_up, lambda it: it.record.body_id))
            if reading.span:
                self._traffic.downloaded(time.monotonic() - began)
            yield reading

    def _checked(self, settings: api.BucketSettings) -> api.BucketSettings:
        if settings.profile is None:
            return settings
        profile = Profile.parse(settings.profile)
        profile.require_nodes(len(self._cluster.roster.nodes))
        return settings.model_copy(update={"profile": str(profile)})


def _check_names(bucket: str, key: str) -> None:
    names.check_bucket_name(bucket)
    names.check_key(key)
