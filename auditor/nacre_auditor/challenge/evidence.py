"""What an audit knows about one segment, and what it must fetch to know more.

Parity only points at suspects. A node is blamed for nothing but a fault that it admits, a block
that fails its tag, or an answer that its own verified block contradicts.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from nacre_core.coding.geometry import Place, Position
from nacre_core.field.signature import SIGNATURE_BYTES, split
from nacre_core.format.segment import Segment
from nacre_core.wire.names import AwayKind, DamageKind, FindingKind
from nacre_core.wire.node import FragmentAnswer

# Ciphertext never signs to zero, and zeros are the one codeword that needs no collusion.
_ZERO = bytes(SIGNATURE_BYTES)

UNWRITTEN = (
    "The node has a new disk, or was away when this segment was written or the catalog recovered."
)
FAILED_TAG = "A block fails its keyed tag."
_ADMITTED: dict[DamageKind, str] = {
    "corrupt": "The node reports bytes that do not match their checksum.",
    "missing": "The node has no such file.",
    "truncated": "The node reports a file that is too short.",
    "misdirected": "The node reports bytes that belong in another place.",
    "unreadable": "The node reports a read error.",
}


@dataclass
class Fault:
    """One fragment's. The first kind found names it."""

    kind: FindingKind
    detail: str
    blamed: bool
    stripes: set[int] = field(default_factory=set)
    repaired: bool = False
    is_mendable: bool = True  # a false proof is not


