"""A throttled walk over segments that keeps its place in the catalog."""

import asyncio
import time
from collections.abc import AsyncIterator

from sqlalchemy import Connection

from nacre_auditor.upkeep import pacing
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.catalog.upkeep import monitor, passes


class Walk:
    def __init__(
        self, catalog: Catalog, name: str, scope: Scope, period_s: float, share_read: float = 1.0
    ) -> None:
        """`share_read` is how much of a segment's bytes the work reads."""
        self._catalog = catalog
        self._name = name
        self.stretch = passes.Stretch.named(name)
        self._scope = scope
        self._period_s = period_s
        self._share_read = share_read
        self._progress = passes.Progress()
        self._stored_start = 0.0
        self._rest_until = 0.0
        self.resumed_after = b""

    @property
    def position(self) -> bytes | None:
        """The last segment id handed out. None once the walk is at its end."""
        return self._progress.after

    async def is_under_way(self, *, may_begin: bool) -> bool:
        self._progress = await self._catalog.read(passes.get, self._name)
        now, self._stored_start = time.time(), self._progress.started_at
        due = may_begin and pacing.is_due(self._progress.started_at, self._period_s, now)
        if self._progress.after is None and due and await self._page(b""):
            self._progress = passes.Progress(b"", now)
        self.resumed_after = self._progress.after or b""
        return self._progress.after is not None

    async def steps(self) -> AsyncIterator[list[PlacedSegment]]:
        """Call `save` when a step's work is safely done."""
        count, stored_bytes = await self._catalog.read(segments.totals)
        rate = pacing.bytes_per_s(self._cost(count, stored_bytes), self._period_s)
        while page := await self._page(self._progress.after or b""):
            costed = ((placed, self._cost(1, placed.segment.stored_bytes)) for placed in page)
            for step, seconds in pacing.steps(costed, rate):
                await asyncio.sleep(self._rest_until - time.monotonic())
                self._rest_until = time.monotonic() + seconds
                self._progress = self._progress._replace(after=step[-1].segment.id)
                # Looked up again, since the page has aged while the walk rested.
                ids = [placed.segment.id for placed in step]
                yield list((await self._catalog.read(segments.needed, ids)).values())
        self._progress = self._progress._replace(after=None)

    async def save(self) -> None:
        def enter(db: Connection) -> None:
            # An auditor that was paused must not skip a part of the pass that has begun since.
            own = self._stored_start, self._progress.started_at
            if passes.get(db, self._name).started_at not in own:
                return
            passes.save(db, self._name, self._progress)
            kind = self._name.partition("-")[0]
            if self._progress.after is None and not (
                kind == passes.FULL and passes.under_way(db, kind)
            ):
                monitor.add(db, "passes", 1, kind)

        await self._catalog.record(enter)

    def _cost(self, count: int, stored_bytes: int) -> int:
        return pacing.cost(count, round(stored_bytes * self._share_read))

    async def _page(self, after: bytes) -> list[PlacedSegment]:
        page = await self._catalog.read(segments.page, self._scope, after, SEGMENTS_PER_PAGE)
        last = self.stretch.last
        return [placed for placed in page if last is None or placed.segment.id <= last]
