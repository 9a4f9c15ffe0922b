"""An outsider's audit. It has a grant and a key of its own: no catalog, no gateway, no repair."""

from collections.abc import Sequence
from datetime import UTC, datetime

from nacre_auditor.audit.survey import Survey
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.challenge.evidence import UNWRITTEN
from nacre_auditor.challenge.examiner import Case, Examiner
from nacre_core.buffers import MIB
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import KeyIds, parse_header
from nacre_core.nodes import rights
from nacre_core.nodes.client import NodeClient, metered
from nacre_core.reports import chain
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.budget import Budget
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import ForbiddenError
from nacre_core.wire.grants import Grant, GrantedSegment
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import Report
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.namespace.folders import Totals
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, Fragment, PlacedSegment
from nacre_store.cluster.roster import Node

_DEADLINE_S = 10.0
_MEMORY_BYTES = 128 * MIB
_UNCONFIRMED = (
    "Some fragments are absent. They may have been deleted or moved since the grant was made. To "
    "tell, get a new grant, and audit with this report as --previous."
)


class _GrantAccess:
    def __init__(self, grant: Grant, pool: ConnectionPool) -> None:
        self.memory = Budget(_MEMORY_BYTES)
        self._keys = {
            bytes.fromhex(name): TagKeys(None, bytes.fromhex(key))
            for name, key in grant.keys.items()
        }
        self._tickets: dict[bytes, bytes] = {}
        self._nodes = {}
        for node in grant.nodes:
            client = NodeClient(
                pool,
                node.url,
                f"{rights.SCHEME} {node.right}",
                sequence=lambda: 0,
                deadline_s=_DEADLINE_S,
                tls_name=node.tls_name,
                tickets=self._tickets,
            )
            record = NodeRecord(node.name.encode(), node.name, node.url, zone="")
            self._nodes[record.id] = Node(record, client)

    def open_page(self, entries: Sequence[GrantedSegment]) -> list[PlacedSegment]:
        self._tickets.clear()
        node_ids, page = list(self._nodes), []
        for entry in entries:
            segment, _ = parse_header(bytes.fromhex(entry.header))
            self._tickets[segment.id] = bytes.fromhex(entry.ticket)
            fragments = [
                Fragment(
                    FragmentName(segment.id, at, generation),
                    node_ids[place],
                    at not in entry.unwritten,
                )
                for at, (generation, place) in enumerate(entry.fragments)
            ]
            page.append(PlacedSegment(segment, b"", fragments))
        return page

    async def holders(self, placed: PlacedSegment) -> list[Node]:
        return [self._nodes[fragment.node_id] for fragment in placed.fragments]

    def keys(self, key_ids: KeyIds) -> TagKeys:
        return self._keys[key_ids.grant]


async def audit(grant: Grant, coverage: float, key: SigningKey, previous: Report | None) -> Report:
    """`previous` is this outsider's own last report, already verified."""
    made = f"{grant.created_at:%Y-%m-%d %H:%M:%S} UTC"
    scope = f"bucket {grant.bucket}, as grant {grant.id} listed it at {made}"
    spec = AuditSpec(
        grant.cluster_id, "grant", scope, grant.bucket, coverage=coverage, repair=False
    )
    absent_before = _absent_before(grant, previous)
    async with ConnectionPool(grant.authority) as pool:
        access = _GrantAccess(grant, pool)
        survey = Survey(examiner := Examiner(access), spec)
        has_totals = grant.file_count is not None
        survey.tally.files = (
            Totals(grant.file_count or 0, grant.file_bytes or 0) if has_totals else None
        )
        survey.tally.is_whole = True
        with metered(survey.meter):
            for first in range(0, len(grant.segments), SEGMENTS_PER_PAGE):
                page = access.open_page(grant.segments[first : first + SEGMENTS_PER_PAGE])
                again = {name.segment_id for name in absent_before}
                async for cases in survey.examine(page, again):
                    for case in cases:
                        _conclude(survey, case, absent_before)
    refusals = [
        it.error for it in examiner.absences.values() if it.error.status == ForbiddenError.status
    ]
    if refusals and not survey.tally.bytes_covered:
        raise ForbiddenError(f"Every node that answered {refusals[0].detail}.")
    for node in examiner.absences:
        survey.add_absence(node, None)
    last = chain.Link.of(previous.model_dump(mode="json")) if previous else chain.Link()
    return chain.append(survey.report(datetime.now(UTC)), last, key)[0]


def _absent_before(grant: Grant, previous: Report | None) -> set[FragmentName]:
    """What is dead stays dead. So what was absent before a manifest, and is in it, was owed."""
    if not (previous and previous.finished_at and previous.finished_at <= grant.created_at):
        return set()
    return {
        FragmentName(bytes.fromhex(finding.segment), finding.fragment, finding.generation)
        for finding in previous.findings
        if finding.kind == "missing" and finding.detail != UNWRITTEN
    }


def _conclude(survey: Survey, case: Case, absent_before: set[FragmentName]) -> None:
    evidence = case.evidence
    absent = [number for number, fault in evidence.faults.items() if fault.kind == "missing"]
    # One new absence may mean that the whole segment has been deleted since the manifest.
    if any(case.placed.fragments[number].name not in absent_before for number in absent):
        for number in absent:
            evidence.faults[number].blamed = False
        survey.tally.at_best("inconclusive", _UNCONFIRMED)
    elif evidence.margin + len(evidence.away) < 0:
        survey.tally.at_best(
            "lost",
            f"Segment {evidence.segment.id.hex()} has a group with too few blocks that pass their "
            "tags. Only the owner's audit can tell whether any of them is still of use.",
        )
    survey.add_findings(case, None)