class Evidence:
    def __init__(
        self, segment: Segment, groups: list[int], unwritten: Collection[int], alpha: bytes
    ) -> None:
        self.segment = segment
        self.groups = groups
        self.stripes = segment.geometry.stripes_of(groups)
        self.faults: dict[int, Fault] = {}
        self.away: set[int] = set()
        self.incoherent = False
        self._unwritten = unwritten
        self._shape = segment.geometry
        self._checks = self._shape.code.signature_checks(alpha)
        self._answers: dict[int, bytes] = {}
        self._order = {stripe: at for at, stripe in enumerate(self.stripes)}
        self._verified: set[Place] = set()
        self._open: set[int] | None = None
        self._distrusted = False

    @property
    def answering(self) -> list[int]:
        return sorted(self._answers)

    @property
    def complete(self) -> bool:
        return len(self.groups) == self._shape.groups

    @property
    def bad_blocks(self) -> set[Position]:
        faults = self.faults.items()
        return {
            self._shape.block_at(it, number) for number, fault in faults for it in fault.stripes
        }

    @property
    def still_away(self) -> set[int]:
        """Leaves out those that have been rebuilt on another node."""
        return {at for at in self.away if at not in self.faults or not self.faults[at].repaired}

    @property
    def margin(self) -> int:
        """How many more nodes the worst group could lose."""
        bad = Counter(
            stripe // self._shape.depth
            for number, fault in self.faults.items()
            if number not in self.away and not fault.repaired
            for stripe in fault.stripes
        )
        return self._shape.margin(len(self.still_away), max(bad.values(), default=0))

    @property
    def is_compared(self) -> bool:
        """With m nodes away, the others' blocks are proved, but parity has nothing to match."""
        return len(self.away) < self._shape.tolerance

    def groups_of(self, fault: Fault) -> set[int]:
        return {stripe // self._shape.depth for stripe in fault.stripes}

    def claimed(self, number: int) -> list[int]:
        """The challenged stripes that a node has answered for, and calls sound."""
        if number not in self._answers:
            return []
        admitted = self.faults[number].stripes if number in self.faults else ()
        return [it for it in self.stripes if it not in admitted] if admitted else self.stripes

    def hear(self, number: int, answer: FragmentAnswer) -> bool:
        """Takes a node's answer. False if it is no answer to this challenge."""
        if answer.file_damage == "missing":
            self.missing(number)
            return True
        if len(answer.signatures) != len(self.stripes) * SIGNATURE_BYTES or any(
            stripe not in self._order for stripe in answer.block_damage
        ):
            return False
        self._answers[number] = answer.signatures
        if answer.file_damage:
            self._find(number, answer.file_damage, _ADMITTED[answer.file_damage], ())
        for stripe, kind in answer.block_damage.items():
            self._find(number, kind, _ADMITTED[kind], [stripe])
        return True

    def passed_screening(self) -> None:
        """Every node has proved these groups, and the sums of their signatures agree."""
        self._answers, self._open = dict.fromkeys(range(self._shape.n), b""), set()

    def missing(self, number: int) -> None:
        self._answers.pop(number, None)
        self._open = None
        everything = range(self._shape.stripes)
        if number in self._unwritten:
            self._find(number, "missing", UNWRITTEN, everything, blamed=False)
        else:
            self._find(number, "missing", _ADMITTED["missing"], everything)

    def unreachable(self, number: int) -> None:
        """A node that will not show its blocks does not pass on its answers either."""
        self._answers.pop(number, None)
        self._open = None
        self.away.add(number)

    def write_off(self, number: int, kind: AwayKind) -> None:
        """Has an absent fragment rebuilt, without holding that against its node."""
        self._find(number, kind, "The node is away.", range(self._shape.stripes), blamed=False)

    def false_proof(self, number: int) -> None:
        self._find(number, "corrupt", "The node's proof contradicts its own blocks.", ())
        self.faults[number].is_mendable = False

    def weigh(self, stripe: int, number: int, damage: DamageKind | None, signature: bytes) -> None:
        """Takes a fetched block: what is wrong with it, and its signature under this α."""
        if damage is None and signature == self._answer(stripe, number):
            self._verified.add((stripe, number))
            return
        if damage is None:
            self._find(number, "corrupt", "The node's answer contradicts its own block.", [stripe])
        else:
            self._find(number, damage, FAILED_TAG, [stripe])
        self._open = None

    def distrust(self) -> None:
        """Makes every block of the challenged groups be fetched."""
        self._distrusted, self._open = True, None

    def blocks_to_fetch(self) -> set[Place]:
        """Empty once every challenged group is explained, or nothing more can be learnt."""
        if self._open is None:
            self._open = set() if self._all_agree() else set(self.groups)
        wanted = {(group, index) for group in self._open for index in self._doubted(group)}
        self._open = {group for group, _ in wanted}
        return {self._shape.place(*position) for position in wanted}

    def _all_agree(self) -> bool:
        """The usual case, in one step: the code works on all the groups' answers side by side."""
        return (
            not self._distrusted
            and self._shape.rotations == 1
            and not any(number in self.faults for number in self._answers)
            and not any(_ZERO in it and _ZERO in split(it) for it in self._answers.values())
            and self._checks.agree(self._answers)
        )

    def _doubted(self, group: int) -> set[int]:
        answers = self._credible(group)
        unverified = {it for it in answers if self._shape.place(group, it) not in self._verified}
        if zeros := {index for index in unverified if answers[index] == _ZERO}:
            return zeros
        if self._distrusted and unverified:
            return unverified
        if self._checks.agree(answers):
            return set()
        suspects = self._checks.diagnose(answers).wrong or frozenset()
        if unverified:
            return unverified & suspects or unverified
        self.incoherent = True
        detail = "Its tags are valid, yet it does not fit its group: the writer was at fault."
        for index in suspects or sorted(answers)[self._shape.k :]:
            stripe, number = self._shape.place(group, index)
            self._find(number, "incoherent", detail, [stripe], blamed=False)
        return set()

    def _credible(self, group: int) -> dict[int, bytes]:
        """Signatures, by index."""
        return {
            self._shape.block_at(stripe, number)[1]: self._answer(stripe, number)
            for stripe in self._shape.stripes_of([group])
            for number in self._answers
            if number not in self.faults or stripe not in self.faults[number].stripes
        }

    def _answer(self, stripe: int, number: int) -> bytes:
        start = self._order[stripe] * SIGNATURE_BYTES
        return self._answers.get(number, b"")[start : start + SIGNATURE_BYTES]

    def _find(
        self,
        number: int,
        kind: FindingKind,
        detail: str,
        stripes: Iterable[int],
        *,
        blamed: bool = True,
    ) -> None:
        self.faults.setdefault(number, Fault(kind, detail, blamed)).stripes.update(stripes)
