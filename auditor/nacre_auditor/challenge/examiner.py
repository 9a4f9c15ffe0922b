"""Gathers evidence from the nodes for one audit: signatures and proofs in batches, then fetches."""

import asyncio
import secrets
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from nacre_auditor.challenge import possession
from nacre_auditor.challenge.evidence import Evidence
from nacre_auditor.challenge.possession import Block, Claim, Inquiry
from nacre_core.buffers import MIB
from nacre_core.crypto.tags import TagKeys, is_zero
from nacre_core.field.signature import SIGNATURE_BYTES, Signer
from nacre_core.format import proof
from nacre_core.format.record import block_of, find_damage
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.nodes.client import FragmentMissingError, NodeError, Read
from nacre_core.runtime.process.budget import Budget
from nacre_core.runtime.process.tasks import compute, each, together
from nacre_core.wire.names import DamageKind
from nacre_core.wire.node import FragmentAnswer, FragmentName
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep.debts import Debt
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node

_SEGMENTS_AT_ONCE = 16
_FETCH_BYTES_MAX = 4 * MIB
# For all the calls that follow up one failed proof.
_INQUIRY_S, _INQUIRY_BYTES_PER_S = 60.0, MIB
# What a node misses beyond this waits for the next pass.
_SKIPPED_MAX = 4096


class NodeAccess(Protocol):
    """What an auditor has to work with: the cluster's own, or an outsider with a grant."""

    memory: Budget
    proof_bytes: int  # that a node is asked for at once, under all keys together

    async def holders(self, placed: PlacedSegment) -> list[Node]: ...

    def keys(self, key_ids: KeyIds) -> TagKeys: ...


class ClusterAccess:
    proof_bytes = 16 * MIB

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # Not the budget of which a repair holds a part while it waits for a fetch.
        self.memory = cluster.coding_memory

    async def holders(self, placed: PlacedSegment) -> list[Node]:
        return await self._cluster.roster.holders(placed)

    def keys(self, key_ids: KeyIds) -> TagKeys:
        return TagKeys.of(self._cluster.master, key_ids)


class Asked(NamedTuple):
    placed: PlacedSegment
    groups: Sequence[int]

    @property
    def stored_bytes(self) -> int:
        segment = self.placed.segment
        return segment.stored_bytes * len(self.groups) // segment.geometry.groups

    @classmethod
    def whole(cls, placed: PlacedSegment) -> "Asked":
        return cls(placed, range(placed.segment.geometry.groups))


@dataclass(eq=False)
class Case:
    """One segment under audit."""

    placed: PlacedSegment
    holders: list[Node]
    evidence: Evidence
    signer: Signer  # with the α of the challenge that the evidence answers
    challenged_at: float

    def read(self, number: int, stripes: Sequence[int]) -> Read:
        return Read(self.placed.fragments[number].name, self.placed.segment, stripes)


# A fragment under audit: its case, and its number.
_Held = tuple[Case, int]


@dataclass
class Absence:
    error: NodeError
    first_case: Case


