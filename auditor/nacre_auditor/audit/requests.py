"""Takes requests for audits, runs each to its end whoever stops waiting, and stores its report."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.catalog import CatalogAudits
from nacre_auditor.audit.reporter import News, Reporter
from nacre_auditor.audit.tally import LISTED_MAX, AuditSpec
from nacre_auditor.catalog.check import Outcome
from nacre_auditor.policy import Policy
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire import names
from nacre_core.wire.errors import InvalidRequestError, UnavailableError
from nacre_core.wire.reports import AuditRequest, ObjectName, Report
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import soundness
from nacre_store.catalog.namespace import buckets, objects, usage
from nacre_store.catalog.storage import moves, segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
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
        self._reporter = Reporter(cluster, policy)
        self._running: set[asyncio.Task[Report]] = set()

    async def open(self) -> None:
        """Ends what an earlier run of the auditor left unfinished."""
        catalog = self._cluster.catalog
        if await catalog.read(lambda db: bool(reports.running(db) or moves.unfinished(db))):
            await catalog.record(self._close_interrupted)

    async def close(self) -> None:
        await cancel(self._running)
        with contextlib.suppress(UnavailableError):
            await self.open()

    async def audit(self, request: AuditRequest) -> Report:
        """The finished report, or without `wait` the report of an audit that has just begun."""
        if request.key is not None and request.bucket is None:
            raise InvalidRequestError("`key` needs `bucket`. Name the object's bucket too.")
        if len(self._running) >= AUDITS_AT_ONCE_MAX:
            raise UnavailableError(
                f"{AUDITS_AT_ONCE_MAX} audits are running already. Retry when one has ended.",
                headers={"Retry-After": "10"},
            )
        scope = "/".join(filter(None, (request.bucket, request.key))) or "the whole cluster"
        asked = request.model_dump(exclude={"wait"})
        audit = Audit(
            self._cluster,
            self._policy,
            AuditSpec(self._cluster.id.hex(), "request", scope, **asked),
        )
        begun: asyncio.Future[Report] = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(self._run(audit, request, begun))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        awaited = [task] if request.wait else [task, begun]
        await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
        return task.result() if request.wait or not begun.done() else begun.result()

    async def _run(
        self, audit: Audit, request: AuditRequest, begun: asyncio.Future[Report]
    ) -> Report:
        async def save() -> Report:
            report = audit.report()
            await self._cluster.catalog.record(reports.save, report)
            return report

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            own, after, read = (
                scope or await self._scope(request, pin),
                b"",
                self._cluster.catalog.read,
            )
            audit.add_broken(await read(_broken_in, own))
            while page := await read(segments.page, own, after, SEGMENTS_PER_PAGE):
                yield page
                after = page[-1].segment.id

        async with Pin(self._cluster) as pin:
            scope = None
            with contextlib.suppress(DamagedRowError):  # then the catalog is mended first
                scope = await self._scope(request, pin)
            begun.set_result(await save())
            async with background(every(_PROGRESS_PERIOD_S, save, "saving a report")):
                await audit.run(pages(), partial(self._check_catalog, request))
        report = await audit.file()
        log.info("audit ended", id=report.id, verdict=report.verdict)
        return report

    async def _scope(self, request: AuditRequest, pin: Pin) -> Scope:
        if request.bucket is None:
            return Scope()
        bucket = names.check_bucket_name(request.bucket)
        if request.key is None:
            return Scope(bucket_id=(await self._cluster.catalog.read(buckets.get, bucket)).id)
        key = names.check_key(request.key)
        # Pinned, or an overwrite could end the audit early and leave it looking complete.
        found = await pin.take(lambda db: objects.get(db, bucket, key), lambda it: it.body_id)
        return Scope(body_id=found.body_id)

    async def _check_catalog(self, request: AuditRequest, *, repair: bool) -> Outcome | None:
        """All of it in a full audit. Any other does so only if the rows in its scope are wrong."""

        def is_needed(db: Connection) -> bool:
            state = cluster_table.state(db)
            if state.is_damaged or state.hold:
                return True
            if request.bucket is None or (request.key is None and request.coverage < 1):
                return request.bucket is None and request.coverage == 1
            return not soundness.is_sound(db, request.bucket, request.key)

        needed = await self._cluster.catalog.read(is_needed)
        return await self._catalog_audits.check(repair=repair) if needed else None

    def _close_interrupted(self, db: Connection) -> None:
        for report in reports.running(db):
            note = "The auditor stopped before this audit ended. Run it again."
            ending = {
                "verdict": "lost" if report.objects_lost else "inconclusive",
                "finished_at": datetime.now(UTC),
                "notes": [*report.notes, note],
            }
            blamed = frozenset(finding.node for finding in report.findings if finding.blamed)
            news = News(blamed, loss=bool(report.objects_lost))
            self._reporter.file(db, report.model_copy(update=ending), news)
        reports.forget_running(db)
        for name in moves.unfinished(db):
            moves.give_up(db, name)


def _broken_in(db: Connection, scope: Scope) -> list[ObjectName]:
    return usage.broken(db, LISTED_MAX, bucket_id=scope.bucket_id, body_id=scope.body_id)
