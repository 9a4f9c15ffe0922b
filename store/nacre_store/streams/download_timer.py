"""Measures this process's downloads, and adds them to what the monitor tunes by."""

from nacre_core.runtime.process.tasks import every
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.upkeep import monitor

# Gathered first, so that a read never waits for a commit.
_REPORT_PERIOD_S = 2.0


class DownloadTimer:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._number = 0
        self._seconds = 0.0

    def downloaded(self, response_time_s: float) -> None:
        self._number += 1
        self._seconds += response_time_s

    async def keep_reporting(self) -> None:
        await every(_REPORT_PERIOD_S, self._report, "reporting traffic")

    async def _report(self) -> None:
        number, seconds, self._number, self._seconds = self._number, self._seconds, 0, 0.0
        if number:
            kind: monitor.SampleKind = "download"
            await self._catalog.record(monitor.add_samples, kind, number, seconds)
