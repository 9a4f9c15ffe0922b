"""The auditor's loop of upkeep: it works the repair queue, and collects."""

from collections.abc import AsyncIterator

from nacre_auditor.audit.audit import SEGMENTS_PER_PAGE, Audit
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.upkeep.collector import Collector
from nacre_core.catalog import repairs, reports, segments
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.runtime.tasks import every, together
from nacre_core.wire.reports import AuditRequest

_CYCLE_S = 1.0
_COLLECTION_PERIOD_S = 10.0


class Monitor:
    def __init__(self, cluster: Cluster, collector: Collector) -> None:
        self._cluster = cluster
        self._collector = collector
        self._away: set[str] = set()

    async def run(self) -> None:
        collecting = every(_COLLECTION_PERIOD_S, self._collector.collect, "collection")
        await together([every(_CYCLE_S, self._recover, "repair"), collecting])

    async def _recover(self) -> None:
        catalog = self._cluster.catalog
        away = {node.name for node in self._cluster.roster.nodes if node.problem}
        if self._away - away:  # a node is back, so what waited for it need wait no longer
            await catalog.write(repairs.bring_forward)
        self._away = away
        due = await catalog.read(repairs.due, SEGMENTS_PER_PAGE)
        if not due:
            return

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            yield list((await catalog.read(segments.committed, due)).values())

        report = await Audit(self._cluster, AuditRequest(), "monitor").run(pages())
        # A retry that changed nothing would only repeat what the queue already says.
        if any(finding.repaired for finding in report.findings):
            await catalog.write(reports.save, report)