class Examiner:
    """A node that fails once is not asked again, so it delays the audit by one deadline at most."""

    def __init__(self, access: NodeAccess) -> None:
        self.access = access
        self.rng = secrets.SystemRandom()
        self.absences: dict[Node, Absence] = {}
        self.tags_checked: Counter[Node] = Counter()
        # What a node was asked and left unanswered. Forgetting that would let it stall whenever
        # its bad blocks are drawn.
        self.owed: list[PlacedSegment] = []
        # The same, by node and at any coverage. The caller takes these away.
        self.debts: set[Debt] = set()
        self._skipped: dict[Node, deque[PlacedSegment]] = {}

    async def examine(self, asked: Iterable[Asked]) -> list[Case]:
        """Challenges these groups of these segments, and follows up whatever does not fit."""
        cases = await self.open_cases(asked)
        by_node: dict[Node, list[_Held]] = defaultdict(list)
        for case in cases:
            for number, node in enumerate(case.holders):
                by_node[node].append((case, number))
        await together(self._challenge(*it, cases[0].signer) for it in by_node.items())
        await each(cases, self.settle, _SEGMENTS_AT_ONCE)
        return cases

    async def open_cases(self, asked: Iterable[Asked]) -> list[Case]:
        """With no evidence yet."""
        now, signer, cases = time.time(), await _fresh_signer(), []
        for placed, groups in asked:
            unwritten = {item.name.number for item in placed.fragments if not item.written}
            evidence = Evidence(placed.segment, list(groups), unwritten, signer.alpha)
            cases.append(Case(placed, await self.access.holders(placed), evidence, signer, now))
        return cases

    def expects_answer(self, node: Node) -> bool:
        return node not in self._skipped and node.problem is None

    async def left_unanswered(self, node: Node, asked: Iterable[Asked], error: NodeError) -> None:
        self._note_silence(node, await self.open_cases(asked), error)

    async def settle(self, case: Case) -> None:
        while wanted := case.evidence.blocks_to_fetch():
            by_number: dict[int, list[int]] = defaultdict(list)
            for stripe, number in sorted(wanted):
                by_number[number].append(stripe)
            await together(self.fetch(case, *item) for item in by_number.items())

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
            self.owed += self._skipped.pop(node)

    def _note_silence(self, node: Node, cases: Sequence[Case], error: NodeError) -> None:
        self.went_away(cases[0], node, error)
        if error.was_asked:
            self.owed += [case.placed for case in cases if not case.evidence.complete]
            self.debts |= {Debt(node.record.id, case.placed.segment.id) for case in cases}

    async def fetch(self, case: Case, number: int, stripes: list[int]) -> dict[int, bytes]:
        """Weighs these blocks, and returns the residual of each that it got."""
        count, found = max(_FETCH_BYTES_MAX // case.placed.segment.record_bytes, 1), {}
        for first in range(0, len(stripes), count):
            found.update(await self._fetch(case, number, stripes[first : first + count]))
        return found

    async def _fetch(self, case: Case, number: int, stripes: list[int]) -> dict[int, bytes]:
        if self.is_away(case, number):
            return {}
        node, segment = case.holders[number], case.placed.segment
        with await self.access.memory.reserve(len(stripes) * segment.record_bytes):
            try:
                records = await node.client.records(*case.read(number, stripes))
            except FragmentMissingError:
                case.evidence.missing(number)
                return {}
            except NodeError as error:
                self.went_away(case, node, error)
                case.evidence.unreachable(number)
                self.owed.append(case.placed)
                if error.was_asked:
                    self.debts.add(Debt(node.record.id, segment.id))
                return {}
            checks = await compute(_check, case, self.access.keys(segment.key_ids), number, records)
        for stripe, (damage, signature, _) in checks.items():
            case.evidence.weigh(stripe, number, damage, signature)
        self.tags_checked[node] += len(checks)
        return {stripe: residual for stripe, (_, _, residual) in checks.items()}

    async def _challenge(self, node: Node, held: list[_Held], signer: Signer) -> None:
        if node not in self._skipped:
            try:
                await self._hear(node, held, signer)
            except NodeError as error:
                self._note_silence(node, [case for case, _ in held], error)
        for case, number in held:
            if self.is_away(case, number):
                self._skipped[node].append(case.placed)

    async def _hear(self, node: Node, held: list[_Held], signer: Signer) -> None:
        """Agreement is not truth, so the node must also prove each block that it calls sound."""
        seed = secrets.token_bytes(proof.SEED_BYTES)
        reads = [case.read(number, case.evidence.stripes) for case, number in held]
        answers, proofs = await node.client.challenge(signer.alpha, reads, seed)
        by_keys: dict[KeyIds, list[_Held]] = defaultdict(list)
        for (case, number), answer in zip(held, answers, strict=True):
            if not case.evidence.hear(number, answer):
                raise NodeError("stalled", "sent a malformed answer")
            if case.evidence.claimed(number):
                by_keys[case.placed.segment.key_ids].append((case, number))
        for key_ids, own in by_keys.items():
            keys = self.access.keys(key_ids)
            claims = [Claim(case.placed.segment, at, case.evidence.claimed(at)) for case, at in own]
            failed = await compute(possession.residual, keys, claims, seed, proofs[key_ids])
            if is_zero(failed):
                continue
            size = sum(len(claim.stripes) * claim.segment.record_bytes for claim in claims)
            try:
                async with asyncio.timeout(_INQUIRY_S + size / _INQUIRY_BYTES_PER_S):
                    inquiry = Inquiry(keys, claims, _Prover(self, node, own))
                    is_explained = await inquiry.explain(seed, failed)
            except TimeoutError:
                raise NodeError("stalled", "took too long over a failed proof") from None
            if node in self._skipped:
                raise self.absences[node].error
            if not is_explained:
                own[0][0].evidence.false_proof(own[0][1])


class _Prover:
    def __init__(self, examiner: Examiner, node: Node, held: list[_Held]) -> None:
        self._examiner = examiner
        self._node = node
        self._held = held

    async def prove(self, blocks: dict[int, list[int]], seed: bytes) -> bytes | None:
        if self._examiner.is_away(*self._held[0]):
            return None
        reads = [
            self._held[at][0].read(self._held[at][1], stripes) for at, stripes in blocks.items()
        ]
        answers, proofs = await self._node.client.challenge(
            self._held[0][0].signer.alpha, reads, seed
        )
        if any(answer.block_damage or answer.file_damage == "missing" for answer in answers):
            return None
        return proofs[reads[0].segment.key_ids]

    async def fetch(self, blocks: dict[int, list[int]]) -> dict[Block, bytes | None]:
        found: dict[Block, bytes | None] = {}
        for at, stripes in blocks.items():
            residuals = await self._examiner.fetch(*self._held[at], stripes)
            found |= {(at, stripe): residuals.get(stripe) for stripe in stripes}
        return found


async def confirm(
    node: Node, name: FragmentName, segment: Segment, records: Mapping[int, memoryview]
) -> bool:
    """Whether a fragment just written answers as the rebuilt records do, under a fresh α."""
    signer, stripes = await _fresh_signer(), sorted(records)
    answers, _ = await node.client.challenge(signer.alpha, [Read(name, segment, stripes)])
    expected = await compute(signer.sign, [block_of(records[stripe]) for stripe in stripes])
    return answers == [FragmentAnswer(signatures=b"".join(expected))]


async def _fresh_signer() -> Signer:
    return await compute(Signer, secrets.token_bytes(SIGNATURE_BYTES))


def _check(
    case: Case, keys: TagKeys, number: int, records: Mapping[int, memoryview]
) -> dict[int, tuple[DamageKind | None, bytes, bytes]]:
    """By stripe: what is wrong with the block, its signature, and its residual."""
    segment = case.placed.segment
    damage = find_damage(segment, number, list(records), list(records.values()))
    signatures = case.signer.sign([block_of(record) for record in records.values()])
    checks: dict[int, tuple[DamageKind | None, bytes, bytes]] = {}
    for (stripe, record), signature in zip(records.items(), signatures, strict=True):
        residual = keys.residual(segment, stripe, number, record)
        checks[stripe] = (
            damage.get(stripe, None if is_zero(residual) else "corrupt"),
            signature,
            residual,
        )
    return checks
