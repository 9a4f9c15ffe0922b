"""An audit of segments from the repair queue, for the monitor and for jobs."""

from collections.abc import AsyncIterator

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster


async def audit_and_repair(cluster: Cluster, policy: Policy, segment_ids: list[bytes]) -> bool:
    """Audits and repairs these. Returns whether that changed anything."""

    async def one_page() -> AsyncIterator[list[PlacedSegment]]:
        found = await cluster.catalog.read(segments.needed, segment_ids)
        yield [found[segment_id] for segment_id in segment_ids if segment_id in found]

    audit = Audit(
        cluster, policy, AuditSpec(cluster.id.hex(), "queue", "segments in the repair queue")
    )
    report = await audit.run(one_page())
    # A retry that changed nothing would only repeat what the queue already says.
    if audit.is_noteworthy:
        await audit.file()
    else:
        await cluster.catalog.record(Reporter(cluster, policy).count, report)
    return audit.is_noteworthy
