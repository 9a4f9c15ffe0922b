"""Streams ranges of one body, a few verified windows ahead of its reader."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, Self

from nacre_core.buffers import KIB, MIB
from nacre_core.runtime.process.budget import Reservation
from nacre_core.runtime.process.tasks import cancel, together
from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Pin
from nacre_store.segments.reader import read_segment, shunned_fragments
from nacre_store.streams import preflight, read_plan
from nacre_store.streams.read_plan import Located, Stretch

_READ_AHEAD_BYTES = 8 * MIB
_WINDOWS_AHEAD_MAX = 8
_SMALL_SEGMENT_BYTES_MAX = 32 * KIB
# While others wait for memory, a reader that takes this long over a piece gives up what it holds.
_STALL_S = 0.3
_PIECE_BYTES = 64 * KIB
_TAIL_BYTES = 4 * KIB
_SLOW_WINDOW_BYTES = 256 * KIB


class _Fetch(NamedTuple):
    task: asyncio.Future[list[memoryview]]
    memory: Reservation
    window: list[Stretch]


def is_short(located: Located) -> bool:
    """A short read is fetched whole before its reply begins, so it needs no pin to begin."""
    return not located.rest and _cost(located.stretches) <= _READ_AHEAD_BYTES


class Download:
    def __init__(
        self,
        cluster: Cluster,
        body_id: bytes,
        pieces: Sequence[range] | Located,
        pin: Pin | None = None,
    ) -> None:
        self._cluster = cluster
        self._body_id = body_id
        self._located = pieces if isinstance(pieces, Located) else Located([], pieces)
        self._planned: deque[list[Stretch]] = deque()
        self._ahead: deque[_Fetch] = deque()
        self._pin = pin
        self._early: _Fetch | None = None
        self._fetched_early: dict[Extent, tuple[_Fetch, int]] = {}
        self._unsent: deque[memoryview] = deque()  # of the first window ahead
        self._sent_bytes = 0  # likewise
        self._lent = False  # whether a view of it has been handed out
        self._pinning: asyncio.Task[bool] | None = None
        self._handed_at: float | None = None
        self._is_slow = False

    async def __aenter__(self) -> Self:
        self._cluster.read_memory.yielders.add(self._give_way)
        return self

    async def __aexit__(self, *_error: object) -> None:
        self._cluster.read_memory.yielders.discard(self._give_way)
        fetches, self._ahead = [*self._ahead, *filter(None, [self._early])], deque()
        for fetch in fetches:
            fetch.memory.release()
        await cancel([*(fetch.task for fetch in fetches), *filter(None, [self._pinning])])

    async def start(self) -> None:
        """Fails now, while the client can still be told why, if the read is bound to fail."""
        stretches = self._located.stretches
        if is_short(self._located):
            self._located = Located([], [])
            if stretches:
                memory = await self._cluster.read_memory.reserve(_cost(stretches))
                fetched = asyncio.get_running_loop().create_future()
                self._ahead.append(_Fetch(fetched, memory, stretches))
                fetched.set_result(await self._fetch(stretches))
            return
        await self._read_ahead()
        for stretch in await preflight.doubtful(self._cluster, stretches):
            await self._fetch([stretch])
        await self._ahead[0].task

    async def chunks(self) -> AsyncIterator[memoryview]:
        if not self._ahead:
            await self._read_ahead()
        while self._ahead:
            self._unsent = deque(await self._ahead[0].task)
            self._sent_bytes, self._lent, is_last = 0, False, False
            while self._unsent:
                piece = self._next_piece()
                is_last = not self._unsent and len(self._ahead) == 1 and not await self._plan()
                if is_last and self._pin:
                    # Now, so that a client which has every byte never finds the space still held.
                    await self._pin.release()
                self._handed_at = None if is_last else time.monotonic()
                yield piece
                self._handed_at = None
            if self._ahead:
                self._ahead.popleft().memory.release()
            if not is_last:
                await self._read_ahead()

    def _next_piece(self) -> memoryview:
        """A view that waits in a socket's buffer keeps its whole window in memory.

        So a window ends with a copy, which the socket takes only once the views have left it.
        """
        piece = self._unsent.popleft()
        if len(piece) <= _PIECE_BYTES or self._is_slow or self._cluster.read_memory.is_tight:
            piece, rest = memoryview(bytes(piece[:_PIECE_BYTES])), piece[_PIECE_BYTES:]
        else:
            piece, rest = piece[:-_TAIL_BYTES], piece[-_TAIL_BYTES:]
            self._lent = True
        if rest:
            self._unsent.appendleft(rest)
        self._sent_bytes += len(piece)
        return piece

    def _give_way(self) -> None:
        """Drops what has been fetched and not sent. It is fetched again, a little at a time."""
        if not (self._ahead and self._handed_at and time.monotonic() - self._handed_at > _STALL_S):
            return
        if self._pin and not self._pin.is_held:
            self._pinning = self._pinning or asyncio.create_task(self._pin.hold(self._body_id))
            return
        dropped, self._ahead, skipped = self._ahead, deque(), self._sent_bytes
        if self._lent:  # letting go of this window would free nothing
            self._ahead, skipped = deque([dropped.popleft()]), 0
        else:
            self._unsent.clear()
        windows = [*(fetch.window for fetch in dropped), *self._planned]
        rest = read_plan.beyond([it for window in windows for it in window], skipped)
        self._planned = deque(read_plan.windows(rest, (), _SLOW_WINDOW_BYTES))
        self._is_slow = True
        for fetch in (*dropped, *filter(None, [self._early])):
            fetch.memory.release()
            if not fetch.task.cancel():
                fetch.task.exception()  # so that it is not logged as overlooked
        self._early, self._fetched_early = None, {}

    async def _read_ahead(self) -> None:
        budget = self._cluster.read_memory
        while self._has_room() and await self._plan():
            cost = _cost(self._planned[0])
            memory = budget.try_reserve(cost) if self._ahead else await budget.reserve(cost)
            if memory is None:
                return
            self._launch(self._planned.popleft(), memory)

    def _launch(self, window: list[Stretch], memory: Reservation) -> None:
        self._ahead.append(_Fetch(asyncio.create_task(self._gather(window)), memory, window))

    def _has_room(self) -> bool:
        if self._is_slow and self._cluster.read_memory.is_tight:
            return not self._ahead
        held = sum(fetch.memory.size for fetch in self._ahead)
        return len(self._ahead) < 2 or (
            held < _READ_AHEAD_BYTES and len(self._ahead) < _WINDOWS_AHEAD_MAX
        )

    async def _plan(self) -> bool:
        """Whether there is another window, which is then first in `_planned`."""
        if not self._planned:
            stretches, rest = self._located
            if rest and not stretches:
                stretches, rest = await self._locate(rest)
            self._located = Located([], rest)
            degraded = set()
            for _, placed in stretches:
                shape = placed.segment.geometry
                shunned = shunned_fragments(placed, await self._cluster.roster.holders(placed))
                if any(number < shape.k or shape.rotations > 1 for number in shunned):
                    degraded.add(placed.segment.id)
            self._planned.extend(read_plan.windows(stretches, degraded))
            await self._fetch_small_early(stretches)
        return bool(self._planned)

    async def _fetch_small_early(self, stretches: list[Stretch]) -> None:
        """Fetches small pages all at once, so that each node is called once for its share."""
        small = [it for it in stretches if it.placed.segment.size <= _SMALL_SEGMENT_BYTES_MAX]
        if len(small) < 2:
            return
        if self._early:
            await self._early.task
            self._early.memory.release()
        if memory := self._cluster.read_memory.try_reserve(_cost(small)):
            self._early = early = _Fetch(asyncio.create_task(self._fetch(small)), memory, small)
            self._fetched_early |= {extent: (early, at) for at, (extent, _) in enumerate(small)}

    async def _locate(self, pieces: Sequence[range]) -> Located:
        return await self._cluster.catalog.read(read_plan.locate, self._body_id, pieces)

    async def _gather(self, window: list[Stretch]) -> list[memoryview]:
        early = [self._fetched_early.pop(extent, None) for extent, _ in window]
        rest = iter(
            await self._fetch([it for it, had in zip(window, early, strict=True) if not had])
        )
        return [(await had[0].task)[had[1]] if had else next(rest) for had in early]

    async def _fetch(self, window: list[Stretch]) -> list[memoryview]:
        while True:
            try:
                return await self._read(window)
            except (DataLostError, UnavailableError):
                # A segment may have been moved, rewritten or collected since it was looked up.
                now, _ = await self._locate([extent.span for extent, _ in window])
                if now == window:
                    raise
                window = now

    async def _read(self, window: list[Stretch]) -> list[memoryview]:
        """Reads each segment once, however many pages cut it."""
        spans: dict[bytes, list[range]] = defaultdict(list)
        for extent, _ in window:
            spans[extent.segment_id].append(range(extent.offset, extent.offset + extent.length))
        placed = {extent.segment_id: each for extent, each in window}
        found = await together(read_segment(self._cluster, placed[at], spans[at]) for at in spans)
        views = dict(zip(spans, map(iter, found), strict=True))
        return [next(views[extent.segment_id]) for extent, _ in window]


def _cost(window: Sequence[Stretch]) -> int:
    """The memory that its plaintext takes, which comes in whole blocks."""
    return sum(
        extent.length
        + min(placed.segment.geometry.block_bytes, placed.segment.size - extent.length)
        for extent, placed in window
    )
