"""The audits that nobody asks for: samples, the full pass, and passes over faulty nodes."""

import math
import secrets
import time
from collections.abc import AsyncIterator

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep.walk import Walk
from nacre_core.runtime.process.tasks import every, together
from nacre_store.catalog.admin.cluster import ID_BYTES
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.catalog.upkeep import passes
from nacre_store.cluster.context import Cluster

_TICK_S = 1.0
# A long pass is reported in legs of at most this length. So often, too, a quiet audit is reported.
_REPORT_PERIOD_S = 3600.0
# Of the period. A pass keeps its place only at each proof, so a crash costs so much.
_PROOF_SHARE = 1 / 1000
_SAMPLE_SEGMENTS = 64
_SAMPLE_COVERAGE = 0.02
_NODE_PASS_HASTE = 8
_ID_COUNT = 1 << 8 * ID_BYTES


class Schedule:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._reporter = Reporter(cluster, policy)
        self._catalog = cluster.catalog
        self._cluster_id = cluster.id.hex()
        self._period_s = policy.pass_period_s
        self._full = Walk(self._catalog, passes.FULL, Scope(), self._period_s)
        self._filed_at: dict[tuple[str, str | None], float] = {}  # by origin and verdict

    async def run(self) -> None:
        await together(
            [
                every(self._policy.sample_period_s, self._sample, "the sample"),
                every(_TICK_S, self._full_pass, "the full pass"),
                every(_TICK_S, self._node_passes, "a node's pass"),
            ]
        )

    async def _full_pass(self) -> None:
        if await self._full.is_under_way(may_begin=True):
            await self._leg(self._full, AuditSpec(self._cluster_id, "pass", "the whole cluster"))

    async def _node_passes(self) -> None:
        for node in self._cluster.roster.nodes:
            node_id, period_s = node.record.id, self._period_s / _NODE_PASS_HASTE
            walk = Walk(self._catalog, passes.over_node(node_id), Scope(node_id=node_id), period_s)
            if await walk.is_under_way(may_begin=False):
                scope = f"all segments with a fragment on {node.name}"
                await self._leg(walk, AuditSpec(self._cluster_id, "node", scope))

    async def _leg(self, walk: Walk, spec: AuditSpec) -> None:
        """Goes on until the walk ends, or its time does, or there is damage to mend and tell."""
        spec.proof_s = self._period_s * _PROOF_SHARE
        audit = Audit(self._cluster, self._policy, spec)
        ends_at = time.monotonic() + _REPORT_PERIOD_S

        async def pages() -> AsyncIterator[list[PlacedSegment]]:
            async for step in walk.steps():
                audit.readmit_returned()
                yield step
                if audit.met_new_damage or time.monotonic() > ends_at:
                    return
                if audit.is_settled:
                    await walk.save()
            audit.readmit_returned()

        async def conclude() -> None:
            if spec.origin == "pass" and walk.position is None:
                await (audit.check_deposits if walk.resumed_after else audit.conclude_whole_scope)()

        await audit.run(pages(), conclusion=conclude)
        is_part = bool(walk.resumed_after or walk.position is not None)
        if is_part:
            first, last = walk.resumed_after.hex() or "the start", (walk.position or b"").hex()
            spec.scope += f", by segment id from {first} to {last or 'the end'}"
        await self._file(audit, always=is_part and audit.ran_to_its_end)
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
        audit = Audit(self._cluster, self._policy, spec)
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
