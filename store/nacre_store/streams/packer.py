"""Small objects that are written at the same time share a segment, and so its files and syncs.

A write waits for company only if there was a crowd a moment ago. Else it goes alone, as any
other would.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar, cast

from sqlalchemy import Connection

from nacre_core.buffers import KIB, MIB, Rope
from nacre_core.runtime.process.batching import settle
from nacre_core.runtime.process.budget import Budget
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine.ledger import whole_or_not
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import bodies
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.packs import COPIED_BYTES_MAX, TENANT_BYTES_MAX
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.segments.writer import SegmentWrite

T = TypeVar("T")

# Up to this size, an object on its own is stored as plain copies too.
_TINY_BYTES_MAX = 16 * KIB
_PACK_BYTES_MAX = 4 * MIB
_OBJECTS_MAX = 64
_PACKS_IN_FLIGHT_MAX = 2
_LINGER_S = 0.02
_MEMORY_S = 0.5

# A bucket's id, and the settings that its writers saw.
_Kind = tuple[bytes, str, str]


class _Write(NamedTuple):
    content: Rope
    commit: Callable[[Connection, bytes], object]


_Waiting = tuple[_Write, asyncio.Future[Any]]


@dataclass
class _Queue:
    bucket: BucketRecord  # as the latest writer saw it
    waiting: deque[_Waiting] = field(default_factory=deque)
    packs: dict[asyncio.Task[None], int] = field(default_factory=dict)  # in flight, and their sizes
    timer: asyncio.TimerHandle | None = None


class Packer:
    def __init__(self, cluster: Cluster, workers: int) -> None:
        self._cluster = cluster
        self._queues: dict[_Kind, _Queue] = {}
        self._in_flight_max = max(_PACKS_IN_FLIGHT_MAX // workers, 1)
        # When each of the last packs ended, and how many writes its bucket had then.
        self._crowds = deque[tuple[float, int]](maxlen=4)
        # Slow senders can hold all of this, and then only keep others from sharing.
        self._share = Budget(cluster.upload_memory.total_bytes // 2)

    @contextlib.contextmanager
    def admitting(self, bucket: BucketRecord, length: int) -> Iterator[bool]:
        """Whether a write of this length may be held whole, until the block ends."""
        if length <= _TINY_BYTES_MAX or length > TENANT_BYTES_MAX or bucket.extras.quota_bytes:
            # A quota refuses a whole pack, of which some objects might fit.
            yield 0 < length <= _TINY_BYTES_MAX
            return
        with contextlib.ExitStack() as held:
            found = [it.try_reserve(length) for it in (self._share, self._cluster.upload_memory)]
            for memory in filter(None, found):
                held.enter_context(memory)
            if not all(found):
                held.close()
            yield all(found)

    async def write(
        self, bucket: BucketRecord, content: Rope, commit: Callable[[Connection, bytes], T]
    ) -> T:
        """`commit` is given an open body that holds `content`, once that is durable."""
        kind = bucket.id, bucket.info.profile, bucket.info.grouping
        queue = self._queues.setdefault(kind, _Queue(bucket))
        queue.bucket = bucket
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        queue.waiting.append((_Write(content, commit), outcome))
        self._begin_due(kind)
        return await outcome

    def _begin_due(self, kind: _Kind, *, is_overdue: bool = False) -> None:
        """Most of a pack's cost is fixed. So in a crowd, it waits a moment for its share."""
        queue, loop = self._queues[kind], asyncio.get_running_loop()
        crowd = max((size for at, size in self._crowds if loop.time() - at < _MEMORY_S), default=0)
        least = 1 if is_overdue else min(crowd // self._in_flight_max, _OBJECTS_MAX) or 1
        while len(queue.packs) < self._in_flight_max and len(queue.waiting) >= least:
            pack = self._take(queue.waiting)
            queue.packs[asyncio.create_task(self._work(kind, pack))] = len(pack)
        if queue.timer and (queue.packs or not queue.waiting):
            queue.timer.cancel()
            queue.timer = None
        if queue.waiting and not (queue.packs or queue.timer):
            queue.timer = loop.call_later(
                _LINGER_S, partial(self._begin_due, kind, is_overdue=True)
            )
        if not (queue.waiting or queue.packs):
            del self._queues[kind]

    async def _work(self, kind: _Kind, pack: list[_Waiting]) -> None:
        queue = self._queues[kind]
        try:
            settle(pack, await self._store(queue.bucket, [write for write, _ in pack]))
        except Exception as error:
            settle(pack, [error] * len(pack))
        crowd = len(queue.waiting) + sum(queue.packs.values())
        self._crowds.append((asyncio.get_running_loop().time(), crowd))
        del queue.packs[cast(asyncio.Task[None], asyncio.current_task())]
        self._begin_due(kind)

    @staticmethod
    def _take(waiting: deque[_Waiting]) -> list[_Waiting]:
        pack, room = list[_Waiting](), _PACK_BYTES_MAX
        while waiting and len(pack) < _OBJECTS_MAX and room >= len(waiting[0][0].content):
            pack.append(waiting.popleft())
            room -= len(pack[-1][0].content)
        return pack

    async def _store(self, bucket: BucketRecord, writes: list[_Write]) -> list[object]:
        cluster, content = self._cluster, Rope(it for write in writes for it in write.content)
        are_tiny = all(len(write.content) <= _TINY_BYTES_MAX for write in writes)
        as_copies = len(writes) > 1 and are_tiny and len(content) <= COPIED_BYTES_MAX
        async with Intent(cluster) as intent:
            pack = await SegmentWrite.place(
                cluster, intent, bucket, 0, len(content), as_copies=as_copies
            )
            await pack.send(content, tolerance_min=1)
            if len(writes) == 1:
                return [await intent.commit(lambda db: writes[0].commit(db, intent.id))]

            def commit(write: _Write, offset: int, db: Connection) -> object:
                bodies.begin(db, body_id := new_id(), cluster.lease_s)
                bodies.add_uncounted(
                    db, body_id, Extent(0, pack.segment.id, offset, len(write.content))
                )
                return write.commit(db, body_id)

            def commit_all(db: Connection) -> list[object]:
                """Each on its own, so that a failed condition fails no other."""
                offsets = accumulate((len(write.content) for write in writes), initial=0)
                steps = (partial(commit, *it) for it in zip(writes, offsets, strict=False))
                results = [whole_or_not(db, step) for step in steps]
                stored = sum(not isinstance(result, Exception) for result in results)
                bodies.count_users(db, {pack.segment.id: stored})
                bodies.abandon(db, intent.id)
                return results

            return await intent.commit(commit_all)
