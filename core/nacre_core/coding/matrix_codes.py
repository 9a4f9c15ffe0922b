"""Systematic codes over GF(2^8): any k of a group's k+m blocks give back the others."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

from nacre_core.buffers import Buffer, Writable
from nacre_core.coding.checks import Checks
from nacre_core.coding.profile import M_MAX
from nacre_core.field import gf256, kernel


class MatrixCode:
    """Blocks are named by index: data from 0, then parity from k."""

    overhang_bytes = 0

    def __init__(self, parity_rows: Sequence[bytes], *, by_agreement: bool = False) -> None:
        self.k, self.m = len(parity_rows[0]), len(parity_rows)
        self.generator = (*(gf256.unit_row(at, self.k) for at in range(self.k)), *parity_rows)
        self.checks = Checks(parity_rows, by_agreement=by_agreement)
        self.parity_matrix = b"".join(parity_rows)
        self._matrix = lru_cache(maxsize=1024)(self._make_matrix)

    def signature_checks(self, _alpha: bytes) -> Checks:
        """Signatures are a codeword of the very same code (Schwarz's Propositions 5 and 6)."""
        return self.checks

    def encode(self, data: Sequence[Buffer], parity: Sequence[Writable]) -> None:
        """Overwrites `parity`."""
        kernel.active().multiply(self.parity_matrix, data, parity)

    def derive(self, blocks: Mapping[int, Buffer], wanted: Sequence[int]) -> list[bytearray]:
        """The `wanted` blocks, from the k lowest given. This does not prove them right."""
        sources = tuple(sorted(blocks)[: self.k])
        if len(sources) < self.k:
            raise ValueError(f"decoding needs {self.k} blocks, not {len(sources)}")
        derived = [kernel.active().allocate(len(blocks[sources[0]])) for _ in wanted]
        matrix = self._matrix(sources, tuple(wanted))
        kernel.active().multiply(matrix, [blocks[index] for index in sources], derived)
        return derived

    def _make_matrix(self, sources: tuple[int, ...], targets: tuple[int, ...]) -> bytes:
        to_data = gf256.invert([self.generator[index] for index in sources])
        return b"".join(gf256.combine(self.generator[index], to_data) for index in targets)


@cache
def reed_solomon(k: int, m: int) -> MatrixCode:
    """The Cauchy matrix 1/(x_r + y_c), with x_r = r and y_c = 4 + c.

    Rows and columns are scaled so that the first of each is all ones. That keeps every square
    submatrix invertible, and makes k = 1 plain copies and m = 1 plain XOR.
    """
    ys = range(M_MAX, M_MAX + k)
    unscaled = [bytes(gf256.TIMES[y][gf256.inverse(x ^ y)] for y in ys) for x in range(m)]
    return MatrixCode([row.translate(gf256.TIMES[gf256.inverse(row[0])]) for row in unscaled])


@cache
def pqrs(k: int, m: int = 4) -> MatrixCode:
    """Klein and Keller's P, Q, R and S: row r has the powers of 2^r. `k` counts both stripes."""
    powers = [1]
    while len(powers) < k * m:
        powers.append(gf256.TIMES[2][powers[-1]])
    return MatrixCode([bytes(powers[r * c] for c in range(k)) for r in range(m)], by_agreement=True)
