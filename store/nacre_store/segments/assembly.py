"""Decides which blocks to fetch for some wanted data blocks, and turns them into plaintext.

It asks for the wanted blocks alone, and for more of a group only when one of them fails. Nothing
counts as true until it has opened under the data key.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from nacre_core.buffers import Buffer, Writable
from nacre_core.coding.geometry import Position
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.record import block_of


@dataclass
class _Group:
    wanted: dict[int, Writable | None] = field(default_factory=dict)  # not yet opened
    opened: dict[int, Buffer] = field(default_factory=dict)
    parity: dict[int, Buffer] = field(default_factory=dict)  # unverified
    asked: set[int] = field(default_factory=set)
    awaited: set[int] = field(default_factory=set)
    away: set[int] = field(default_factory=set)

    @property
    def held(self) -> int:
        return len(self.opened) + len(self.parity)


class Assembly:
    def __init__(
        self,
        sealer: Sealer,
        wanted: Mapping[Position, Writable | None],
        suspected: Collection[Position] = (),
    ) -> None:
        """Each wanted block's plaintext goes to its buffer. `suspected` blocks are asked last."""
        self._sealer = sealer
        self._shape = sealer.segment.geometry
        self._k = self._shape.k
        self._indices = range(self._k + self._shape.m)
        self._suspected = suspected
        self._groups: dict[int, _Group] = defaultdict(_Group)
        for (group, index), target in wanted.items():
            self._groups[group].wanted[index] = target
        self._unsolved = dict(self._groups)
        self.damaged: set[Position] = set()
        self.wrong_parity: set[int] = set()  # by group

    @property
    def complete(self) -> bool:
        return not self._unsolved

    @property
    def unsolved(self) -> list[int]:
        return list(self._unsolved)

    @property
    def hopeless(self) -> bool:
        """Once nothing is left to ask: whether even the nodes that are away could not help."""
        return any(
            not state.away or state.held + len(state.away) < self._k
            for state in self._unsolved.values()
        )

    def sealed_data(self, group: int) -> list[Buffer]:
        """The group's data blocks as stored, if all were wanted and the assembly is complete."""
        return [self._groups[group].opened[index] for index in range(self._k)]

    def requests(self, shunned: Collection[int]) -> dict[int, list[int]]:
        """The stripes to ask each fragment for, beyond those asked already."""
        requests: dict[int, list[int]] = defaultdict(list)
        for group, state in self._unsolved.items():
            for index in self._next_indices(group, state, shunned):
                state.asked.add(index)
                state.awaited.add(index)
                stripe, number = self._shape.place(group, index)
                requests[number].append(stripe)
        return requests

    def receive(self, number: int, records: Mapping[int, memoryview]) -> None:
        """Decrypts and decodes, so this is the bulk of a read's CPU work."""
        for stripe, record in records.items():
            group, index = self._shape.block_at(stripe, number)
            if state := self._unsolved.get(group):
                state.awaited.discard(index)
                self._take(group, state, index, block_of(record))
                if state.wanted and state.held >= self._k:
                    self._decode(group, state)
                if not state.wanted:
                    del self._unsolved[group]

    def late(self, number: int, stripes: Iterable[int]) -> None:
        """Stops counting on these blocks. They are still welcome."""
        for group, index in self._positions(number, stripes):
            self._groups[group].awaited.discard(index)

    def absent(self, number: int, stripes: Collection[int]) -> None:
        self.late(number, stripes)
        self.damaged.update(self._positions(number, stripes))

    def away(self, number: int, stripes: Collection[int]) -> None:
        self.late(number, stripes)
        for group, index in self._positions(number, stripes):
            self._groups[group].asked.add(index)
            self._groups[group].away.add(index)

    def _positions(self, number: int, stripes: Iterable[int]) -> list[Position]:
        return [self._shape.block_at(stripe, number) for stripe in stripes]

    def _next_indices(self, group: int, state: _Group, shunned: Collection[int]) -> list[int]:
        if not state.asked and not shunned and not self._suspected:
            return list(state.wanted)
        if state.asked and state.awaited.issuperset(state.wanted):
            return []
        doubted = {
            index
            for index in self._indices
            if self._shape.place(group, index)[1] in shunned or (group, index) in self._suspected
        }
        if not state.asked and (doubted.isdisjoint(state.wanted) or len(doubted) > self._shape.m):
            return list(state.wanted)
        others = sorted(set(self._indices) - state.asked, key=lambda i: (i in doubted, i))
        if state.held >= self._k:  # and yet they did not decode, so some parity is wrong
            return others
        return others[: max(self._k - state.held - len(state.awaited), 0)]

    def _take(self, group: int, state: _Group, index: int, block: Buffer) -> None:
        if index >= self._k:
            state.parity[index] = block
        elif self._sealer.open(group, index, block, state.wanted.get(index)):
            state.opened[index] = block
            state.wanted.pop(index, None)
        else:
            self.damaged.add((group, index))

    def _decode(self, group: int, state: _Group) -> None:
        decoded = self._sealer.recover(group, state.opened, state.parity, state.wanted)
        if decoded is None:
            self.wrong_parity.add(group)
        else:
            state.opened |= decoded
            state.wanted.clear()
