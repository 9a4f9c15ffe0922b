"""Compares the catalog with the nodes' last entries: before it is used, and at each probe."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Collection
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.format.entry import volume_of
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire.errors import NacreError, UnavailableError
from nacre_core.wire.node import Tip
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.engine import ledger, outbox
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.catalog.engine.head import Head
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.journal import catching_up, spool
from nacre_store.journal.scratch import Scratch
from nacre_store.journal.sources import Sources
from nacre_store.journal.spool import Spool

_SHIPPING_PERIOD_S = 1.0
_COMPARING_GAP_S = 1.0
# A request waits so long for the catalog to catch up.
_PATIENCE_S = 20.0
_RETRY_S = 3.0


class _View(NamedTuple):
    epoch: Epoch
    head: Head | None
    state: cluster_table.State
    ids: dict[int, bytes]

    @classmethod
    def read(cls, db: Connection, tips: Collection[Tip]) -> "_View":
        ids = outbox.ids_of(db, (tip.number for tip in tips))
        return cls(ledger.of(db).epoch, outbox.find_head(db), cluster_table.state(db), ids)


class Keeper:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._roster = cluster.roster
        self._turn = asyncio.Lock()
        self._comparing: asyncio.Task[None] | None = None
        self._catching_up: asyncio.Task[None] | None = None
        self._judged_at = self._failed_at = -_RETRY_S
        self._looked_into: tuple[Epoch | None, set[Tip]] = None, set()
        self._unheard: set[Node] = set()
        self.obstacle = ""  # to catching up

    async def compare(self) -> None:
        give_up_at, rounds = time.monotonic() + _PATIENCE_S, 0
        while not self._catalog.epoch.is_cleared:
            await self._probe()
            if self._catching_up and not self._catalog.epoch.is_cleared:
                await asyncio.wait(
                    [self._catching_up], timeout=max(give_up_at - time.monotonic(), 0)
                )
            # The first probe may have begun before the obstacle was removed.
            is_stuck = (
                (rounds := rounds + 1) > 1 and self.obstacle
            ) or time.monotonic() > give_up_at
            if is_stuck and not self._catalog.epoch.is_cleared:
                raise UnavailableError(
                    f"{holds.BEHIND} {self.obstacle}".strip(), headers={"Retry-After": "5"}
                )

    async def require_nodes(self) -> None:
        """A node that has not been heard may be ahead, so it is asked before it gets an entry."""
        is_stale = time.monotonic() - self._judged_at > _COMPARING_GAP_S
        if not self._catalog.epoch.is_compared and (
            is_stale or not self._cluster.shipper.has_nodes
        ):
            await self._probe()
        await self._cluster.shipper.require_nodes()

    async def ship(self, epoch: Epoch) -> None:
        await self._cluster.shipper.ship(epoch)

    @contextlib.asynccontextmanager
    async def keeping(self) -> AsyncIterator[None]:
        async def ship_the_rest() -> None:
            """What nobody waits for, and what a process that has died left behind."""
            if self._catalog.epoch.is_compared and self._cluster.shipper.waiting:
                await self._cluster.shipper.ship_fully()

        try:
            async with background(every(_SHIPPING_PERIOD_S, ship_the_rest, "shipping entries")):
                yield
        finally:
            await cancel(filter(None, (self._comparing, self._catching_up)))

    async def judge(self, epoch: Epoch) -> None:
        """By the answers to a probe that began in this epoch."""
        heard = [node for node in self._roster.nodes if node.status and not node.problem]
        tips = {node.status.journal for node in heard if node.status}
        returned = {it.status.journal for it in heard if it.status and it in self._unheard}
        sequences = [node.status.sequence for node in heard if node.status]
        async with self._turn:
            if self._catching_up and not self._catching_up.done():
                return
            # Read after the answers, so that a catalog which is up to date cannot seem behind.
            view = await self._catalog.peek(_View.read, tips)
            if view.epoch is not epoch:
                return
            if view.head:
                epoch.see(view.head)
            if await self._is_behind(
                view, tips, returned, catching_up.vouched(sequences, self._cluster.shipper.copies)
            ):
                self._begin_catching_up(view.state.sequence)
                return
            self._unheard = {*self._roster.nodes} - {*heard}
            absent = len(self._unheard & {*self._roster.active})
            epoch.is_cleared, epoch.heard = True, max(epoch.heard, len(heard))
            epoch.is_compared |= bool(heard) and absent < self._cluster.shipper.copies
            self._judged_at, self.obstacle = time.monotonic(), ""

    async def _probe(self) -> None:
        """Those who wait together share one."""
        if self._comparing is None or self._comparing.done():
            self._comparing = asyncio.create_task(self._roster.probe())
            self._comparing.add_done_callback(lambda it: it.cancelled() or it.exception())
        await asyncio.shield(self._comparing)

    async def _is_behind(
        self, view: _View, tips: set[Tip], returned: set[Tip], sequence: int
    ) -> bool:
        head, state = view.head, view.state
        if state.hold not in (None, holds.BEHIND):
            return False
        if head is None or state.hold or sequence > state.sequence:
            return True
        if self._looked_into[0] is not view.epoch:
            self._looked_into = view.epoch, set()
        fresh = tips - self._looked_into[1]
        odd = {it.contested for it in fresh}
        odd |= {
            it.number
            for it in fresh
            if it.number > head.last.number or view.ids.get(it.number, it.id) != it.id
        }
        # The outbox holds only the newest, and a node that was away may have any.
        odd |= {it.number for it in returned if it.number not in view.ids}
        if not (odd := {number for number in odd if number > state.settled}):
            return False
        is_behind = await self._look_into(odd, state.settled)
        self._looked_into = view.epoch, set() if is_behind else tips
        return is_behind

    async def _look_into(self, numbers: set[int], settled: int) -> bool:
        """What a node says of its last entry is only its word. The entries are evidence."""

        def is_behind(fetched: Spool) -> bool | None:
            with self._catalog.transaction(writing=False) as db:
                head = fetched.add_outbox(db, min(numbers) - 1)
            if head is None or not (others := fetched.other_tips(head.last, settled)):
                return head is None
            is_ahead = others[0].number > head.last.number
            return is_ahead or (head.is_tentative and others[0].number > head.firm.number) or None

        with Scratch(spool.TABLES) as scratch:
            fetched = Spool(Sources.of(self._cluster), scratch)
            for number in {volume_of(it): it for it in numbers}.values():
                await fetched.fetch(number, number)
            if (verdict := await scratch.run(is_behind, fetched)) is None:
                log.error("the catalog is on hold", detail=holds.TWO_HISTORIES)
                await self._catalog.write_aside(cluster_table.hold, holds.TWO_HISTORIES)
        return bool(verdict)

    def _begin_catching_up(self, sequence: int) -> None:
        async def catch_up() -> None:
            try:
                await catching_up.catch_up(self._cluster, sequence)
                self.obstacle = ""
                self._roster.announce()
            except Exception as error:
                is_known = isinstance(error, NacreError)
                self.obstacle = str(error) if is_known else "It failed. The log says why."
                self._failed_at = time.monotonic()
                log.error(
                    "the catalog cannot catch up",
                    detail=self.obstacle,
                    exc_info=not is_known and error,
                )

        self._catalog.begin_epoch()
        if time.monotonic() - self._failed_at >= _RETRY_S:
            self._catching_up = asyncio.create_task(catch_up())
