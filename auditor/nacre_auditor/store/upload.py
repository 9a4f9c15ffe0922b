"""Cuts a stream of any length into segments, and stores them while more arrives."""

import asyncio
import hashlib
import math
from collections import deque
from collections.abc import AsyncIterable

from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.leases import Intent
from nacre_auditor.store.writing import SegmentWrite
from nacre_core.buffers import MIB, Buffer, Rope
from nacre_core.catalog.buckets import BucketRecord
from nacre_core.coding.geometry import STAGGERED_BYTES_MIN
from nacre_core.runtime.budget import Reservation
from nacre_core.runtime.tasks import cancel, compute, together
from nacre_core.wire.names import check_size

SEGMENT_BYTES = 16 * MIB
# A segment is cut only when this much more has come, so that the last one is never tiny.
_BUFFER_BYTES = SEGMENT_BYTES + STAGGERED_BYTES_MIN
# What a stream of unknown length may bring before it must reserve a whole buffer.
_TRIAL_BYTES = MIB
_SEGMENTS_IN_FLIGHT_MAX = 2


class Upload:
    def __init__(
        self,
        cluster: Cluster,
        intent: Intent,
        bucket: BucketRecord,
        *,
        start: int = 0,
        tolerance_min: int = 1,
    ) -> None:
        self._cluster = cluster
        self._intent = intent
        self._bucket = bucket
        self._start = start
        self._tolerance_min = tolerance_min
        self._sending: deque[asyncio.Task[None]] = deque()
        self._hashing = asyncio.Lock()  # first come, first served: that keeps the order
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._buffer = Rope()
        self.size = 0

    @property
    def md5(self) -> bytes:
        return self._md5.digest()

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
        memory = await self._reserve(_TRIAL_BYTES if length is None else length)
        try:
            async for chunk in chunks:
                self._buffer.append(chunk)
                while len(self._buffer) >= cut + STAGGERED_BYTES_MIN:
                    await self._launch(cut, memory)
                    memory.release()
                    memory = await self._reserve(length - self.size if length else _BUFFER_BYTES)
                if len(self._buffer) > memory.size:
                    memory.release()
                    memory = await self._reserve(_BUFFER_BYTES)
            if len(self._buffer) > SEGMENT_BYTES:
                await self._launch(len(self._buffer) // 2, memory)
            if self._buffer:
                await self._launch(len(self._buffer), memory)
            await together(self._sending)
        finally:
            memory.release()
            await cancel(self._sending)

    async def _reserve(self, size: int) -> Reservation:
        return await self._cluster.transfer_memory.reserve(max(0, min(size, _BUFFER_BYTES)))

    async def _launch(self, size: int, memory: Reservation) -> None:
        """Sends the buffer's first `size` bytes as a segment, which takes its share of `memory`."""
        check_size(self.size + size)
        while len(self._sending) >= _SEGMENTS_IN_FLIGHT_MAX:
            await self._sending[0]
            self._sending.popleft()
        start = self._start + self.size
        write = await SegmentWrite.place(self._cluster, self._intent, self._bucket, start, size)
        plaintext, self._buffer = self._buffer.split(size)
        self.size += size
        share = memory.transfer(size)
        task = asyncio.create_task(self._send(write, plaintext))
        task.add_done_callback(lambda _: share.release())
        self._sending.append(task)

    async def _send(self, write: SegmentWrite, plaintext: Rope) -> None:
        await together([self._hash(plaintext), write.send(plaintext, self._tolerance_min)])

    async def _hash(self, plaintext: Rope) -> None:
        def work() -> None:
            for chunk in plaintext:
                self._md5.update(chunk)

        async with self._hashing:
            await compute(work)
