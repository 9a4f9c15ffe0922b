"""When the disks are nearly full, undo gives up its oldest versions."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep.compaction import Progress
from nacre_core.buffers import MIB
from nacre_core.coding.profile import Profile
from nacre_core.wire.events import NACRE
from nacre_core.wire.words import counted
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage.packs import TENANT_BYTES_MAX
from nacre_store.catalog.upkeep import monitor, undo
from nacre_store.cluster.context import Cluster

PERIOD_S = 0.5

_UNASKED_PERIOD_S = 10.0
_ALERT_GAP_S = 3600
_STEP_BYTES = 4 * MIB
_ALERT = (
    "The disks are nearly full, so the oldest deleted and replaced data was given up, and can no "
    "longer be restored. Delete objects, or add a node."
)


class Room:
    def __init__(
        self, cluster: Cluster, policy: Policy, free_the_dead: Callable[[], Awaitable[Progress]]
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._is_manual = policy.manual
        self._reporter = Reporter(cluster, policy)
        self._free_the_dead = free_the_dead
        self._due_at = time.monotonic() + _UNASKED_PERIOD_S

    async def make_if_needed(self) -> None:
        """With `--manual`, only when a write asks."""
        state = await self._catalog.peek(cluster_table.state)
        if not (state.room_wanted or await self._is_due()):
            return
        try:
            while not state.hold:
                packs = await self._free_the_dead()
                await self._cluster.roster.probe()
                wanted = (await self._catalog.peek(cluster_table.state)).room_wanted
                if not await self._should_cut(wanted):
                    break
                if packs.after and packs.done:
                    continue
                # While packs cannot be compacted, giving up what is in them would free nothing.
                above = TENANT_BYTES_MAX if packs.waiting else None
                if not await self._catalog.record(self._cut, max(wanted, _STEP_BYTES), above):
                    break
        finally:
            await self._catalog.write_aside(partial(cluster_table.set_state, room_wanted=0))

    async def _is_due(self) -> bool:
        if self._is_manual or time.monotonic() < self._due_at:
            return False
        self._due_at = time.monotonic() + _UNASKED_PERIOD_S
        return await self._should_cut(0)

    async def _should_cut(self, wanted: int) -> bool:
        """One node's word is not enough, unless writes depend on that node."""
        up = [it for it in self._cluster.roster.active if it.status and not it.problem]
        able = [(it, it.status) for it in up if it.status and it.status.lack != "writing"]
        full = sum(it.is_nearly_full or status.free_bytes < 2 * wanted for it, status in able)
        if not (full and (await self._catalog.peek(buckets.totals)).undo_count):
            return False
        roomy = len(able) - full
        return any(
            roomy <= profile.k < len(able) or (roomy < profile.n and full > 1)
            for profile in map(Profile.parse, await self._catalog.peek(buckets.profiles))
        )

    def _cut(self, db: Connection, size: int, above: int | None) -> int:
        if count := undo.end_oldest(db, undo.STEP_ROWS, size, above):
            monitor.add(db, "undo_cut", count)
            detail = f"The disks were nearly full, which cost {counted(count, 'old version')}"
            events.note(db, NACRE, "undo-ended", detail=detail)
            last = cluster_table.state(db).undo_cut_at
            if not (last and 0 <= time.time() - last < _ALERT_GAP_S):
                cluster_table.set_state(db, undo_cut_at=time.time())
                self._reporter.alert(db, "undo-cut", _ALERT, ())
        return count
