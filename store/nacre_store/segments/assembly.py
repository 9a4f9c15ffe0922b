"""Decides which blocks to fetch for some wanted data blocks, and turns them into plaintext.

It asks for the wanted blocks alone, and for more of a group only when one of them fails. Nothing
counts as true until it has opened under the data key.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from nacre_core.buffers import Buffer, Writable
from nacre_core.coding.geometry import Position
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.record import block_of


class _Group:
    __slots__ = ("asked", "awaited", "away", "opened", "parity", "wanted")

    def __init__(self) -> None:
        self.wanted: dict[int, Writable | None] = {}  # not yet opened
        self.opened: dict[int, Buffer] = {}
        self.parity: dict[int, Buffer] = {}  # unverified
        self.asked: set[int] = set()
        self.awaited: set[int] = set()
        self.away: set[int] = set()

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
        states: dict[int, _Group] = {}
        data: list[tuple[int, int]] = []
        numbers, blocks, targets = list[int](), list[Buffer](), list[Writable | None]()
        for stripe, record in records.items():
            group, index = position = self._shape.block_at(stripe, number)
            if state := self._unsolved.get(group):
                states[group] = state
                state.awaited.discard(index)
                if index >= self._k:
                    state.parity[index] = block_of(record)
                    continue
                data.append(position)
                numbers.append(self._shape.block_number(group, index))
                blocks.append(block_of(record))
                targets.append(state.wanted.get(index))
        truths = self._sealer.open_all(numbers, blocks, targets) if data else ()
        for (group, index), block, is_true in zip(data, blocks, truths, strict=True):
            if is_true:
                states[group].opened[index] = block
                states[group].wanted.pop(index, None)
            else:
                self.damaged.add((group, index))
        # Only now, since a decoding that fails wipes the buffers of all that is still wanted.
        for group, state in states.items():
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

    def _decode(self, group: int, state: _Group) -> None:
        decoded = self._sealer.recover(group, state.opened, state.parity, state.wanted)
        if decoded is None:
            self.wrong_parity.add(group)
        else:
            state.opened |= decoded
            state.wanted.clear()
