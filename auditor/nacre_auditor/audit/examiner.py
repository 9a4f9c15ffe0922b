"""Gathers evidence from the nodes for one audit: challenges in batches, then fetches."""

import secrets
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from nacre_auditor.audit import sampling
from nacre_auditor.audit.evidence import Evidence
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.roster import Node
from nacre_core.catalog.segments import PlacedSegment
from nacre_core.coding.geometry import Position
from nacre_core.crypto.sealing import Sealer
from nacre_core.field.signature import SIGNATURE_BYTES, Signer
from nacre_core.format.record import block_of, find_damage
from nacre_core.format.segment import Segment
from nacre_core.nodes.client import FragmentMissingError, NodeError, Read
from nacre_core.runtime.budget import Budget
from nacre_core.runtime.tasks import compute, each, together
from nacre_core.wire.names import DamageKind
from nacre_core.wire.node import FragmentAnswer, FragmentName

_SEGMENTS_AT_ONCE = 16
# What a node misses beyond this waits for the next pass.
_SKIPPED_MAX = 4096

# Whether a record's keyed tags hold, given its group and index.
TagCheck = Callable[[int, int, memoryview], bool]


class Means(Protocol):
    """What an auditor has to work with: the cluster's own, or an outsider with a grant."""

    memory: Budget

    async def holders(self, placed: PlacedSegment) -> list[Node]: ...

    def tag_check(self, segment: Segment) -> TagCheck: ...


class OwnMeans:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # Not the budget of which a repair holds a part while it waits for a fetch.
        self.memory = cluster.coding_memory

    async def holders(self, placed: PlacedSegment) -> list[Node]:
        return await self._cluster.roster.holders(placed)

    def tag_check(self, segment: Segment) -> TagCheck:
        sealer = Sealer(segment, self._cluster.master)
        return lambda *block: sealer.audit_tag_holds(*block) and sealer.grant_tag_holds(*block)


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
    challenged_at: float


@dataclass
class Absence:
    error: NodeError
    first_case: Case


class Examiner:
    """A node that fails once is not asked again, so it delays the audit by one deadline at most."""

    def __init__(self, means: Means) -> None:
        self._means = means
        self.rng = secrets.SystemRandom()
        self.absences: dict[Node, Absence] = {}
        self.tags_checked: Counter[Node] = Counter()
        # What a node was asked and left unanswered, with the groups whose blocks it withheld.
        # Forgetting that would let it stall whenever its bad blocks are drawn.
        self.owed: list[tuple[PlacedSegment, list[int]]] = []
        self._skipped: dict[Node, deque[PlacedSegment]] = {}
        self._sampled: set[Node] = set()

    async def examine(self, asked: Iterable[Asked]) -> list[Case]:
        """Challenges these groups of these segments, and follows up whatever does not fit."""
        now, signer = time.time(), await _fresh_signer()
        cases = []
        by_node: dict[Node, list[tuple[Case, int]]] = defaultdict(list)
        for placed, groups, suspects in asked:
            unwritten = {item.name.number for item in placed.fragments if not item.written}
            holders = await self._means.holders(placed)
            evidence = Evidence(placed.segment, groups, unwritten)
            cases.append(Case(placed, holders, evidence, signer, suspects, now))
            for number, node in enumerate(holders):
                by_node[node].append((cases[-1], number))
        await together(self._challenge(node, held, signer) for node, held in by_node.items())
        await each(cases, self._bind_and_settle, _SEGMENTS_AT_ONCE)
        return cases

    async def settle(self, case: Case) -> None:
        while wanted := case.evidence.blocks_to_fetch():
            await self._fetch(case, wanted)

    def is_away(self, case: Case, number: int) -> bool:
        if case.holders[number] in self._skipped:
            case.evidence.unreachable(number)
        return number in case.evidence.away

    def went_away(self, case: Case, node: Node, error: NodeError) -> None:
        node.failed(error)
        self.absences.setdefault(node, Absence(error.kept(), case))
        self._skipped.setdefault(node, deque(maxlen=_SKIPPED_MAX))

    def readmit_returned(self) -> None:
        """For a long audit: a node that is back is asked again, and owes what it missed."""
        for node in [node for node in self._skipped if not node.problem]:
            self.owed += [(placed, []) for placed in self._skipped.pop(node)]

    def _owe_sampled(self, cases: Iterable[Case]) -> None:
        self.owed += [(case.placed, []) for case in cases if not case.evidence.complete]

    async def _challenge(self, node: Node, held: list[tuple[Case, int]], signer: Signer) -> None:
        answers = None if node in self._skipped else await self._ask(node, held, signer)
        for at, (case, number) in enumerate(held):
            if answers and not case.evidence.hear(number, answers[at]):
                self.went_away(case, node, NodeError("stalled", "sent a malformed answer"))
                self._owe_sampled([case])
            if self.is_away(case, number):
                self._skipped[node].append(case.placed)

    async def _ask(
        self, node: Node, held: list[tuple[Case, int]], signer: Signer
    ) -> list[FragmentAnswer] | None:
        reads = [
            Read(case.placed.fragments[number].name, case.placed.segment, case.evidence.groups)
            for case, number in held
        ]
        try:
            return await node.client.challenge(signer.alpha, reads)
        except NodeError as error:
            self.went_away(held[0][0], node, error)
            if error.was_asked:
                self._owe_sampled(case for case, _ in held)
            return None

    async def _bind_and_settle(self, case: Case) -> None:
        """Agreement is not truth, so some blocks are fetched even when all answers agree."""
        evidence = case.evidence
        owing = [at for at in evidence.answering if case.holders[at] not in self._sampled]
        self._sampled.update(case.holders[at] for at in owing)
        sample = sampling.choose_tag_checks(evidence.groups, evidence.answering, owing, self.rng)
        suspected = {(group, number) for group in case.suspects for number in evidence.answering}
        if wanted := sample | (suspected - evidence.bad_blocks):
            await self._fetch(case, wanted)
        await self.settle(case)

    async def _fetch(self, case: Case, positions: set[Position]) -> None:
        by_number: dict[int, list[int]] = defaultdict(list)
        for group, number in positions:
            by_number[number].append(group)
        size = len(positions) * case.placed.segment.record_bytes
        with await self._means.memory.reserve(size):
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
            checks = await compute(_check, case, self._means.tag_check(segment), number, records)
            for group, damage, signature in checks:
                case.evidence.weigh(group, number, damage, signature)
            self.tags_checked[node] += len(checks)


async def confirm(
    node: Node, name: FragmentName, segment: Segment, records: Mapping[int, memoryview]
) -> bool:
    """Whether a fragment just written answers as the rebuilt records do, under a fresh α."""
    signer, groups = await _fresh_signer(), sorted(records)
    answers = await node.client.challenge(signer.alpha, [Read(name, segment, groups)])
    expected = await compute(signer.sign, [block_of(records[group]) for group in groups])
    return answers == [FragmentAnswer(signatures=b"".join(expected))]


async def _fresh_signer() -> Signer:
    return await compute(Signer, secrets.token_bytes(SIGNATURE_BYTES))


def _check(
    case: Case, tags_hold: TagCheck, number: int, records: Mapping[int, memoryview]
) -> list[tuple[int, DamageKind | None, bytes]]:
    damage = find_damage(case.placed.segment, number, list(records), list(records.values()))
    for group, record in records.items():
        if not tags_hold(group, number, record):
            damage.setdefault(group, "corrupt")
    signatures = case.signer.sign([block_of(record) for record in records.values()])
    return [(group, damage.get(group), signatures[at]) for at, group in enumerate(records)]
