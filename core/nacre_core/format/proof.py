"""A possession proof: a random combination of blocks, and the same combination of their tags.

docs/proofs.md gives the argument. Making one needs no key.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise

from nacre_core.field import kernel
from nacre_core.field.gf128 import WORD
from nacre_core.format.record import block_of
from nacre_core.format.segment import KeyIds, Segment

SEED_BYTES = 32
TAGS_BYTES = 2 * WORD

_CRC_BYTES = 4


def coefficients(seed: bytes, segment: Segment, number: int) -> list[bytes]:
    """One for each block of a fragment, by stripe."""
    source = hashlib.shake_128(b"nacre/1/proof" + seed + segment.id + bytes([number]))
    words = source.digest(WORD * segment.geometry.stripes)
    return [words[at : at + WORD] for at in range(0, len(words), WORD)]


def tags_of(record: memoryview) -> memoryview:
    return record[-TAGS_BYTES - _CRC_BYTES : -_CRC_BYTES]


def lengths(segments: Iterable[Segment]) -> dict[KeyIds, int]:
    """A challenge gets one proof for each set of keys, in this order, and of these lengths."""
    found: dict[KeyIds, int] = {}
    for segment in segments:
        found[segment.key_ids] = max(
            found.get(segment.key_ids, 0), segment.coded_bytes + TAGS_BYTES
        )
    return found


def split(joined: bytes, lengths: Mapping[KeyIds, int]) -> dict[KeyIds, bytes]:
    spans = pairwise(accumulate(lengths.values(), initial=0))
    return {it: joined[start:end] for it, (start, end) in zip(lengths, spans, strict=True)}


def add(proof: bytearray, factors: Sequence[bytes], records: Sequence[memoryview]) -> None:
    """Blocks are aligned at their ends, where GHASH gives each word the same power of its key."""
    if records:
        view, joined, blocks = memoryview(proof), b"".join(factors), list(map(block_of, records))
        kernel.active().accumulate(joined, blocks, view[-TAGS_BYTES - len(blocks[0]) : -TAGS_BYTES])
        kernel.active().accumulate(joined, list(map(tags_of, records)), view[-TAGS_BYTES:])
