"""The auditor's loop of upkeep. Each cycle it recovers damaged groups first, and then patches."""

import asyncio
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.audit.audit import SEGMENTS_PER_PAGE, Audit
from nacre_auditor.edits import tuning
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.upkeep.collector import Collector
from nacre_auditor.upkeep.patcher import Patcher
from nacre_core.catalog import monitor, repairs, reports, segments
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.runtime.tasks import every, together
from nacre_core.wire.edits import Tuning
from nacre_core.wire.reports import AuditRequest

_CYCLE_S = 1.0
_TUNING_PERIOD_S = 5.0
_COLLECTION_PERIOD_S = 10.0


class Monitor:
    def __init__(self, cluster: Cluster, collector: Collector, patcher: Patcher) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._collector = collector
        self._patcher = patcher
        self._away: set[str] = set()
        self._recovered = asyncio.Event()

    async def run(self) -> None:
        # Patching has its own task, so that new damage never waits behind a long patch.
        await together(
            [
                every(_CYCLE_S, self._recover, "repair"),
                every(0, self._patch, "patching"),
                every(_TUNING_PERIOD_S, self._tune, "tuning"),
                every(_COLLECTION_PERIOD_S, self._collector.collect, "collection"),
            ]
        )

    async def _recover(self) -> None:
        away = {node.name for node in self._cluster.roster.nodes if node.problem}
        if self._away - away:  # a node is back, so what waited for it need wait no longer
            await self._catalog.write(repairs.bring_forward)
        self._away = away
        if due := await self._catalog.read(repairs.due, SEGMENTS_PER_PAGE):
            await self._repair(due)
        self._recovered.set()

    async def _repair(self, due: list[bytes]) -> None:
        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            yield list((await self._catalog.read(segments.committed, due)).values())

        report = await Audit(self._cluster, AuditRequest(), "monitor").run(pages())
        # A retry that changed nothing would only repeat what the queue already says.
        if any(finding.repaired for finding in report.findings):
            await self._catalog.write(reports.save, report)

    async def _patch(self) -> None:
        self._recovered.clear()
        await self._recovered.wait()
        await self._patcher.patch_due(await self._catalog.read(_in_force))

    async def _tune(self) -> None:
        if await self._catalog.read(_windows, time.time()):
            await self._catalog.write(retune, time.time())


def _in_force(db: Connection) -> Tuning:
    return tuning.in_force(monitor.history(db, 1), monitor.pins(db))


def _windows(db: Connection, now: float) -> dict[str, tuning.Window]:
    return {
        kind: tuning.Window(number, amount, now - since)
        for kind, (number, amount, since) in monitor.gathered(db).items()
        if number >= tuning.SAMPLES_MIN
    }


def retune(db: Connection, now: float) -> None:
    windows = _windows(db, now)
    [last] = monitor.history(db, 1) or [tuning.INITIAL]
    at = datetime.fromtimestamp(now, UTC)
    monitor.add_tuning(db, tuning.tune(last, windows.get("edit"), windows.get("download"), at))
    for kind in windows:
        monitor.use_up(db, kind, now)
