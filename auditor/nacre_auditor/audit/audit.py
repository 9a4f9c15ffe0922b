"""One audit: examines segments batch by batch, then repairs the most endangered first."""

import time
from collections import Counter
from collections.abc import AsyncIterable, Container, Iterator
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.audit import sampling
from nacre_auditor.audit.evidence import Fault
from nacre_auditor.audit.examiner import Asked, Case, Examiner
from nacre_auditor.audit.repair import Repair
from nacre_auditor.audit.tally import LISTED_MAX, Tally
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.roster import Node
from nacre_core.buffers import MIB
from nacre_core.catalog import objects, repairs, segments
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.format.segment import HEADER_BYTES
from nacre_core.nodes.client import Meter, metered
from nacre_core.runtime.logs import log
from nacre_core.runtime.tasks import each
from nacre_core.wire.errors import DataLostError, NacreError
from nacre_core.wire.node import ranges_of
from nacre_core.wire.reports import AuditRequest, Finding, ObjectName, Origin, Report

# One batch costs each node one call, of at most this many fragments and a share of these bytes.
SEGMENTS_PER_PAGE = 256
_BATCH_BYTES = 400 * MIB
# Repairs wait until this many can be ranked, which also bounds an audit's memory.
_DAMAGED_SEGMENTS_MAX = 1024
_REPAIRS_AT_ONCE = 4


class Audit:
    def __init__(self, cluster: Cluster, request: AuditRequest, origin: Origin) -> None:
        self._cluster = cluster
        self._request = request
        self._examiner = Examiner(cluster)
        self._tally = Tally(request, origin, datetime.now(UTC))
        self._meter = Meter()
        self._damaged: list[tuple[Case, float]] = []  # with the time of its challenge
        self._fragments_away: Counter[Node] = Counter()
        self._finished_at: datetime | None = None

    def report(self) -> Report:
        """As far as the audit has come."""
        tags_checked = self._examiner.tags_checked.total()
        return self._tally.report(self._meter.bytes_transferred, tags_checked, self._finished_at)

    async def run(self, pages: AsyncIterable[list[PlacedSegment]]) -> Report:
        """Never raises: an audit that cannot go on is `inconclusive`, and says why."""
        try:
            with metered(self._meter):
                await self._work_through(pages)
        except NacreError as error:
            self._tally.at_best("inconclusive", f"The audit stopped early. {error.detail}")
        except Exception as error:
            log.error("audit failed", exc_info=error)
            self._tally.at_best("inconclusive", "The audit failed. The auditor's log says why.")
        self._finished_at = datetime.now(UTC)
        return self.report()

    async def _work_through(self, pages: AsyncIterable[list[PlacedSegment]]) -> None:
        async for page in pages:
            ids = [placed.segment.id for placed in page]
            queued = await self._cluster.catalog.read(repairs.queued_among, ids)
            for batch in _batches(self._sample(page, queued)):
                await self._examine(batch, queued)
            if len(self._damaged) >= _DAMAGED_SEGMENTS_MAX:
                await self._conclude_damaged()
        await self._conclude_damaged()
        await self._report_absences()
        if not self._tally.segments_checked:
            self._tally.at_best("intact", "Nothing in this scope is stored on nodes.")

    def _sample(self, page: list[PlacedSegment], queued: dict[bytes, list[int]]) -> list[Asked]:
        """What awaits repair is examined whole, so that no audit overlooks what is known."""
        rng, coverage = self._examiner.rng, self._request.coverage
        asked = []
        for placed in page:
            if placed.segment.id in queued:
                asked.append(Asked.whole(placed, queued[placed.segment.id]))
            elif groups := sampling.choose_groups(placed.segment.geometry.groups, coverage, rng):
                asked.append(Asked(placed, groups))
        if page and not asked and not self._tally.segments_checked:
            # However small the coverage, no verdict rests on nothing.
            placed = rng.choice(page)
            return [Asked(placed, [rng.randrange(placed.segment.geometry.groups)])]
        return asked

    async def _examine(self, batch: list[Asked], queued: Container[bytes]) -> None:
        challenged_at = time.time()
        sound = []
        for first_look in await self._examiner.examine(batch):
            case = first_look
            if case.evidence.faults and not case.evidence.complete:
                case = await self._examine_whole(case)
            self._count(case)
            if case.evidence.faults:
                self._damaged.append((case, challenged_at))
            elif case.placed.segment.id in queued:
                sound.append(case)

        def requeue(db: Connection) -> None:
            for case in sound:
                _requeue(db, case, challenged_at, lost=None)

        if sound:
            await self._cluster.catalog.write(requeue)

    async def _examine_whole(self, sampled: Case) -> Case:
        """Faults cluster, and a repair must know them all."""
        [case] = await self._examiner.examine([Asked.whole(sampled.placed)])
        if sampled.evidence.distrusted:
            case.evidence.distrust()
            await self._examiner.settle(case)
        for number, fault in sampled.evidence.faults.items():
            case.evidence.faults.setdefault(number, fault).groups |= fault.groups
        case.evidence.incoherent |= sampled.evidence.incoherent
        return case

    def _count(self, case: Case) -> None:
        evidence = case.evidence
        per_fragment = len(evidence.groups) * evidence.segment.record_bytes + 2 * HEADER_BYTES
        self._tally.bytes_covered += len(evidence.answering) * per_fragment
        self._tally.segments_checked += 1
        self._fragments_away.update(case.holders[number] for number in evidence.away)
        if not evidence.conclusive:
            self._tally.at_best(
                "inconclusive",
                "With so many nodes away, some answers had nothing to be compared with. "
                "Start the nodes, and audit again.",
            )

    async def _conclude_damaged(self) -> None:
        damaged, self._damaged = self._damaged, []
        damaged.sort(key=lambda item: item[0].evidence.margin)
        await each(damaged, lambda item: self._conclude(*item), _REPAIRS_AT_ONCE)

    async def _conclude(self, case: Case, challenged_at: float) -> None:
        catalog, segment_id = self._cluster.catalog, case.placed.segment.id
        names = await catalog.read(_users, case.placed)
        if names is None:
            return
        repair = Repair(self._cluster, self._examiner, case)
        failure = None
        try:
            await (repair.carry_out() if self._request.repair else repair.rehearse())
        except NacreError as error:
            failure = error
        mended = all(fault.repaired for fault in case.evidence.faults.values())
        if not mended and await catalog.read(_users, case.placed) is None:
            return
        lost = isinstance(failure, DataLostError)
        if failure and lost:
            self._tally.add_loss(names, failure.detail)
        elif failure:
            self._tally.at_best("inconclusive", f"A repair could not be made. {failure.detail}")
        for number, fault in sorted(case.evidence.faults.items()):
            self._add_finding(case, number, fault, names)
        log.warning("audit met damage", segment=segment_id.hex(), mended=mended, lost=lost)
        await catalog.write(_requeue, case, challenged_at, None if failure and not lost else lost)

    async def _report_absences(self) -> None:
        """One finding for each node, however much it holds. What it owes goes into the queue."""

        def queue_owed(db: Connection) -> None:
            for placed, groups in self._examiner.owed:
                repairs.notice(db, placed.segment.id, placed.segment.geometry.m - 1, groups)

        if self._examiner.owed:
            await self._cluster.catalog.write(queue_owed)
        for node, absence in self._examiner.absences.items():
            case, count = absence.first_case, max(self._fragments_away[node], 1)
            names = await self._cluster.catalog.read(objects.using, case.placed.segment.id, 1)
            detail = f"The node {absence.error.detail}. Fragments left unchecked: {count}."
            fault = Fault(absence.error.kind, detail, blamed=False)
            self._add_finding(case, case.holders.index(node), fault, names)

    def _add_finding(self, case: Case, number: int, fault: Fault, names: list[ObjectName]) -> None:
        bucket, key = self._request.bucket, self._request.key
        if key is None and names:
            bucket, key = names[0].bucket, names[0].key
        finding = Finding(
            node=case.holders[number].name,
            kind=fault.kind,
            bucket=bucket,
            key=key,
            repaired=fault.repaired,
            blamed=fault.blamed,
            segment=case.placed.segment.id.hex(),
            fragment=number,
            groups=[(first, first + count - 1) for first, count in ranges_of(fault.groups)],
            detail=fault.detail,
        )
        self._tally.add_finding(finding)


