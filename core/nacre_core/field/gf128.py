"""GCM's field, as NIST SP 800-38D defines it: the oracle for the kernel's `accumulate`."""

from collections.abc import Iterator

WORD = 16

_REDUCTION = 0xE1 << 120


def shifts(word: bytes) -> Iterator[int]:
    """word · x^i, for i from 0 to 127. The first bit of a word is its constant term."""
    value = int.from_bytes(word)
    for _ in range(8 * WORD):
        yield value
        value = value >> 1 ^ (_REDUCTION if value & 1 else 0)


def multiply(left: bytes, right: bytes) -> bytes:
    total = 0
    for bit, term in zip(f"{int.from_bytes(left):0128b}", shifts(right), strict=True):
        total ^= term if bit == "1" else 0
    return total.to_bytes(WORD)
