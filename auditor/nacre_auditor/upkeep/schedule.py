"""The audits that nobody asks for: samples, the full pass, and passes over faulty nodes."""

import math
import secrets
import time
from collections.abc import AsyncIterator

from sqlalchemy import Connection

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep import pacing
from nacre_auditor.upkeep.seat import Seat
from nacre_auditor.upkeep.walk import Walk
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import every, together
from nacre_store.catalog.admin.cluster import ID_BYTES
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.catalog.upkeep import passes
from nacre_store.cluster.context import Cluster

_TICK_S = 1.0
# An auditor has so long to claim its own stretch.
_OWNER_S = 10.0
# A long pass is reported in legs of at most this length. So often, too, a quiet audit is reported.
_REPORT_PERIOD_S = 3600.0
# Of the period. A pass keeps its place only at each proof, so a crash costs so much.
_PROOF_SHARE = 1 / 1000
_SAMPLE_SEGMENTS = 64
_SAMPLE_COVERAGE = 0.02
_NODE_PASS_HASTE = 8
_ID_COUNT = 1 << 8 * ID_BYTES


class Schedule:
    def __init__(self, cluster: Cluster, policy: Policy, seat: Seat) -> None:
        self._cluster = cluster
        self._policy = policy
        self._seat = seat
        self._reporter = Reporter(cluster, policy)
        self._catalog = cluster.catalog
        self._cluster_id = cluster.id.hex()
        self._period_s = policy.pass_period_s
        self._seen_at: dict[tuple[str, float], float] = {}  # by stretch, and when it was begun
        self._filed_at: dict[tuple[str, str | None], float] = {}  # by origin and verdict

    async def run(self) -> None:
        work = [
            every(_TICK_S, self._full_pass, "the full pass"),
            every(_TICK_S, self._node_passes, "a node's pass"),
        ]
        if self._seat.is_on_duty:
            work.append(every(self._policy.sample_period_s, self._sample, "the sample"))
        await together(work)

    async def _full_pass(self) -> None:
        """Each auditor has a stretch of its own. One that nobody takes up is anyone's."""
        seat, found = self._seat, await self._catalog.read(passes.of_kind, passes.FULL)
        is_due = seat.is_on_duty and all(
            it.after is None and pacing.is_due(it.started_at, self._period_s, time.time())
            for it in found.values()
        )
        if is_due and (segment_count := await self._catalog.read(_size)):
            stretches = max(min(seat.count, segment_count // SEGMENTS_PER_PAGE), 1)
            await self._catalog.record(passes.begin_full, stretches)
            found = await self._catalog.read(passes.of_kind, passes.FULL)
        now = time.monotonic()
        begun = [
            (name, it.started_at) for name, it in sorted(found.items()) if it.after is not None
        ]
        self._seen_at = {it: self._seen_at.get(it, now) for it in begun}
        for (name, _), seen_at in self._seen_at.items():
            stretch, is_overdue = passes.Stretch.named(name), now - seen_at > _OWNER_S
            if stretch.number == seat.rank or stretch.number >= seat.count or is_overdue:
                period_s = self._period_s * max(min(seat.count, stretch.of), 1)
                spec = AuditSpec(self._cluster_id, "pass", "the whole cluster")
                await self._leg_if_free(name, Scope(), period_s, spec)

    async def _node_passes(self) -> None:
        asked_for = await self._catalog.read(passes.under_way, passes.NODE)
        for node in self._cluster.roster.nodes if asked_for else ():
            if (name := passes.over_node(node.record.id)) in asked_for:
                what = f"all segments with a fragment on {node.name}"
                scope, period_s = Scope(node_id=node.record.id), self._period_s / _NODE_PASS_HASTE
                await self._leg_if_free(
                    name, scope, period_s, AuditSpec(self._cluster_id, "node", what)
                )

    async def _leg_if_free(self, name: str, scope: Scope, period_s: float, spec: AuditSpec) -> None:
        if not self._seat.may_work:
            return
        async with self._catalog.claims.those_free("pass", [name.encode()]) as got:
            walk = Walk(self._catalog, name, scope, period_s)
            if got and await walk.is_under_way(may_begin=False):
                spec.proof_s = self._period_s * _PROOF_SHARE
                async with Audit(self._cluster, self._policy, spec) as audit:
                    await self._leg(walk, audit, spec)

    async def _leg(self, walk: Walk, audit: Audit, spec: AuditSpec) -> None:
        """Goes on until the walk ends, or its time does, or there is damage to mend and tell."""
        ends_at, stretch = time.monotonic() + _REPORT_PERIOD_S, walk.stretch

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            async for step in walk.steps():
                audit.readmit_returned()
                yield step
                if audit.met_new_damage or time.monotonic() > ends_at or not self._seat.may_work:
                    return
                if audit.is_settled:
                    await walk.save()
            audit.readmit_returned()

        async def conclude() -> None:
            if spec.origin == "pass" and walk.position is None and stretch.last is None:
                await (audit.check_deposits if walk.resumed_after else audit.conclude_whole_scope)()

        report = await audit.run(pages(), conclusion=conclude)
        log.debug("leg of a pass ended", origin=spec.origin, segments=report.segments_checked)
        first, last = walk.resumed_after, walk.position or stretch.last or b""
        is_cut = first != stretch.after or walk.position is not None
        if is_cut or stretch.of > 1:
            span = f"from {first.hex() or 'the start'} to {last.hex() or 'the end'}"
            spec.scope += f", by segment id {span}"
        await self._file(audit, always=is_cut and audit.ran_to_its_end)
        if audit.ran_to_its_end:
            await walk.save()

    async def _sample(self) -> None:
        """Segment ids are random, so those in a random window of ids are a random sample."""
        count, _ = await self._catalog.read(segments.totals)
        if not count:
            return
        share = min(1.0, _SAMPLE_SEGMENTS / count)
        first = secrets.randbelow(_ID_COUNT)
        end = first + int(share * _ID_COUNT)

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            for start, stop in [(first, end), (0, end - _ID_COUNT)]:  # it may wrap around
                after = start.to_bytes(ID_BYTES)
                page = await self._catalog.read(segments.page, Scope(), after, SEGMENTS_PER_PAGE)
                yield [placed for placed in page if int.from_bytes(placed.segment.id) < stop]

        spec = AuditSpec(self._cluster_id, "sample", "the whole cluster", coverage=_SAMPLE_COVERAGE)
        spec.share_of_segments = share
        async with Audit(self._cluster, self._policy, spec) as audit:
            if (await audit.run(pages(), conclusion=audit.count_whole_scope)).segments_checked:
                await self._file(audit, always=False)

    async def _file(self, audit: Audit, *, always: bool) -> None:
        """A report that says nothing new is only counted, unless the last one is an hour old."""
        report, now = audit.report(), time.monotonic()
        kind = report.origin, report.verdict
        repeats = now - self._filed_at.get(kind, -math.inf) < _REPORT_PERIOD_S
        if always or audit.is_noteworthy or not repeats:
            await audit.file()
            self._filed_at[kind] = now
        else:
            await self._catalog.record(self._reporter.count, report)


def _size(db: Connection) -> int:
    """In segments, and 0 only if there are none to walk over."""
    return max(segments.totals(db)[0], 1) if segments.page(db, Scope(), b"", 1) else 0
