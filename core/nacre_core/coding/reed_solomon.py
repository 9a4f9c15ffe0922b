"""Systematic Cauchy Reed-Solomon: any k of a group's k+m blocks give back the others."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import combinations

from nacre_core.buffers import Buffer, Writable
from nacre_core.coding.profile import M_MAX
from nacre_core.field import gf256, kernel


def _parity_row(row: int, k: int) -> bytes:
    """A row of the Cauchy matrix 1/(x_r + y_c), with x_r = r and y_c = 4 + c.

    Rows and columns are scaled so that the first of each is all ones. That keeps every square
    submatrix invertible, and makes k = 1 plain copies and m = 1 plain XOR.
    """
    unscaled = bytes(gf256.TIMES[y][gf256.inverse(row ^ y)] for y in range(M_MAX, M_MAX + k))
    return unscaled.translate(gf256.TIMES[gf256.inverse(unscaled[0])])


@cache
def generator(k: int, m: int) -> tuple[bytes, ...]:
    """Row i gives block i of a group in terms of its k data blocks."""
    data_rows = [gf256.unit_row(index, k) for index in range(k)]
    return (*data_rows, *(_parity_row(row, k) for row in range(m)))


@lru_cache(maxsize=4096)
def _matrix(k: int, m: int, sources: tuple[int, ...], targets: tuple[int, ...]) -> bytes:
    rows = generator(k, m)
    to_data = gf256.invert([rows[index] for index in sources])
    return b"".join(gf256.combine(rows[index], to_data) for index in targets)


class ReedSolomon:
    """Blocks are named by index: data from 0, then parity from k."""

    def __init__(self, k: int, m: int) -> None:
        self.k = k
        self.m = m
        self._parity_matrix = b"".join(generator(k, m)[k:])

    def encode(self, data: Sequence[Buffer], parity: Sequence[Writable]) -> None:
        """Overwrites `parity`."""
        kernel.active().multiply(self._parity_matrix, data, parity)

    def derive(self, blocks: Mapping[int, Buffer], wanted: Sequence[int]) -> list[bytearray]:
        """The `wanted` blocks, from the k lowest given. This does not prove them right."""
        sources = tuple(sorted(blocks)[: self.k])
        if len(sources) < self.k:
            raise ValueError(f"decoding needs {self.k} blocks, not {len(sources)}")
        derived = [bytearray(len(blocks[sources[0]])) for _ in wanted]
        matrix = _matrix(self.k, self.m, sources, tuple(wanted))
        kernel.active().multiply(matrix, [blocks[index] for index in sources], derived)
        return derived

    def disagreeing(self, blocks: Mapping[int, Buffer]) -> set[int]:
        """Which blocks differ from what the k lowest imply. Empty for a codeword.

        Works on signatures as on blocks. With k or fewer there is nothing to compare.
        """
        spare = sorted(blocks)[self.k :]
        if not spare:
            return set()
        implied = self.derive(blocks, spare)
        return {
            index for index, block in zip(spare, implied, strict=True) if block != blocks[index]
        }

    def suspects(self, blocks: Mapping[int, Buffer]) -> set[int] | None:
        """The fewest blocks without which the rest agree, or None if parity cannot tell."""
        for count in range((len(blocks) - self.k) // 2 + 1):
            for left_out in combinations(blocks, count):
                rest = {index: block for index, block in blocks.items() if index not in left_out}
                if not self.disagreeing(rest):
                    return set(left_out)
        return None
