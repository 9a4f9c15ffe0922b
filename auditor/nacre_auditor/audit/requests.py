"""Takes requests for audits, runs each to its end whoever stops waiting, and stores its report."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit import leftovers, scopes
from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.catalog import CatalogAudits
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.catalog.check import Outcome
from nacre_auditor.policy import Policy
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.reports import AuditRequest, Report
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import soundness
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import reports
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Pin
from nacre_store.errors import DamagedRowError

AUDITS_AT_ONCE_MAX = 16
_PROGRESS_PERIOD_S = 2.0


class AuditRequests:
    def __init__(self, cluster: Cluster, policy: Policy, catalog_audits: CatalogAudits) -> None:
        self._catalog_audits = catalog_audits
        self._cluster = cluster
        self._policy = policy
        self._running: set[asyncio.Task[Report]] = set()

    async def close(self) -> None:
        await cancel(self._running)
        with contextlib.suppress(UnavailableError):
            await leftovers.close(self._cluster, self._policy)

    async def audit(self, request: AuditRequest) -> Report:
        """The finished report, or without `wait` the report of an audit that has just begun."""
        with contextlib.suppress(DamagedRowError):  # then the catalog is mended first
            request = await self._cluster.catalog.read(scopes.normalised, request)
        if len(self._running) >= AUDITS_AT_ONCE_MAX:
            raise UnavailableError(
                f"{AUDITS_AT_ONCE_MAX} audits are running already. Retry when one has ended.",
                headers={"Retry-After": "10"},
            )
        scope = (
            "/".join(filter(None, (request.bucket, request.key or request.prefix)))
            or "the whole cluster"
        )
        asked = request.model_dump(exclude={"wait"})
        spec = AuditSpec(self._cluster.id.hex(), "request", scope, **asked)
        begun: asyncio.Future[Report] = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(self._run(spec, begun))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        awaited = [task] if request.wait else [task, begun]
        await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
        return task.result() if request.wait or not begun.done() else begun.result()

    async def _run(self, spec: AuditSpec, begun: asyncio.Future[Report]) -> Report:
        audit, catalog = Audit(self._cluster, self._policy, spec), self._cluster.catalog

        async def save() -> Report:
            report = audit.report()
            await self._cluster.catalog.record(reports.save, report)
            return report

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            own = target or await scopes.find(catalog, spec, pin)
            audit.add_broken(await catalog.read(scopes.broken, spec, own))
            async for page in scopes.pages(catalog, own):
                yield page

        async with audit:
            async with Pin(self._cluster) as pin:
                target = None
                with contextlib.suppress(DamagedRowError):  # then the catalog is mended first
                    target = await scopes.find(catalog, spec, pin)
                begun.set_result(await save())
                async with background(every(_PROGRESS_PERIOD_S, save, "saving a report")):
                    await audit.run(
                        pages(), partial(self._check_catalog, spec), audit.conclude_whole_scope
                    )
            report = await audit.file()
        log.info("audit ended", id=report.id, verdict=report.verdict)
        return report

    async def _check_catalog(self, spec: AuditSpec, *, repair: bool) -> Outcome | None:
        """All of it in a full audit. Any other does so only if the rows in its scope are wrong."""

        def is_needed(db: Connection) -> bool:
            state = cluster_table.state(db)
            if state.is_damaged or state.hold:
                return True
            if spec.bucket is None or (spec.key is None and spec.coverage < 1):
                return spec.bucket is None and spec.coverage == 1
            return not soundness.is_sound(db, spec.bucket, spec.keys)

        needed = await self._cluster.catalog.read(is_needed)
        return await self._catalog_audits.check(repair=repair) if needed else None
