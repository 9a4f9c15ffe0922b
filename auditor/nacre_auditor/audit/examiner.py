"""Gathers evidence from the nodes for one audit: challenges in batches, then fetches."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from nacre_auditor.audit import sampling
from nacre_auditor.audit.evidence import Evidence
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.roster import Node
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.coding.geometry import Position
from nacre_core.crypto.sealing import Sealer
from nacre_core.field.signature import SIGNATURE_BYTES, Signer
from nacre_core.format.record import block_of, find_damage
from nacre_core.nodes.client import FragmentMissingError, NodeError, selection
from nacre_core.runtime.tasks import compute, each, together
from nacre_core.wire.names import DamageKind
from nacre_core.wire.node import Challenge, FragmentAnswer

_SEGMENTS_AT_ONCE = 4


class Asked(NamedTuple):
    placed: PlacedSegment
    groups: list[int]
    suspects: Sequence[int] = ()  # among `groups`; their tags are checked whatever the answers

    @classmethod
    def whole(cls, placed: PlacedSegment, suspects: Sequence[int] = ()) -> "Asked":
        return cls(placed, list(range(placed.segment.geometry.groups)), suspects)


@dataclass(eq=False)
class Case:
    """One segment under audit."""

    placed: PlacedSegment
    holders: list[Node]
    evidence: Evidence
    signer: Signer  # with the α of the challenge that the evidence answers
    suspects: Sequence[int]


@dataclass
class Absence:
    error: NodeError
    first_case: Case


class Examiner:
    """A node that fails once is not asked again, so it delays the audit by one deadline at most."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.rng = secrets.SystemRandom()
        self.absences: dict[Node, Absence] = {}
        self.tags_checked: Counter[Node] = Counter()
        # What a node was asked and left unanswered, with the groups whose blocks it withheld.
        # Forgetting that would let it stall whenever its bad blocks are drawn.
        self.owed: list[tuple[PlacedSegment, list[int]]] = []
        self._sampled: set[Node] = set()

    async def examine(self, asked: Iterable[Asked]) -> list[Case]:
        """Challenges these groups of these segments, and follows up whatever does not fit."""
        signer = await _fresh_signer()
        cases = []
        by_node: dict[Node, list[tuple[Case, int]]] = defaultdict(list)
        for placed, groups, suspects in asked:
            unwritten = {item.name.number for item in placed.fragments if not item.written}
            holders = await self._cluster.roster.holders(placed)
            evidence = Evidence(placed.segment, groups, unwritten)
            cases.append(Case(placed, holders, evidence, signer, suspects))
            for number, node in enumerate(holders):
                by_node[node].append((cases[-1], number))
        await together(self._challenge(node, held, signer) for node, held in by_node.items())
        await each(cases, self._bind_and_settle, _SEGMENTS_AT_ONCE)
        return cases

    async def settle(self, case: Case) -> None:
        while wanted := case.evidence.blocks_to_fetch():
            await self._fetch(case, wanted)

    async def confirm(self, case: Case, number: int, records: Mapping[int, memoryview]) -> bool:
        """Whether a mended fragment now answers as the rebuilt records do, under a fresh α."""
        signer = await _fresh_signer()
        groups = sorted(records)
        answers = await self._ask(case.holders[number], [(case, number, groups)], signer)
        expected = await compute(signer.sign, [block_of(records[group]) for group in groups])
        return answers == [FragmentAnswer(signatures=b"".join(expected))]

    def is_away(self, case: Case, number: int) -> bool:
        if case.holders[number] in self.absences:
            case.evidence.unreachable(number)
        return number in case.evidence.away

    def went_away(self, case: Case, node: Node, error: NodeError) -> None:
        node.failed(error)
        self.absences.setdefault(node, Absence(NodeError(error.kind, error.detail), case))

    def _owe_sampled(self, cases: Iterable[Case]) -> None:
        self.owed += [(case.placed, []) for case in cases if not case.evidence.complete]

    async def _challenge(self, node: Node, held: list[tuple[Case, int]], signer: Signer) -> None:
        asked = [(case, number, case.evidence.groups) for case, number in held]
        answers = await self._ask(node, asked, signer)
        for at, (case, number) in enumerate(held):
            if answers and not case.evidence.hear(number, answers[at]):
                self.went_away(case, node, NodeError("stalled", "sent a malformed answer"))
                self._owe_sampled([case])
            self.is_away(case, number)

    async def _ask(
        self, node: Node, asked: Sequence[tuple[Case, int, list[int]]], signer: Signer
    ) -> list[FragmentAnswer] | None:
        if node in self.absences:
            return None
        fragments = [
            selection(case.placed.fragments[number].name, case.placed.segment, groups)
            for case, number, groups in asked
        ]
        challenge = Challenge(alpha=signer.alpha, fragments=fragments)
        work = sum(len(groups) * case.placed.segment.record_bytes for case, _, groups in asked)
        try:
            return (await node.client.challenge(challenge, work)).fragments
        except NodeError as error:
            self.went_away(asked[0][0], node, error)
            if error.was_asked:
                self._owe_sampled(case for case, _, _ in asked)
            return None

    async def _bind_and_settle(self, case: Case) -> None:
        """Agreement is not truth, so some blocks are fetched even when all answers agree."""
        evidence = case.evidence
        owing = [at for at in evidence.answering if case.holders[at] not in self._sampled]
        self._sampled.update(case.holders[at] for at in owing)
        sample = sampling.choose_tag_checks(evidence.groups, evidence.answering, owing, self.rng)
        suspected = {(group, number) for group in case.suspects for number in evidence.answering}
        await self._fetch(case, sample | (suspected - evidence.bad_blocks))
        await self.settle(case)

    async def _fetch(self, case: Case, positions: set[Position]) -> None:
        by_number: dict[int, list[int]] = defaultdict(list)
        for group, number in positions:
            by_number[number].append(group)
        size = len(positions) * case.placed.segment.record_bytes
        # Not from the budget of which a repair holds a part while it waits for this.
        with await self._cluster.coding_memory.reserve(size):
            await together(self._fetch_from(case, *item) for item in by_number.items())

    async def _fetch_from(self, case: Case, number: int, groups: list[int]) -> None:
        if self.is_away(case, number):
            return
        node, segment = case.holders[number], case.placed.segment
        try:
            records = await node.client.records(case.placed.fragments[number].name, segment, groups)
        except FragmentMissingError:
            case.evidence.missing(number)
        except NodeError as error:
            self.went_away(case, node, error)
            case.evidence.unreachable(number)
            self.owed.append((case.placed, groups))
        else:
            sealer = Sealer(segment, self._cluster.master)
            checks = await compute(partial(_check, sealer, case.signer, number, records))
            for group, damage, signature in checks:
                case.evidence.weigh(group, number, damage, signature)
            self.tags_checked[node] += len(checks)


async def _fresh_signer() -> Signer:
    return await compute(Signer, secrets.token_bytes(SIGNATURE_BYTES))


def _check(
    sealer: Sealer, signer: Signer, number: int, records: Mapping[int, memoryview]
) -> list[tuple[int, DamageKind | None, bytes]]:
    damage = find_damage(sealer.segment, number, list(records), list(records.values()))
    for group, record in records.items():
        if not (
            sealer.audit_tag_holds(group, number, record)
            and sealer.grant_tag_holds(group, number, record)
        ):
            damage.setdefault(group, "corrupt")
    signatures = signer.sign([block_of(record) for record in records.values()])
    return [(group, damage.get(group), signatures[at]) for at, group in enumerate(records)]
