"""One signature for all that a node was asked about. Those of all nodes must add up to zero.

Each node gives its own part of every group's parity checks, folded with weights that come from
the challenge's seed. docs/proofs.md gives the argument.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from nacre_core.field import kernel
from nacre_core.field.gf128 import WORD
from nacre_core.field.signature import SIGNATURE_BYTES, Signer, split
from nacre_core.format.segment import Segment


class Signed(NamedTuple):
    """The signatures of one fragment's blocks in these stripes, joined."""

    segment: Segment
    number: int
    stripes: Sequence[int]
    signatures: bytes


def signature_sum(alpha: bytes, seed: bytes, fragments: Sequence[Signed]) -> bytes:
    folder = Signer(_weight(seed, b"")[:SIGNATURE_BYTES])
    folded = folder.sign([_share(alpha, it) for it in fragments])
    # Without a weight for each segment, the same fault in two of them would cancel.
    weights = b"".join(_weight(seed, it.segment.id) for it in fragments)
    total = bytearray(WORD)
    kernel.active().accumulate(weights, [it.ljust(WORD, b"\0") for it in folded], total)
    return bytes(total[:SIGNATURE_BYTES])


def _share(alpha: bytes, signed: Signed) -> bytes:
    shape = signed.segment.geometry
    checks = shape.code.signature_checks(alpha)
    if shape.rotations == 1 and len(signed.stripes) == shape.groups:
        return checks.share({signed.number: signed.signatures})
    by_index = defaultdict[int, bytearray](lambda: bytearray(SIGNATURE_BYTES * shape.groups))
    for stripe, signature in zip(signed.stripes, split(signed.signatures), strict=True):
        group, index = shape.block_at(stripe, signed.number)
        by_index[index][group * SIGNATURE_BYTES : (group + 1) * SIGNATURE_BYTES] = signature
    return checks.share(by_index)


def _weight(seed: bytes, segment_id: bytes) -> bytes:
    return hashlib.shake_128(b"nacre/1/sum" + seed + segment_id).digest(WORD)
