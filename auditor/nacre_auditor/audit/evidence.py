"""What an audit knows about one segment, and what it must fetch to know more.

Parity only points at suspects. A node is blamed for nothing but a fault that it admits, a block
that fails its tag, or an answer that its own verified block contradicts.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from nacre_core.coding.geometry import Position
from nacre_core.field.signature import SIGNATURE_BYTES, split
from nacre_core.format.segment import Segment
from nacre_core.wire.names import AwayKind, DamageKind, FindingKind
from nacre_core.wire.node import FragmentAnswer

# Ciphertext never signs to zero, and zeros are the one codeword that needs no collusion.
_ZERO = bytes(SIGNATURE_BYTES)

UNWRITTEN = "The node was away when this segment was written, or when the catalog was recovered."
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
    groups: set[int] = field(default_factory=set)
    repaired: bool = False


class Evidence:
    def __init__(self, segment: Segment, groups: list[int], unwritten: Collection[int]) -> None:
        self.segment = segment
        self.groups = groups
        self.faults: dict[int, Fault] = {}
        self.away: set[int] = set()
        self.incoherent = False
        self._unwritten = unwritten
        self._code = segment.geometry.code
        self._answers: dict[int, bytes] = {}
        self._place = {group: at * SIGNATURE_BYTES for at, group in enumerate(groups)}
        self._verified: set[Position] = set()
        self._open: set[int] | None = None
        self.distrusted = False

    @property
    def answering(self) -> list[int]:
        return sorted(self._answers)

    @property
    def complete(self) -> bool:
        return len(self.groups) == self.segment.geometry.groups

    @property
    def bad_blocks(self) -> set[Position]:
        return {(group, number) for number, fault in self.faults.items() for group in fault.groups}

    @property
    def still_away(self) -> set[int]:
        """Leaves out those that have been rebuilt on another node."""
        return {at for at in self.away if at not in self.faults or not self.faults[at].repaired}

    @property
    def margin(self) -> int:
        """How many more losses the worst group can bear."""
        bad = Counter(
            group
            for number, fault in self.faults.items()
            if number not in self.away and not fault.repaired
            for group in fault.groups
        )
        return self._code.m - len(self.still_away) - max(bad.values(), default=0)

    @property
    def conclusive(self) -> bool:
        """With m nodes away there is nothing to compare the others' answers with."""
        return len(self.away) < self._code.m

    def hear(self, number: int, answer: FragmentAnswer) -> bool:
        """Takes a node's answer. False if it is no answer to this challenge."""
        if answer.file_damage == "missing":
            self.missing(number)
            return True
        if len(answer.signatures) != len(self.groups) * SIGNATURE_BYTES or any(
            group not in self._place for group in answer.block_damage
        ):
            return False
        self._answers[number] = answer.signatures
        if answer.file_damage:
            self._find(number, answer.file_damage, _ADMITTED[answer.file_damage], ())
        for group, kind in answer.block_damage.items():
            self._find(number, kind, _ADMITTED[kind], [group])
        return True

    def missing(self, number: int) -> None:
        self._answers.pop(number, None)
        self._open = None
        everything = range(self.segment.geometry.groups)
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
        everything = range(self.segment.geometry.groups)
        self._find(number, kind, "The node is away.", everything, blamed=False)

    def weigh(self, group: int, number: int, damage: DamageKind | None, signature: bytes) -> None:
        """Takes a fetched block: what is wrong with it, and its signature under this α."""
        if damage is None and signature == self._answer(number, group):
            self._verified.add((group, number))
            return
        answers = self._credible(group)
        if number in answers and len(answers) > self._code.k:
            # If this fault got past parity, then so may any other.
            self.distrusted |= not self._code.disagreeing(answers)
        if damage is None:
            self._find(number, "corrupt", "The node's answer contradicts its own block.", [group])
        else:
            self._find(number, damage, "A block fails its keyed tag.", [group])
        self._open = None

    def distrust(self) -> None:
        """Makes every block of the challenged groups prove itself by its tag."""
        self.distrusted, self._open = True, None

    def blocks_to_fetch(self) -> set[Position]:
        """Empty once every challenged group is explained, or nothing more can be learnt."""
        if self._open is None:
            self._open = set() if self._all_agree() else set(self.groups)
        wanted = {(group, number) for group in self._open for number in self._doubted(group)}
        self._open = {group for group, _ in wanted}
        return wanted

    def _all_agree(self) -> bool:
        """The usual case, in one step: the code works on all the groups' answers side by side."""
        return (
            not self.distrusted
            and len(self._answers) > self._code.k
            and not any(number in self.faults for number in self._answers)
            and not any(_ZERO in split(answer) for answer in self._answers.values())
            and not self._code.disagreeing(self._answers)
        )

    def _doubted(self, group: int) -> set[int]:
        answers = self._credible(group)
        unverified = {number for number in answers if (group, number) not in self._verified}
        if zeros := {number for number in unverified if answers[number] == _ZERO}:
            return zeros
        if self.distrusted and unverified:
            return unverified
        if len(answers) <= self._code.k:
            damaged = any(group in fault.groups for fault in self.faults.values())
            return unverified if damaged else set()
        if not (disagreeing := self._code.disagreeing(answers)):
            return set()
        suspects = self._code.suspects(answers)
        if unverified:
            return unverified & (suspects or set()) or unverified
        self.incoherent = True
        detail = "Its tags are valid, yet it does not fit its group: the writer was at fault."
        for number in suspects or disagreeing:
            self._find(number, "incoherent", detail, [group], blamed=False)
        return set()

    def _credible(self, group: int) -> dict[int, bytes]:
        return {
            number: self._answer(number, group)
            for number in self._answers
            if number not in self.faults or group not in self.faults[number].groups
        }

    def _answer(self, number: int, group: int) -> bytes:
        return self._answers.get(number, b"")[self._place[group] :][:SIGNATURE_BYTES]

    def _find(
        self,
        number: int,
        kind: FindingKind,
        detail: str,
        groups: Iterable[int],
        *,
        blamed: bool = True,
    ) -> None:
        self.faults.setdefault(number, Fault(kind, detail, blamed)).groups.update(groups)
