"""Schwarz's convolutional array code, which needs only XOR.

Parity r sums the data along lines of slope r: it is Σ z^(r·c)·D_c, where z shifts a block by one
byte. So parity is longer than data, by its overhang. Any k blocks decode, since every minor of
(z^(r·c)) has a single lowest term.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import permutations

from nacre_core.buffers import Buffer, Writable
from nacre_core.coding.checks import Checks
from nacre_core.field import gf64, kernel
from nacre_core.field.gf128 import WORD

# A polynomial in z over GF(2): the exponents of its terms.
_Polynomial = frozenset[int]


class ArrayCode:
    """All blocks have one length. A data block's last `overhang_bytes` count as zeros."""

    def __init__(self, k: int, m: int) -> None:
        self.k, self.m = k, m
        self.overhang_bytes = -(-(k - 1) * (m - 1) // WORD) * WORD

    def signature_checks(self, alpha: bytes) -> Checks:
        return _signature_checks(self.k, self.m, alpha)

    def encode(self, data: Sequence[Buffer], parity: Sequence[Writable]) -> None:
        """Overwrites `parity`."""
        for slope, block in enumerate(parity):
            block[:] = bytes(len(block))
            _add_shifted(block, self._line(dict(enumerate(data)), slope))

    def derive(self, blocks: Mapping[int, Buffer], wanted: Sequence[int]) -> list[bytearray]:
        """The `wanted` blocks, from the k lowest given. This does not prove them right."""
        if len(sources := sorted(blocks)[: self.k]) < self.k:
            raise ValueError(f"decoding needs {self.k} blocks, not {len(sources)}")
        length = len(blocks[sources[0]])
        data = {index: blocks[index] for index in sources if index < self.k}
        lost = [index for index in range(self.k) if index not in data]
        rests = {index - self.k: bytearray(blocks[index]) for index in sources if index >= self.k}
        for slope, rest in rests.items():
            _add_shifted(rest, self._line(data, slope))
        for index in lost if max(wanted, default=0) >= self.k else set(lost) & set(wanted):
            data[index] = self._solve(index, lost, rests, length)
        derived = [bytearray(length) for _ in wanted]
        for index, block in zip(wanted, derived, strict=True):
            own = {0: data[index]} if index < self.k else data
            _add_shifted(block, self._line(own, max(index - self.k, 0)))
        return derived

    def _line(self, data: Mapping[int, Buffer], slope: int) -> list[tuple[Buffer, int]]:
        return [
            (memoryview(block)[: len(block) - self.overhang_bytes], slope * index)
            for index, block in data.items()
        ]

    def _solve(
        self, index: int, lost: list[int], rests: Mapping[int, Buffer], length: int
    ) -> bytearray:
        """By Cramer's rule."""
        others = tuple(other for other in lost if other != index)
        determinant = _determinant(tuple(rests), tuple(lost))
        low = min(determinant)
        total = bytearray(low + length)
        for slope, rest in rests.items():
            minor = _determinant(tuple(other for other in rests if other != slope), others)
            _add_shifted(total, ((rest, shift) for shift in minor))
        del total[:low]
        # Over GF(2), 1/p(z) = p(z)·p(z²)·p(z⁴)…, so dividing takes a few passes over the block.
        shifts = [shift - low for shift in determinant if shift != low]
        while shifts := [shift for shift in shifts if shift < length]:
            before = bytes(total)
            _add_shifted(total, ((before, shift) for shift in shifts))
            shifts = [2 * shift for shift in shifts]
        return total


def _add_shifted(total: Writable, terms: Iterable[tuple[Buffer, int]]) -> None:
    view, pairs = memoryview(total), list(terms)
    kernel.active().add([block for block, _ in pairs], [view[shift:] for _, shift in pairs])


@lru_cache(maxsize=4096)
def _determinant(slopes: tuple[int, ...], indices: tuple[int, ...]) -> _Polynomial:
    terms: set[int] = set()
    for order in permutations(indices):
        terms ^= {sum(slope * index for slope, index in zip(slopes, order, strict=True))}
    return frozenset(terms)


@lru_cache(maxsize=64)
def _signature_checks(k: int, m: int, alpha: bytes) -> Checks:
    """Proposition 7: a shift by s bytes multiplies a signature by α^s."""
    rows = []
    for slope in range(m):
        factors = (gf64.power(alpha, slope * index) for index in range(k))
        columns = [column for factor in factors for column in gf64.basis_multiples(factor)]
        rows += [bytes(column[lane] for column in columns) for lane in range(gf64.SIZE)]
    return Checks(rows, gf64.SIZE)


@cache
def array(k: int, m: int) -> ArrayCode:
    return ArrayCode(k, m)
