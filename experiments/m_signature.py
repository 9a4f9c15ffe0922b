"""Schwarz's m-signature, as his paper computes it: by shifts and Horner's rule."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Field:
    """GF(2^bits), in which α = 2 is primitive."""

    bits: int
    polynomial: int

    def shifted(self, element: int, times: int) -> int:
        """element · α^times."""
        for _ in range(times % (2**self.bits - 1)):
            element = element << 1 ^ (self.polynomial if element >> self.bits - 1 else 0)
        return element

    def signature(self, symbols: Sequence[int], m: int) -> list[int]:
        """Coordinate i is the signature with base α^i."""
        coordinates = [0] * m
        for symbol in reversed(symbols):
            coordinates = [self.shifted(it, i) ^ symbol for i, it in enumerate(coordinates)]
        return coordinates

    def added(self, signature: Sequence[int], other: Sequence[int], position: int) -> list[int]:
        """With `other`'s block added at `position`, counted from zero: Propositions 3, 4 and 7."""
        pairs = enumerate(zip(signature, other, strict=True))
        return [own ^ self.shifted(term, i * position) for i, (own, term) in pairs]


GF8 = Field(8, 0x11D)
GF16 = Field(16, 0x1100B)