def _batches(asked: list[Asked]) -> Iterator[list[Asked]]:
    batch: list[Asked] = []
    size = 0
    for item in asked:
        batch.append(item)
        size += len(item.groups) * len(item.placed.fragments) * item.placed.segment.record_bytes
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _users(db: Connection, placed: PlacedSegment) -> list[ObjectName] | None:
    """The objects that use a segment. None if it has died or moved, which blames nobody."""
    segment_id = placed.segment.id
    now = segments.placements(db, [segment_id]).get(segment_id)
    if now is None or [f.name for f in now.fragments] != [f.name for f in placed.fragments]:
        return None
    return objects.using(db, segment_id, LISTED_MAX)


def _requeue(db: Connection, case: Case, challenged_at: float, lost: bool | None) -> None:
    evidence, segment_id = case.evidence, case.placed.segment.id
    found = len({group for group, _ in evidence.bad_blocks})
    left = set().union(*(fault.groups for fault in evidence.faults.values() if not fault.repaired))
    if evidence.away or not all(fault.repaired for fault in evidence.faults.values()):
        repairs.postpone(db, segment_id, evidence.margin, lost, sorted(left))
        repairs.count_groups(db, segment_id, found, len(left))
    else:
        repairs.count_groups(db, segment_id, found, 0)
        # A write that was given up may have landed after all.
        late = [fragment.name for fragment in case.placed.fragments if not fragment.written]
        segments.set_written(db, late, written=True)
        repairs.clear(db, [segment_id], challenged_at)
