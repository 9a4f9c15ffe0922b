"""The part of an audit that needs no catalog and no data key, and so serves an outsider too."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Container, Iterator
from datetime import UTC, datetime

from nacre_auditor.audit.tally import AuditSpec, Tally
from nacre_auditor.challenge import sampling
from nacre_auditor.challenge.evidence import Fault
from nacre_auditor.challenge.examiner import Asked, Case, Examiner
from nacre_auditor.challenge.screening import Screening
from nacre_core.buffers import MIB
from nacre_core.coding.geometry import BLOCK_BYTES_MAX
from nacre_core.format.segment import HEADER_BYTES, KeyIds
from nacre_core.nodes.client import Meter
from nacre_core.wire.node import ranges_of
from nacre_core.wire.reports import Finding, ObjectName, Report
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment
from nacre_store.cluster.roster import Node

# What all nodes together read for one challenge, or one step of a long proof.
_BATCH_BYTES = 2048 * MIB
_PROOF_S_MIN = 8


class Survey:
    def __init__(self, examiner: Examiner, spec: AuditSpec) -> None:
        self._examiner = examiner
        self._spec = spec
        self._screening = Screening(examiner)
        # Faults cluster, and a batch that fails its screening is read twice.
        self._is_wary = False
        # A pass begins with short proofs, so that it gets on however often it is cut short.
        self._proof_s = spec.proof_s if math.isinf(spec.proof_s) else 0.0
        self._fragments_away: Counter[Node] = Counter()
        self._fragments_moved: Counter[Node] = Counter()
        self.tally = Tally(spec, datetime.now(UTC))
        self.meter = Meter()

    @property
    def is_settled(self) -> bool:
        """Whether all that it was given has come back as a case."""
        return not self._screening.held

    def report(self, finished_at: datetime | None) -> Report:
        tags_checked = self._examiner.tags_checked.total()
        report = self.tally.report(self.meter.bytes_transferred, tags_checked, finished_at)
        progress = 0 if finished_at else self._screening.held_bytes
        return report.model_copy(update={"bytes_covered": report.bytes_covered + progress})

    async def examine(
        self, page: list[PlacedSegment], queued: Container[bytes]
    ) -> AsyncIterator[list[Case]]:
        """What is `queued` is examined whole and in detail, so nothing known is overlooked.

        What looks sound may come only with a later page, or from `settle`.
        """
        for batch in self._batches(self._sample(page, queued)):
            doubted = batch
            if not self._is_wary:
                doubted = [it for it in batch if it.placed.segment.id in queued]
                doubted += await self._screening.screen(
                    it for it in batch if it.placed.segment.id not in queued
                )
            if doubted:
                yield await self._in_detail(doubted)
            held = self._screening.held
            if self._screening.is_full or (
                held and not 0 <= time.time() - held[0].challenged_at < self._proof_s
            ):
                async for cases in self.settle():
                    yield cases

    async def settle(self) -> AsyncIterator[list[Case]]:
        sound, doubted = await self._screening.close()
        self._proof_s = min(4 * max(self._proof_s, _PROOF_S_MIN), self._spec.proof_s)
        for first in range(0, len(sound), SEGMENTS_PER_PAGE):
            some = sound[first : first + SEGMENTS_PER_PAGE]
            cases = await self._examiner.open_cases(it.asked for it in some)
            for case, held in zip(cases, some, strict=True):
                case.holders, case.challenged_at = held.holders, held.challenged_at
                case.evidence.passed_screening()
                self._count(case)
            yield cases
        for batch in self._batches(doubted):
            yield await self._in_detail(batch)

    async def examine_again(self, stale: Case, placed: PlacedSegment) -> Case:
        [case] = await self._examiner.examine([Asked.whole(placed)])
        self.forget(stale)
        self._count_absent(case)
        return case

    def forget(self, stale: Case) -> None:
        self._fragments_away.subtract(stale.holders[number] for number in stale.evidence.away)

    def left_unchecked(self, node: Node) -> bool:
        return self._fragments_away[node] > 0

    def add_findings(self, case: Case, name: ObjectName | None) -> None:
        for number, fault in sorted(case.evidence.faults.items()):
            if number in case.evidence.away and fault.repaired:
                self._fragments_moved[case.holders[number]] += 1
            self._add_finding(case, number, fault, name)

    def add_absence(self, node: Node, name: ObjectName | None) -> None:
        """One finding for the node, however much it holds, unless all of that has been moved."""
        absence, moved = self._examiner.absences[node], self._fragments_moved[node]
        if (left := self._fragments_away[node] - moved) > 0 or not moved:
            detail = (
                f"The node {absence.error.detail}. Pieces of data left unchecked: {max(left, 1)}."
            )
            fault, case = Fault(absence.error.kind, detail, blamed=False), absence.first_case
            self._add_finding(case, case.holders.index(node), fault, name)
            self.tally.at_best("damaged", "What absent nodes hold was not checked.")

    def _sample(self, page: list[PlacedSegment], queued: Container[bytes]) -> list[Asked]:
        rng, coverage = self._examiner.rng, self._spec.coverage
        asked = []
        for placed in page:
            group_count = placed.segment.geometry.groups
            self.tally.groups_offered += group_count
            if placed.segment.id in queued:
                asked.append(Asked.whole(placed))
            elif groups := sampling.choose_groups(group_count, coverage, rng):
                asked.append(Asked(placed, groups))
        if page and not asked and not self.tally.segments_checked:
            # However small the coverage, no verdict rests on nothing.
            placed = rng.choice(page)
            return [Asked(placed, [rng.randrange(placed.segment.geometry.groups)])]
        return asked

    def _batches(self, asked: list[Asked]) -> Iterator[list[Asked]]:
        batch, size, keys = list[Asked](), 0, set[KeyIds]()
        keys_max = self._examiner.access.proof_bytes // BLOCK_BYTES_MAX
        for item in asked:
            batch.append(item)
            keys.add(item.placed.segment.key_ids)
            size += item.stored_bytes
            if size >= _BATCH_BYTES or len(batch) >= SEGMENTS_PER_PAGE or len(keys) >= keys_max:
                yield batch
                batch, size, keys = [], 0, set()
        if batch:
            yield batch

    async def _in_detail(self, asked: list[Asked]) -> list[Case]:
        cases = [await self._widened(case) for case in await self._examiner.examine(asked)]
        for case in cases:
            self._count(case)
        self._is_wary = any(case.evidence.faults for case in cases)
        return cases

    async def _widened(self, sampled: Case) -> Case:
        """Faults cluster, so one in a sample has its whole segment examined at once."""
        if sampled.evidence.complete or not sampled.evidence.faults:
            return sampled
        [case] = await self._examiner.examine([Asked.whole(sampled.placed)])
        case.challenged_at = sampled.challenged_at
        for number, fault in sampled.evidence.faults.items():
            case.evidence.faults.setdefault(number, fault).stripes |= fault.stripes
        case.evidence.incoherent |= sampled.evidence.incoherent
        return case

    def _count(self, case: Case) -> None:
        evidence = case.evidence
        per_fragment = len(evidence.stripes) * evidence.segment.record_bytes + 2 * HEADER_BYTES
        self.tally.bytes_covered += len(evidence.answering) * per_fragment
        proved = sum(len(evidence.claimed(number)) for number in evidence.answering)
        self.tally.bytes_proved += proved * evidence.segment.coded_bytes
        self.tally.segments_checked += 1
        self.tally.nodes_heard.update(case.holders[number].name for number in evidence.answering)
        self._count_absent(case)

    def _count_absent(self, case: Case) -> None:
        self._fragments_away.update(case.holders[number] for number in case.evidence.away)
        if case.placed.segment.geometry.margin(len(case.evidence.away)) < 0:
            self.tally.at_best(
                "inconclusive",
                "With so many nodes away, some data cannot be read. Start them, and audit again.",
            )
        elif not case.evidence.is_compared:
            self.tally.at_best(
                "damaged",
                "With so many nodes away, some pieces were not compared with each other.",
            )

    def _add_finding(self, case: Case, number: int, fault: Fault, name: ObjectName | None) -> None:
        finding = Finding(
            node=case.holders[number].name,
            kind=fault.kind,
            bucket=name.bucket if name else self._spec.bucket,
            key=name.key if name else self._spec.key,
            version=name.version if name else None,
            repaired=fault.repaired,
            blamed=fault.blamed,
            segment=case.placed.segment.id.hex(),
            fragment=number,
            generation=case.placed.fragments[number].name.generation,
            groups=[
                (first, first + count - 1)
                for first, count in ranges_of(case.evidence.groups_of(fault))
            ],
            detail=fault.detail,
        )
        self.tally.add_finding(finding)
