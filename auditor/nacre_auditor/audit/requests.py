"""Takes requests for audits, runs each to its end whoever stops waiting, and stores its report."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.reporter import News, Reporter
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire import names
from nacre_core.wire.errors import InvalidRequestError, UnavailableError
from nacre_core.wire.reports import AuditRequest, Report
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.storage import moves, segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.catalog.upkeep import reports
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Pin

AUDITS_AT_ONCE_MAX = 16
_PROGRESS_PERIOD_S = 2.0


class AuditRequests:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._reporter = Reporter(cluster, policy)
        self._running: set[asyncio.Task[Report]] = set()

    async def open(self) -> None:
        """Ends what an earlier run of the auditor left unfinished."""
        catalog = self._cluster.catalog
        if await catalog.read(lambda db: bool(reports.running(db) or moves.unfinished(db))):
            await catalog.write(self._close_interrupted)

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
            await self._cluster.catalog.write(reports.save, report)
            return report

        async with Pin(self._cluster) as pin:
            scope = await self._scope(request, pin)
            begun.set_result(await save())
            async with background(every(_PROGRESS_PERIOD_S, save, "saving a report")):
                await audit.run(self._pages(scope))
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

    async def _pages(self, scope: Scope) -> AsyncIterator[list[PlacedSegment]]:
        after = b""
        read = self._cluster.catalog.read
        while page := await read(segments.page, scope, after, SEGMENTS_PER_PAGE):
            yield page
            after = page[-1].segment.id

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
        for name in moves.unfinished(db):
            moves.give_up(db, name)
