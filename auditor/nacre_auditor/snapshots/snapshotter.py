"""Writes the catalog's rows to the nodes, compressed, and sealed and coded like any object."""

import asyncio
import contextlib
import time
import zlib
from collections.abc import AsyncGenerator, Generator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.snapshots.index import Index
from nacre_core.buffers import Rope
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.logs import log
from nacre_core.wire.api import Bucket
from nacre_core.wire.errors import ConflictError, NacreError, UnavailableError
from nacre_core.wire.names import PARTING_SNAPSHOT_S
from nacre_core.wire.operations import Snapshot
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import dump, snapshots
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import BucketExtras
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import bodies, garbage, segments
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.segments.writer import SegmentWrite
from nacre_store.streams.upload import Upload

# The share of the time that snapshots may take, however short their period.
_TIME_SHARE_MAX = 0.1
_RETRY_S = 10.0


class Snapshotter:
    def __init__(self, cluster: Cluster, period_s: float) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._period_s = period_s
        self._turn = asyncio.Lock()
        self._rest_until = 0.0

    async def take_if_due(self) -> None:
        began = time.monotonic()
        if began >= self._rest_until and await self._catalog.read(snapshots.is_due, self._period_s):
            self._rest_until = began + _RETRY_S
            await self.take()
            self._rest_until = began + (time.monotonic() - began) / _TIME_SHARE_MAX

    async def take_before_stopping(self) -> None:
        """Else the last writes would be in no snapshot for as long as the cluster is off."""
        try:
            async with asyncio.timeout(PARTING_SNAPSHOT_S):
                if await self._catalog.read(snapshots.age_s):
                    await self.take()
        except (NacreError, TimeoutError) as error:
            detail = error.detail if isinstance(error, NacreError) else "It takes too long."
            log.warning("no snapshot was taken before stopping", detail=detail)

    async def take(self) -> Snapshot:
        async with self._turn:
            await self._cluster.roster.probe()
            if hold := (await self._catalog.read(cluster_table.get)).hold:
                raise ConflictError(f"No snapshot is taken of a catalog in doubt. {hold}")
            while await self._catalog.read(garbage.has_work):
                await self._catalog.write(garbage.sweep)
            profile = await self._profile()
            try:
                taken = await self._write(await self._catalog.write(snapshots.begin), profile)
            except BaseException:
                with contextlib.suppress(UnavailableError):
                    await self._catalog.write(snapshots.drop_unread)
                raise
        log.info("snapshot taken", objects=taken.object_count, size=taken.size)
        return taken

    async def drop(self) -> None:
        async with self._turn:
            for record in await self._catalog.read(snapshots.every):
                await self._catalog.write(snapshots.drop, record)

    async def _profile(self) -> Profile:
        """As tolerant as the most tolerant bucket, and narrow enough for the nodes that are up."""
        default = Profile.parse((await self._catalog.read(cluster_table.get)).default_profile)
        m = max(
            Profile.parse(it).m
            for it in {str(default), *await self._catalog.read(buckets.profiles)}
        )
        active = self._cluster.roster.active
        m, online = min(m, len(active) - 1), sum(not node.problem for node in active)
        if online <= m:
            raise UnavailableError(
                f"A snapshot needs {m + 1} nodes, and {online} are up. Start more."
            )
        return Profile(max(min(default.k, online - m - 1), 1), m)

    async def _write(self, snapshot_id: bytes, profile: Profile) -> Snapshot:
        cluster, record = self._cluster, snapshots.Record(snapshot_id, None, None, 0.0, 0, 0)

        def compressed() -> Generator[bytes]:
            nonlocal record
            packer = zlib.compressobj(1)
            with self._catalog.transaction(writing=False) as db:
                record = record._replace(
                    taken_at=time.time(),
                    sequence=cluster_table.get(db).sequence,
                    object_count=buckets.totals(db).object_count,
                )
                yield from filter(None, map(packer.compress, dump.lines(db)))
            yield packer.flush()

        def describe(db: Connection) -> Index:
            snapshots.describe(db, record)
            ids = [
                it.segment_id
                for it in bodies.extents_over(db, intent.id, range(record.size), record.size)
            ]
            placed = segments.placements(db, ids)
            return Index(
                cluster_id=cluster.id.hex(),
                sequence=record.sequence or 0,
                taken_at=moment(record.taken_at),
                object_count=record.object_count,
                parts=[placed[segment_id].segment.header(0).hex() for segment_id in ids],
            )

        owner = _no_bucket(profile)
        async with (
            Intent(cluster) as intent,
            contextlib.aclosing(_off_the_loop(compressed())) as chunks,
        ):
            upload = Upload(cluster, intent, owner, tolerance_min=profile.m)
            await upload.receive(chunks, None)
            record = record._replace(size=upload.size)
            index = (await intent.record(describe)).model_dump_json().encode()
            write = await SegmentWrite.place(
                cluster, intent, owner, upload.size, len(index), cluster.master.new_index_id()
            )
            await write.send(Rope([index]), profile.m)
            await intent.commit(lambda db: snapshots.finish(db, record, intent.id))
        return record.info


def _no_bucket(profile: Profile) -> BucketRecord:
    empty = {"created_at": datetime.now(UTC), "object_count": 0, "size": 0}
    info = Bucket.model_validate(
        {"name": "", "profile": str(profile), "grouping": "shell", **empty}
    )
    return BucketRecord(b"", info, BucketExtras())


async def _off_the_loop(chunks: Generator[bytes]) -> AsyncGenerator[bytes]:
    thread = ThreadPoolExecutor(1, thread_name_prefix="snapshot")
    try:
        while (chunk := await asyncio.wrap_future(thread.submit(next, chunks, None))) is not None:
            yield chunk
    finally:
        thread.submit(chunks.close)
        thread.shutdown(wait=False)
