"""Whether a group's blocks, or their signatures, form a codeword; and if not, which are wrong.

It works from parity alone. Errors in one set of blocks leave syndromes in one subspace, at every
byte. So many bytes together can single out more errors than half the code's distance.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from nacre_core.buffers import Buffer
from nacre_core.field import gf256, kernel


class Diagnosis(NamedTuple):
    """The smallest sets of blocks without which the rest agree. None, if too many are wrong."""

    explanations: list[frozenset[int]]

    @property
    def wrong(self) -> frozenset[int] | None:
        """None unless there is exactly one explanation. It is never a guess."""
        return self.explanations[0] if len(self.explanations) == 1 else None

    @property
    def is_ambiguous(self) -> bool:
        return len(self.explanations) > 1


class _Table(NamedTuple):
    sets: list[frozenset[int]]
    # Each has a row for every coordinate of a syndrome, and a column for every set.
    tests: list[list[bytes]]


class Checks:
    """`rows` give parity from data. A symbol is `lanes` bytes, each with a column of its own."""

    def __init__(
        self, rows: Sequence[bytes], lanes: int = 1, *, by_agreement: bool = False
    ) -> None:
        self._rows = [row + gf256.unit_row(at, len(rows)) for at, row in enumerate(rows)]
        self._matrix = b"".join(self._rows)
        self._lanes = lanes
        self._by_agreement = by_agreement
        self._m, self._width = len(rows) // lanes, len(self._rows[0]) // lanes
        self._table = lru_cache(maxsize=128)(self._make_table)

    def agree(self, blocks: Mapping[int, Buffer]) -> bool:
        """With m or more of the group absent, there is nothing to compare, and so they do."""
        if self._width - len(blocks) >= self._m:
            return True
        syndromes = self._syndromes(blocks)
        if len(blocks) == self._width:
            return not any(row.strip(b"\0") for row in syndromes)
        return bool(self._explanations(self._absent(blocks), _span(syndromes), 0))

    def share(self, blocks: Mapping[int, Buffer]) -> bytes:
        """These blocks' part of the syndromes. The parts of a whole codeword add up to zero."""
        return b"".join(self._syndromes(blocks))

    def diagnose(self, blocks: Mapping[int, Buffer]) -> Diagnosis:
        absent = self._absent(blocks)
        if (spare := self._m - len(absent)) <= 0:
            return Diagnosis([])
        span = _span(self._syndromes(blocks))
        for count in range((spare - 1 if self._by_agreement else spare // 2) + 1):
            if found := self._explanations(absent, span, count):
                return Diagnosis(found)
        return Diagnosis([])

    def _absent(self, blocks: Mapping[int, Buffer]) -> frozenset[int]:
        return frozenset(range(self._width)).difference(blocks)

    def _syndromes(self, blocks: Mapping[int, Buffer]) -> list[bytearray]:
        zeros = bytes(len(next(iter(blocks.values()))))
        inputs = [blocks.get(index, zeros) for index in range(self._width)]
        if self._lanes > 1:
            inputs = [
                bytes(it)[lane :: self._lanes] for it in inputs for lane in range(self._lanes)
            ]
        syndromes = [bytearray(len(inputs[0])) for _ in self._rows]
        kernel.active().multiply(self._matrix, inputs, syndromes)
        return syndromes

    def _explanations(
        self, absent: frozenset[int], span: list[bytes], count: int
    ) -> list[frozenset[int]]:
        sets, tests = self._table(absent, count)
        failed = 0
        for syndrome in span:
            for test in tests:
                failed |= int.from_bytes(gf256.combine(syndrome, test))
        outcomes, found, at = failed.to_bytes(len(sets)), [], -1
        while (at := outcomes.find(0, at + 1)) >= 0:
            found.append(sets[at])
        return found

    def _make_table(self, absent: frozenset[int], count: int) -> _Table:
        """For each set of `count` blocks, the checks that involve neither it nor the absent."""
        present = [index for index in range(self._width) if index not in absent]
        sets = [frozenset(chosen) for chosen in combinations(present, count)]
        blind = []
        for chosen in sets:
            columns = [
                it * self._lanes + lane for it in chosen | absent for lane in range(self._lanes)
            ]
            blind.append(
                gf256.annihilators([bytes(row[at] for at in columns) for row in self._rows])
            )
        tests = [
            [
                bytes(own[at][row] if at < len(own) else 0 for own in blind)
                for row in range(len(self._rows))
            ]
            for at in range(max(map(len, blind), default=0))
        ]
        return _Table(sets, tests)


def _span(syndromes: Sequence[Buffer]) -> list[bytes]:
    """A few of the bytes' syndromes, of which all the others are combinations."""
    rows = [bytes(row) for row in syndromes]
    return [bytes(row[column] for row in rows) for column in gf256.pivots(rows)]
