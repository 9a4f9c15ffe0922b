"""The audit of the catalog, and its snapshots. They take turns, since each reads all of it."""

import asyncio
import time
from functools import partial

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.catalog import histories
from nacre_auditor.catalog.check import Outcome, check
from nacre_auditor.catalog.snapshotter import MismatchError, Snapshotter
from nacre_auditor.policy import Policy
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.operations import Histories, Snapshot
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.errors import DamagedRowError

# The shares of the time that each may take unasked, however short its period.
_SNAPSHOT_SHARE_MAX, _CHECK_SHARE_MAX, _MENDING_SHARE_MAX = 0.1, 0.02, 0.5
_RETRY_S = 10.0
_CHECK_GAP_S_MIN = 60.0


class CatalogAudits:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog
        self._snapshotter = Snapshotter(cluster, policy)
        self._turn = asyncio.Lock()
        self._snapshot_at = self._check_at = self._mend_at = (
            0.0  # the earliest, by the monotonic clock
        )

    async def check(self, *, repair: bool) -> Outcome:
        async with self._turn:
            outcome = await check(self._cluster, self._policy, repair=repair)
            if outcome.needs_snapshot:
                try:
                    await self._snapshotter.take(as_new_base=True)
                except UnavailableError as error:
                    outcome.verdicts.append(
                        ("damaged", f"The journal needs a new snapshot. {error.detail}")
                    )
                    await self._catalog.write_aside(
                        partial(cluster_table.set_state, is_damaged=True)
                    )
            return outcome

    async def audit(self) -> bool:
        """Of the catalog alone, and reported only if it finds anything. True if it is now sound."""
        spec = AuditSpec(self._cluster.id.hex(), "catalog", "the catalog")
        async with Audit(self._cluster, self._policy, spec) as audit:
            await audit.run(None, self.check)
            if audit.is_noteworthy:
                await audit.file()
            elif audit.ran_to_its_end:
                await self._catalog.record(monitor.add, "passes", 1, "catalog")
        return audit.report().verdict in ("intact", "repaired")

    async def audit_if_due(self) -> None:
        """At the start, about as often as the full pass, and soon after a row has failed."""
        began, state = time.monotonic(), await self._catalog.read(cluster_table.state)
        if not state.hold and began >= (self._mend_at if state.is_damaged else self._check_at):
            self._check_at = self._mend_at = began + _RETRY_S
            await self.audit()
            took_s = time.monotonic() - began
            rest_s = max(took_s / _CHECK_SHARE_MAX, _CHECK_GAP_S_MIN)
            self._check_at = began + min(rest_s, self._policy.pass_period_s / 2)
            self._mend_at = began + took_s / _MENDING_SHARE_MAX

    async def snapshot(self) -> Snapshot:
        try:
            async with self._turn:
                return await self._snapshotter.take()
        except (MismatchError, DamagedRowError):
            await self.audit()
        async with self._turn:
            return await self._snapshotter.take()

    async def snapshot_if_due(self) -> None:
        began = time.monotonic()
        if began >= self._snapshot_at and await self._catalog.read(
            snapshots.is_due, self._policy.snapshot_period_s
        ):
            try:
                await self.snapshot()
            except BaseException:
                self._snapshot_at = time.monotonic() + _RETRY_S
                raise
            finally:
                self._snapshot_at = max(
                    self._snapshot_at, began + (time.monotonic() - began) / _SNAPSHOT_SHARE_MAX
                )

    async def drop_spare_snapshot(self) -> None:
        async with self._turn:
            await self._snapshotter.drop_spare()

    async def histories(self, *, take_over: bool) -> Histories:
        async with self._turn:
            return await histories.compare(self._cluster, take_over=take_over)

    async def accept(self) -> None:
        async with self._turn:
            await histories.accept(self._cluster)
        if (await self._catalog.read(cluster_table.state)).is_damaged:  # it went on past a gap
            await self.audit()
