"""Streams a range of one body, a few verified windows ahead of its reader."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.store import preflight
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.leases import Pin
from nacre_auditor.store.reading import read_segment, shunned_fragments
from nacre_core.buffers import MIB
from nacre_core.catalog import bodies, segments
from nacre_core.catalog.bodies import Extent
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.runtime.budget import Reservation
from nacre_core.runtime.tasks import cancel, together
from nacre_core.wire.errors import DataLostError, UnavailableError

_WINDOW_BYTES = 2 * MIB
# A read this short is fetched whole before its reply begins, so it needs no pin.
READ_AHEAD_BYTES = 8 * MIB
_WINDOWS_AHEAD_MAX = 32
_EXTENTS_PER_LOOKUP = 64


class BodyGoneError(UnavailableError):
    """The body was replaced and collected while it was being read."""


class Stretch(NamedTuple):
    extent: Extent
    placed: PlacedSegment


class _Window(NamedTuple):
    task: asyncio.Task[memoryview]
    memory: Reservation


def locate(db: Connection, body_id: bytes, span: range) -> list[Stretch]:
    """Where the first part of `span` is stored."""
    if not span:
        return []
    found = bodies.extents_between(db, body_id, span.start, span.stop, _EXTENTS_PER_LOOKUP)
    if not found:
        raise BodyGoneError("The object was replaced or deleted during the read. Read it again.")
    placed = segments.placements(db, {extent.segment_id for extent in found})
    return [Stretch(extent, placed[extent.segment_id]) for extent in found]


class Download:
    def __init__(
        self, cluster: Cluster, body_id: bytes, span: range, first: list[Stretch], pin: Pin
    ) -> None:
        self._cluster = cluster
        self._body_id = body_id
        self._unplanned = span
        self._located = deque(first)
        self._planned: deque[Stretch] = deque()
        self._ahead: deque[_Window] = deque()
        self._pin = pin

    async def start(self) -> None:
        """Fails now, while the client can still be told why, if the read is bound to fail."""
        stretches = list(self._located)
        if len(self._unplanned) <= READ_AHEAD_BYTES:
            await self._read_ahead(whole=True)
            await together(window.task for window in self._ahead)
            return
        await self._read_ahead()
        for extent, placed in await preflight.doubtful(self._cluster, stretches):
            await self._fetch(Stretch(extent, placed))
        await self._ahead[0].task

    async def chunks(self) -> AsyncIterator[memoryview]:
        while self._ahead:
            chunk = await self._ahead[0].task
            if len(self._ahead) == 1 and not self._planned and not self._unplanned:
                # Now, so that a client which has every byte never finds the space still held.
                await self._pin.release()
            yield chunk
            self._ahead.popleft().memory.release()
            await self._read_ahead()

    async def close(self) -> None:
        windows, self._ahead = self._ahead, deque()
        for window in windows:
            window.memory.release()
        await cancel(window.task for window in windows)

    async def _read_ahead(self, *, whole: bool = False) -> None:
        budget = self._cluster.transfer_memory
        with await budget.reserve(len(self._unplanned)) if whole else budget.nothing() as prepaid:
            while (whole or self._has_room()) and await self._plan():
                length = self._planned[0].extent.length
                memory: Reservation | None
                if whole:
                    memory = prepaid.transfer(length)
                elif self._ahead:
                    memory = budget.try_reserve(length)
                else:
                    memory = await budget.reserve(length)
                if memory is None:
                    return
                task = asyncio.create_task(self._fetch(self._planned.popleft()))
                self._ahead.append(_Window(task, memory))

    def _has_room(self) -> bool:
        held = sum(window.memory.size for window in self._ahead)
        return len(self._ahead) < 2 or (
            held < READ_AHEAD_BYTES and len(self._ahead) < _WINDOWS_AHEAD_MAX
        )

    async def _plan(self) -> bool:
        """Whether there is another window, which is then first in `_planned`."""
        if not self._planned and self._unplanned:
            if not self._located:
                found = await self._cluster.catalog.read(locate, self._body_id, self._unplanned)
                self._located.extend(found)
            stretch = self._located.popleft()
            self._unplanned = self._unplanned[stretch.extent.length :]
            holders = await self._cluster.roster.holders(stretch.placed)
            self._planned.extend(_windows(stretch, shunned_fragments(stretch.placed, holders)))
        return bool(self._planned)

    async def _fetch(self, stretch: Stretch) -> memoryview:
        while True:
            extent, placed = stretch
            try:
                return await read_segment(self._cluster, placed, extent.offset, extent.length)
            except (DataLostError, UnavailableError):
                # The segment may have been moved, rewritten or collected since it was looked up.
                span = range(extent.start, extent.end)
                [stretch] = await self._cluster.catalog.read(locate, self._body_id, span)
                if stretch == (extent, placed):
                    raise


def _windows(stretch: Stretch, shunned: set[int]) -> Iterator[Stretch]:
    extent, placed = stretch
    geometry = placed.segment.geometry
    if any(number < geometry.k for number in shunned) and 2 * extent.length > placed.segment.size:
        # Decoding needs blocks from all over the segment, so in one window each comes only once.
        yield stretch
        return
    step = _WINDOW_BYTES // geometry.block_bytes * geometry.block_bytes
    for start in range(extent.start - extent.offset % geometry.block_bytes, extent.end, step):
        yield Stretch(extent.within(start, start + step), placed)
