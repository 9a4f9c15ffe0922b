"""The auditor's loop of upkeep. Each cycle it recovers damaged groups first, and then patches."""

import asyncio
import time
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit import leftovers
from nacre_auditor.audit.catalog import CatalogAudits
from nacre_auditor.audit.queue import work_on_due
from nacre_auditor.monitor import tuning
from nacre_auditor.monitor.patcher import Patcher
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep import lifecycle
from nacre_auditor.upkeep.coherence import Coherence
from nacre_auditor.upkeep.collector import Collector
from nacre_auditor.upkeep.deposit_watch import DepositWatch
from nacre_auditor.upkeep.digester import Digester
from nacre_auditor.upkeep.node_watch import NodeWatch
from nacre_auditor.upkeep.schedule import Schedule
from nacre_auditor.upkeep.seat import Seat
from nacre_core.runtime.process.tasks import every, together
from nacre_core.wire.edits import INITIAL_TUNING
from nacre_store.catalog.storage import pages
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster

_CYCLE_S = 1.0
_SEATING_PERIOD_S = 0.5
_TUNING_PERIOD_S = 5.0
_COLLECTION_PERIOD_S = 10.0
_DEPOSIT_PERIOD_S = 5.0


class Monitor:
    def __init__(
        self,
        cluster: Cluster,
        policy: Policy,
        collector: Collector,
        patcher: Patcher,
        catalog_audits: CatalogAudits,
    ) -> None:
        self._catalog_audits = catalog_audits
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog
        self._collector = collector
        self._patcher = patcher
        self._seat = Seat(cluster, is_on_duty=True)
        self._recovered = asyncio.Event()

    async def run(self) -> None:
        cluster, policy = self._cluster, self._policy
        watch, coherence = NodeWatch(cluster, policy), Coherence(cluster, policy.pass_period_s)
        # Each has its own task, so that new damage never waits behind a long patch or pass.
        await together(
            [
                every(_SEATING_PERIOD_S, self._seat.take, "taking a seat"),
                every(_CYCLE_S, self._recover, "repair"),
                every(
                    _COLLECTION_PERIOD_S,
                    partial(leftovers.close, cluster, policy),
                    "closing leftovers",
                ),
                every(0, self._patch, "patching"),
                every(_TUNING_PERIOD_S, self._tune, "tuning"),
                every(_COLLECTION_PERIOD_S, self._collector.collect, "collection"),
                every(_COLLECTION_PERIOD_S, partial(lifecycle.pass_and_rest, cluster), "lifecycle"),
                every(policy.merge_period_s, self._collector.merger.merge_older, "merging"),
                every(_CYCLE_S, self._catalog_audits.snapshot_if_due, "the snapshot"),
                every(_CYCLE_S, self._catalog_audits.audit_if_due, "the catalog's audit"),
                every(_CYCLE_S, watch.copy_journal, "copying an absent node's entries"),
                every(_CYCLE_S, watch.note_absences, "noting absences"),
                every(_CYCLE_S, watch.ask_debtors, "asking nodes for what they owe"),
                every(_CYCLE_S, watch.evacuate, "queueing an absent node's data"),
                every(_CYCLE_S, watch.hear_scrubs, "hearing scrubs"),
                every(_CYCLE_S, coherence.pass_if_due, "the coherence pass"),
                every(_DEPOSIT_PERIOD_S, DepositWatch(cluster, policy).look, "checking deposits"),
                Digester(cluster, policy).run(),
                Schedule(cluster, policy, self._seat).run(),
            ]
        )

    async def _recover(self) -> None:
        """While more is due, patching waits."""
        await _repair(self._cluster, self._policy, self._seat)
        self._recovered.set()

    async def _patch(self) -> None:
        self._recovered.clear()
        await self._recovered.wait()
        await self._patcher.patch_due(await self._catalog.read(monitor.tuning_in_force))

    async def _tune(self) -> None:
        if await self._catalog.read(lambda db: _windows(db, time.time()) or _backlog_moved(db)):
            await self._catalog.record(retune, time.time())


async def assist(cluster: Cluster, policy: Policy) -> None:
    """What an auditor does while another is on duty: its share of the passes and repairs."""
    seat = Seat(cluster, is_on_duty=False)
    await together(
        [
            every(_SEATING_PERIOD_S, seat.take, "taking a seat"),
            every(_CYCLE_S, partial(_repair, cluster, policy, seat), "repair"),
            Schedule(cluster, policy, seat).run(),
        ]
    )


async def _repair(cluster: Cluster, policy: Policy, seat: Seat) -> None:
    while seat.may_work and await work_on_due(cluster, policy, max(seat.count, 1)):
        pass


def _windows(db: Connection, now: float) -> dict[str, tuning.Window]:
    return {
        kind: tuning.Window(number, amount, now - since)
        for kind, (number, amount, since) in monitor.gathered(db).items()
        if number >= tuning.SAMPLES_MIN
    }


def _backlog_moved(db: Connection) -> bool:
    return pages.backlog(db).page_count != monitor.tuning_in_force(db).pending_pages


def retune(db: Connection, now: float) -> None:
    windows = _windows(db, now)
    [last] = monitor.history(db, 1) or [INITIAL_TUNING]
    at = datetime.fromtimestamp(now, UTC)
    tuned = tuning.tune(last, windows.get("edit"), windows.get("download"), at)
    backlog = pages.backlog(db)
    pending = {"pending_pages": backlog.page_count, "pending_bytes": backlog.page_bytes}
    monitor.add_tuning(db, tuned.model_copy(update=pending))
    for kind in windows:
        monitor.use_up(db, kind, now)
