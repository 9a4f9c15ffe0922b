"""Writes the catalog's rows to the nodes, compressed, and sealed and coded like any object.

A snapshot gets its index, and so can be found, only once it has been read back and is equal to the
snapshot before it with the journal. Else it would make the loss of a row final.
"""

import asyncio
import contextlib
import tempfile
import time
import zlib
from collections.abc import AsyncGenerator, Generator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.catalog import check
from nacre_auditor.policy import Policy
from nacre_core.buffers import Rope
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.logs import log
from nacre_core.wire.api import Bucket
from nacre_core.wire.errors import ConflictError, UnavailableError
from nacre_core.wire.operations import Snapshot
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import dump, snapshots
from nacre_store.catalog.engine import ledger, outbox
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import BucketExtras
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import bodies, garbage, segments
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.journal import copies, differences, index
from nacre_store.journal import replica as replicas
from nacre_store.journal.index import Index
from nacre_store.journal.sources import Sources
from nacre_store.segments.writer import SegmentWrite
from nacre_store.streams.download import Download
from nacre_store.streams.upload import Upload


class MismatchError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "The catalog differs from its journal, so no snapshot was taken. Run `nacre audit`."
        )


class _Moment(NamedTuple):
    """At which the rows were read."""

    head: Head
    taken_at: float
    sequence: int
    object_count: int
    met_damage: bool = False


class Snapshotter:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog

    async def take(self, *, as_new_base: bool = False) -> Snapshot:
        """`as_new_base` is for an audit that has found the journal broken, and has said so."""
        await self._cluster.roster.probe()
        if hold := (await self._catalog.read(cluster_table.state)).hold:
            raise ConflictError(f"No snapshot is taken of a catalog in doubt. {hold}")
        while await self._catalog.read(garbage.has_work):
            await self._catalog.record(garbage.sweep)
        taken = await self._write(await self._profile(), as_new_base)
        await copies.trim(self._cluster)
        log.info("snapshot taken", objects=taken.object_count, size=taken.size)
        return taken

    async def drop_spare(self) -> None:
        """Keeps one base, which has just been read. The empty catalog is the cheapest."""
        floor, taken = await self._catalog.read(
            lambda db: (cluster_table.get(db).floor, snapshots.every(db))
        )
        if taken and (await copies.top_up(self._cluster)).left:
            return None
        for has_snapshot in (False, True)[bool(floor) :] if taken else ():
            async with replicas.opened(Sources.of(self._cluster)) as replica:
                if has_snapshot:  # without an inventory, it finds none
                    await replica.search.take_inventory()
                if not await check.load(
                    replica, await replica.scratch.run(replica.spool.add_outbox_of, self._catalog)
                ):
                    await self._catalog.write(snapshots.keep_only, replica.start.number)
                    return await copies.trim(self._cluster)
        return None

    async def _profile(self) -> Profile:
        """As tolerant as the most tolerant bucket, and narrow enough for the nodes that are up."""
        default = Profile.parse((await self._catalog.read(cluster_table.get)).default_profile)
        m = await self._catalog.read(outbox.copies_wanted) - 1
        active = self._cluster.roster.active
        m, online = min(m, len(active) - 1), sum(not node.problem for node in active)
        if online <= m:
            raise UnavailableError(
                f"A snapshot needs {m + 1} nodes, and {online} are up. Start more."
            )
        return Profile(max(min(default.k, online - m - 1), 1), m)

    async def _write(self, profile: Profile, as_new_base: bool) -> Snapshot:
        cluster, owner, read = self._cluster, _no_bucket(profile), list[_Moment]()
        async with (
            Intent(cluster, is_upkeep=True) as intent,
            contextlib.aclosing(_off_the_loop(self._compressed(read))) as chunks,
        ):
            upload = Upload(cluster, intent, owner, tolerance_min=profile.m)
            await upload.receive(chunks, None)
            [at], size = read, upload.size
            base = await self._verify(intent.id, size, at, as_new_base)
            content = (
                (await self._catalog.read(self._index, intent.id, size, at))
                .model_dump_json()
                .encode()
            )
            write = await SegmentWrite.place(
                cluster, intent, owner, size, len(content), cluster.master.new_index_id()
            )
            await write.send(Rope([content]), profile.m)
            place = at.head.last.number, at.head.total_bytes
            record = snapshots.Record(
                intent.id, *place, profile.m, at.taken_at, size, at.object_count
            )
            await intent.commit(lambda db: snapshots.finish(db, record, base))
        return record.info

    def _compressed(self, read: list[_Moment]) -> Generator[bytes]:
        packer = zlib.compressobj(1)
        with self._catalog.transaction(writing=False) as db:
            counts = cluster_table.state(db).sequence, buckets.totals(db).object_count
            at = _Moment(outbox.head(db), time.time(), *counts)
            yield from filter(None, map(packer.compress, dump.write(db, is_snapshot=True)))
            read.append(at._replace(met_damage=ledger.of(db).met_damage))
        yield packer.flush()

    async def _verify(
        self, body_id: bytes, size: int, at: _Moment, as_new_base: bool
    ) -> int | None:
        """Returns the entry with which the base that it was held against ends."""
        if at.met_damage:
            raise MismatchError
        await self._cluster.shipper.ship_fully()
        async with replicas.opened(Sources.of(self._cluster)) as replica:
            with tempfile.TemporaryFile() as file:
                async with Download(self._cluster, body_id, [range(size)]) as download:
                    async for chunk in download.chunks():
                        await replica.scratch.run(file.write, chunk)
                await replica.search.take_inventory()
                await replica.scratch.run(replica.spool.add_outbox_of, self._catalog)
                if (why := await check.load(replica, at.head.last)) is None:
                    if not await replica.scratch.run(
                        lambda: differences.is_equal(replica, replicas.read_dump(file))
                    ):
                        raise MismatchError
                    return replica.start.number
            if not check.has_heard_all(self._cluster, self._policy, replica):
                raise UnavailableError(
                    f"A snapshot cannot be checked now. {why} Start the nodes that are down."
                )
        if not as_new_base:
            raise MismatchError
        log.warning("a snapshot gives the journal a new base", detail=why)
        return None

    def _index(self, db: Connection, body_id: bytes, size: int, at: _Moment) -> Index:
        ids = [extent.segment_id for extent in bodies.covering(db, body_id, range(size))]
        placed = segments.placements(db, ids)
        return Index(
            version=index.VERSION,
            cluster_id=self._cluster.id.hex(),
            sequence=at.sequence,
            taken_at=moment(at.taken_at),
            object_count=at.object_count,
            parts=[placed[segment_id].segment.header(0).hex() for segment_id in ids],
            number=at.head.last.number,
            digest=at.head.last.digest.hex(),
            journal_bytes=at.head.total_bytes,
        )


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
