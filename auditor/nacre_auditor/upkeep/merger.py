"""Merges small segments into full ones, with neighbours by name next to each other."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator, Sequence

from nacre_auditor.challenge.examiner import ClusterAccess, Examiner
from nacre_auditor.repair import relocation
from nacre_auditor.upkeep import pacing
from nacre_core.buffers import MIB
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.errors import DataLostError, NacreError, UnavailableError
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import grants
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import merging, segments
from nacre_store.catalog.storage.merging import Piece, Source
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment
from nacre_store.streams.upload import SEGMENT_BYTES

# A merged segment is full at `SEGMENT_BYTES`, or with so many extents, and then stays as it is.
_EXTENTS_MAX = 4096
# Any other must be so many times the largest of its sources. That bounds how often a byte moves.
_GROWTH = 4
_SOURCES_MIN = 8
# So many extents are sorted by name at a time.
_WINDOW_EXTENTS = 16 * _EXTENTS_MAX
_READS_AT_ONCE = 16


class Merger:
    def __init__(self, cluster: Cluster, mib_per_s: float) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._rate = mib_per_s * MIB
        self._seen = -1  # the catalog's sequence number at the last round
        self._turn = asyncio.Lock()
        self._hurried = asyncio.Event()
        self._after_each: Callable[[], Awaitable[None]] | None = None

    async def merge_older(self) -> None:
        """Only what was there a round ago, so that what is soon deleted is never moved."""
        async with self._turn:
            newest, self._seen = self._seen, await self._sequence()
            await self._round(newest)

    async def merge_now(self, after_each: Callable[[], Awaitable[None]]) -> None:
        """At full speed, so `after_each` must free the old segments as it goes."""
        self._hurried.set()
        async with self._turn:
            self._after_each = after_each
            try:
                await self._round(await self._sequence())
            finally:
                self._after_each = None
                self._hurried.clear()

    async def _sequence(self) -> int:
        return int((await self._catalog.read(cluster_table.state)).sequence)

    async def _round(self, newest: int) -> None:
        bucket_id = None
        while (bucket_id := await self._catalog.read(merging.next_bucket, bucket_id)) is not None:
            try:
                if await self._bucket_if_ready(bucket_id):
                    await self._merge_bucket(bucket_id, newest)
            except NacreError as error:
                log.warning("merging is postponed", detail=error.detail)
                if self._after_each:  # for what the attempt has left
                    await self._after_each()

    async def _bucket_if_ready(self, bucket_id: bytes) -> BucketRecord | None:
        bucket = await self._catalog.read(buckets.by_id, bucket_id)
        if bucket is None or (await self._catalog.read(cluster_table.state)).hold:
            return None
        if not relocation.can_place(
            self._cluster, Profile.parse(bucket.info.profile), needs_room=True
        ):
            return None
        # A grant that does not follow its bucket would find the old segments missing.
        is_watched = await self._catalog.read(
            lambda db: grants.has_any(db, bucket.info.name, following=False)
        )
        return None if is_watched else bucket

    async def _merge_bucket(self, bucket_id: bytes, newest: int) -> None:
        after: merging.Place | None = (-1, b"")
        window = list[Source]()
        while after:
            sources, unfit, after = await self._catalog.read(merging.page, bucket_id, after, newest)
            if unfit:
                await self._catalog.record(merging.settle, unfit)
            window += sources
            if after and sum(source.extent_count for source in window) < _WINDOW_EXTENTS:
                continue
            *full, window = _batches(sorted(window, key=lambda source: source.first_key))
            for batch in full:
                await self._merge(bucket_id, batch, is_full=True)
        await self._merge(bucket_id, window, is_full=False)

    async def _merge(self, bucket_id: bytes, batch: list[Source], *, is_full: bool) -> None:
        if not (bucket := await self._bucket_if_ready(bucket_id)):
            return
        # What is safer than its bucket's profile is now stays so, until the bucket is recoded.
        fitting = [it for it in batch if it.tolerance <= Profile.parse(bucket.info.profile).m]
        size, quota = sum(source.size for source in fitting), bucket.extras.quota_bytes
        is_full &= len(fitting) == len(batch)
        if not _is_worthwhile(fitting, is_full) or 0 < quota < bucket.info.used_bytes + 2 * size:
            return
        with await self._cluster.upload_memory.reserve(2 * size):
            found = await self._read(fitting if is_full else _growing(fitting))
            read = [source for source in fitting if source.id in found]
            is_full &= len(read) == len(batch)
            if not _is_worthwhile(read, is_full):
                return
            await self._write(bucket, read if is_full else _growing(read), found, is_full=is_full)
        if self._after_each:
            await self._after_each()
            return
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._hurried.wait(), pacing.cost(len(batch), size) / self._rate)

    async def _read(self, batch: Sequence[Source]) -> dict[bytes, list[bytes]]:
        """Leaves out those that cannot be read, which are for an audit to deal with."""
        placed = await self._catalog.read(segments.placements, [source.id for source in batch])
        found = {}

        async def read(source: Source) -> None:
            spans = [span for _, span in source.pieces]
            own = placed.get(source.id)
            if own and all(0 <= it.start < it.stop <= own.segment.size for it in spans):
                with contextlib.suppress(DataLostError, UnavailableError):
                    found[source.id] = [*map(bytes, await read_segment(self._cluster, own, spans))]

        await each(batch, read, _READS_AT_ONCE)
        return found

    async def _write(
        self,
        bucket: BucketRecord,
        batch: Sequence[Source],
        found: dict[bytes, list[bytes]],
        *,
        is_full: bool,
    ) -> None:
        named = [
            (key, Piece(source.id, span), content)
            for source in batch
            for (key, span), content in zip(source.pieces, found.pop(source.id), strict=True)
        ]
        named.sort(key=lambda it: it[0])
        pieces, plaintext = [it[1] for it in named], b"".join(it[2] for it in named)
        del named
        examiner = Examiner(ClusterAccess(self._cluster))
        new_id = await relocation.repack(
            self._cluster, examiner, bucket, pieces, plaintext, aim="merge"
        )
        if new_id is None:
            raise UnavailableError("A merged segment was not stored safely. See `nacre status`.")
        await self._catalog.record(monitor.add, "bytes_merged", len(plaintext))
        log.info("merged small segments", bucket=bucket.info.name, count=len(batch))
        if is_full or _GROWTH * len(pieces) > _EXTENTS_MAX:
            await self._catalog.record(merging.settle, [new_id])


def _batches(sources: Sequence[Source]) -> Iterator[list[Source]]:
    """All but the last are full."""
    batch, size, count = list[Source](), 0, 0
    for source in sources:
        if batch and (
            size + source.size > SEGMENT_BYTES or count + source.extent_count > _EXTENTS_MAX
        ):
            yield batch
            batch, size, count = [], 0, 0
        batch.append(source)
        size, count = size + source.size, count + source.extent_count
    yield batch


def _growing(sources: Sequence[Source]) -> list[Source]:
    """Without those that are too large beside the rest."""
    kept, size = sorted(sources, key=lambda it: it.size), sum(it.size for it in sources)
    while kept and _GROWTH * kept[-1].size > size:
        size -= kept.pop().size
    return kept


def _is_worthwhile(sources: Sequence[Source], is_full: bool) -> bool:
    return len(sources) > 1 if is_full else len(_growing(sources)) >= _SOURCES_MIN
