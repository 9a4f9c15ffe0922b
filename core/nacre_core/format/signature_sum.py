"""One signature for all that a node was asked about. Those of all nodes must add up to zero.

Each node gives its own part of every group's parity checks, folded with weights that come from
the challenge's seed. docs/proofs.md gives the argument.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence

from nacre_core.field import gf64, gf256
from nacre_core.field.signature import SIGNATURE_BYTES, Signer, split
from nacre_core.format.segment import Segment


class SignatureSum:
    def __init__(self, alpha: bytes, seed: bytes) -> None:
        self._alpha = alpha
        self._seed = seed
        self._folder = Signer(self._weight(b""))
        self.total = gf64.ZERO

    def add(self, segment: Segment, number: int, stripes: Sequence[int], signatures: bytes) -> None:
        """`signatures` are those of one fragment's blocks in these stripes, under α."""
        shape = segment.geometry
        by_index = defaultdict[int, bytearray](lambda: bytearray(SIGNATURE_BYTES * shape.groups))
        for stripe, signature in zip(stripes, split(signatures), strict=True):
            group, index = shape.block_at(stripe, number)
            by_index[index][group * SIGNATURE_BYTES : (group + 1) * SIGNATURE_BYTES] = signature
        [folded] = self._folder.sign([shape.code.signature_checks(self._alpha).share(by_index)])
        # Without a weight for each segment, the same fault in two of them would cancel.
        self.total = gf256.add(self.total, gf64.multiply(folded, self._weight(segment.id)))

    def _weight(self, segment_id: bytes) -> bytes:
        return hashlib.shake_128(b"nacre/1/sum" + self._seed + segment_id).digest(gf64.SIZE)
