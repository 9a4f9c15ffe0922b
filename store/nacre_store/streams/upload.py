"""Cuts a stream of any length into segments, and stores them while more arrives."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterable

from nacre_core.buffers import KIB, MIB, Buffer, Rope
from nacre_core.coding.geometry import STAGGERED_BYTES_MIN
from nacre_core.runtime.process.tasks import cancel, together
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import check_size
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Algorithm, DigestTexts
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.segments.writer import SegmentWrite
from nacre_store.streams.incoming import Digests, Incoming

SEGMENT_BYTES = 16 * MIB
# Held back when a segment is cut, so that the last one is never tiny.
_TAIL_BYTES = STAGGERED_BYTES_MIN
# Memory is reserved as bytes come, so a slow client holds little more than it has sent.
_STEP_BYTES = 3 * MIB
_STEP_WAIT_S = 0.1
# While others wait for memory, a segment that has taken this long to fill is cut short.
_PATIENCE_S = 2.0
_SEGMENTS_IN_FLIGHT_MAX = 2
# A client that keeps others waiting gets only a little room at a time, and this much uncounted.
_STALL_S = 0.3
_UNCOUNTED_BYTES = 32 * KIB
_SMALL_STEP_BYTES = 256 * KIB


async def ingest(
    cluster: Cluster,
    intent: Intent,
    bucket: BucketRecord,
    incoming: Incoming,
    *also: Algorithm | None,
) -> tuple[int, DigestTexts]:
    """Makes the bytes durable in the intent's body. Returns their size and verified digests."""
    digests = incoming.digests(*also)
    upload = Upload(cluster, intent, bucket, digests=digests)
    await upload.receive(incoming.chunks, incoming.length)
    return upload.size, digests.verified(incoming.claims)


class Upload:
    def __init__(
        self,
        cluster: Cluster,
        intent: Intent,
        bucket: BucketRecord,
        *,
        start: int = 0,
        tolerance_min: int = 1,
        digests: Digests | None = None,
    ) -> None:
        self._cluster = cluster
        self._intent = intent
        self._bucket = bucket
        self._start = start
        self._tolerance_min = tolerance_min
        self._sending: deque[asyncio.Task[None]] = deque()
        self._digests = digests or Digests(())
        self._buffer = Rope()
        self._budget = cluster.upload_memory
        self._memory = self._budget.nothing()
        self._filling_since = time.monotonic()
        self._awaited_since: float | None = None
        self._has_stalled = False
        self._clearing: asyncio.Task[None] | None = None
        self.size = 0

    async def receive(
        self, chunks: AsyncIterable[Buffer], length: int | None, *, evenly: bool = False
    ) -> None:
        """Returns once every byte is durable in the intent's body. `length` is only a hint.

        `evenly` makes the segments alike in size, where else only the last is short.
        """
        cut = SEGMENT_BYTES
        if evenly and length:
            cut = math.ceil(length / math.ceil(length / SEGMENT_BYTES))
        check_size(length or 0)
        self._budget.yielders.add(self._give_way)
        try:
            await self._grow(length)
            self._awaited_since = time.monotonic()
            async for chunk in chunks:
                await self._resume()
                self._buffer.append(chunk)
                while len(self._buffer) >= cut + _TAIL_BYTES:
                    await self._launch(cut)
                if self._budget.contended and self._is_slow() and self._can_cut_short():
                    await self._launch(len(self._buffer) - _TAIL_BYTES)
                while len(self._buffer) > max(self._memory.size, _UNCOUNTED_BYTES):
                    await self._grow(length)
                self._awaited_since = time.monotonic()
            await self._resume()
            if len(self._buffer) > SEGMENT_BYTES:
                await self._launch(len(self._buffer) // 2)
            if self._buffer:
                await self._launch(len(self._buffer))
            await together(self._sending)
        finally:
            self._budget.yielders.discard(self._give_way)
            self._memory.release()
            await cancel([*filter(None, [self._clearing]), *self._sending])

    def _give_way(self) -> None:
        """Stores what a stalled or dripping client has sent so far, to free its memory."""

        async def clear() -> None:
            try:
                if len(self._buffer) > _UNCOUNTED_BYTES:
                    await self._launch(min(len(self._buffer), SEGMENT_BYTES))
            finally:
                self._memory.release()

        if self._awaited_since and self._memory.size and not self._clearing:
            drips = self._is_slow() and not self._can_cut_short()
            if drips or time.monotonic() - self._awaited_since > _STALL_S:
                self._has_stalled, self._clearing = True, asyncio.create_task(clear())

    async def _resume(self) -> None:
        self._awaited_since = None
        if self._clearing:
            await self._clearing
            self._clearing = None

    def _is_slow(self) -> bool:
        return time.monotonic() - self._filling_since > _PATIENCE_S

    def _can_cut_short(self) -> bool:
        return len(self._buffer) >= STAGGERED_BYTES_MIN + _TAIL_BYTES

    async def _grow(self, length: int | None) -> None:
        """Never waits long while it holds memory, or uploads would wait for each other."""
        if not self._can_cut_short():
            self._memory.release()
            step = _STEP_BYTES
            if self._has_stalled:
                step = max(2 * len(self._buffer), _SMALL_STEP_BYTES)
            left = step if length is None else length - self.size
            self._memory = await self._budget.reserve(max(min(left, step), len(self._buffer)))
            self._filling_since = time.monotonic()
            return
        try:
            self._memory.absorb(await self._budget.reserve(_STEP_BYTES, _STEP_WAIT_S))
        except UnavailableError:
            # A segment that is being sent will free memory. With none, all wait for each other.
            if self._is_slow() or not self._cluster.coding_memory.in_use:
                await self._launch(len(self._buffer) - _TAIL_BYTES)

    async def _launch(self, size: int) -> None:
        """Sends the buffer's first `size` bytes as a segment, which takes its share of memory."""
        check_size(self.size + size)
        while len(self._sending) >= _SEGMENTS_IN_FLIGHT_MAX:
            await self._sending[0]
            self._sending.popleft()
        start = self._start + self.size
        write = await SegmentWrite.place(self._cluster, self._intent, self._bucket, start, size)
        plaintext, self._buffer = self._buffer.split(size)
        self.size += size
        self._filling_since = time.monotonic()
        share = self._memory.transfer(size)
        task = asyncio.create_task(self._send(write, plaintext))
        task.add_done_callback(lambda _: share.release())
        self._sending.append(task)

    async def _send(self, write: SegmentWrite, plaintext: Rope) -> None:
        hashing = self._digests.update(plaintext)
        await together([hashing, write.send(plaintext, self._tolerance_min)])
