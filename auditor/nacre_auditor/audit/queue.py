"""An audit of segments from the repair queue, for the monitor and for jobs."""

import math
from collections.abc import AsyncIterator

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster.context import Cluster


async def audit_and_repair(cluster: Cluster, policy: Policy, segment_ids: list[bytes]) -> bool:
    """Audits and repairs these. Returns whether that changed anything."""

    async def one_page() -> AsyncIterator[list[PlacedSegment]]:
        found = await cluster.catalog.read(segments.needed, segment_ids)
        yield [found[segment_id] for segment_id in segment_ids if segment_id in found]

    spec = AuditSpec(cluster.id.hex(), "queue", "segments in the repair queue")
    async with Audit(cluster, policy, spec) as audit:
        report = await audit.run(one_page())
        # A retry that changed nothing would only repeat what the queue already says.
        if audit.is_noteworthy:
            await audit.file()
        else:
            await cluster.catalog.record(Reporter(cluster, policy).count, report)
    return audit.is_noteworthy


async def work_on_due(cluster: Cluster, policy: Policy, auditor_count: int) -> bool:
    """On one auditor's share. Returns whether that changed anything, and more may be due."""
    catalog = cluster.catalog
    due = await catalog.read(repairs.due, SEGMENTS_PER_PAGE * auditor_count)
    share = math.ceil(len(due) / auditor_count) or 1
    for first in range(0, len(due), share):
        async with catalog.claims.those_free("queue", due[first : first + share]) as own:
            # Another may have finished them just now.
            if own and (own := await catalog.read(repairs.due_among, own)):
                has_more = len(own) < len(due) or share == SEGMENTS_PER_PAGE
                return await audit_and_repair(cluster, policy, own) and has_more
    return False
