"""The GMAC tags on stored blocks: making them, and checking them one by one or in a proof."""

import hmac
from collections.abc import Iterable, Sequence
from functools import lru_cache

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.buffers import Buffer
from nacre_core.crypto.keys import MasterKey
from nacre_core.field import gf256, kernel
from nacre_core.field.gf128 import WORD
from nacre_core.format.proof import TAGS_BYTES, tags_of
from nacre_core.format.record import block_of, identity_at
from nacre_core.format.segment import KeyIds, Segment

# Tags under it only serve to take differences, and never leave this process.
_SCRATCH_NONCE = bytes(12)
_ZERO = bytes(WORD)


class TagKeys:
    """The audit key and the grant key of some segments. An outsider has only the second.

    A *residual* is what some tags are, less what they should be: a word for each key.
    """

    def __init__(self, audit: bytes | None, grant: bytes) -> None:
        self.joined = (audit or b"") + grant
        self._keys = [AESGCM(key) if key else None for key in (audit, grant)]
        self._length_terms = lru_cache(maxsize=1024)(self._make_length_terms)

    @staticmethod
    @lru_cache(maxsize=256)
    def of(master: MasterKey, key_ids: KeyIds) -> "TagKeys":
        return TagKeys(master.audit_key(key_ids.audit), master.grant_key(key_ids.grant))

    def tags(self, nonce: bytes, block: Buffer) -> list[bytes]:
        return [key.encrypt(nonce, b"", block) if key else _ZERO for key in self._keys]

    def hold(self, segment: Segment, stripe: int, number: int, record: memoryview) -> bool:
        return is_zero(self.residual(segment, stripe, number, record))

    def residual(self, segment: Segment, stripe: int, number: int, record: memoryview) -> bytes:
        true = self.tags(identity_at(segment, stripe, number), block_of(record))
        return self._known(gf256.add(b"".join(true), bytes(tags_of(record))))

    def residual_of_proof(
        self, proof: Buffer, claimed: Iterable[tuple[Segment, int, Sequence[int], bytes]]
    ) -> bytes:
        """`claimed` has each fragment's segment, number, stripes and their coefficients.

        A tag is hash(block) + length term + mask, and only the hash depends on the block.
        """
        blocks, tags = proof[:-TAGS_BYTES], proof[-TAGS_BYTES:]
        hashed = b"".join(self.tags(_SCRATCH_NONCE, blocks))
        unhashed = b"".join(self.tags(_SCRATCH_NONCE, bytes(len(blocks))))
        total = bytearray(gf256.add(gf256.add(hashed, unhashed), bytes(tags)))
        for segment, number, stripes, coefficients in claimed:
            nonces = [identity_at(segment, stripe, number) for stripe in stripes]
            terms = self._length_terms(segment.coded_bytes)
            for at, key in enumerate(self._keys):
                if key:
                    own = memoryview(total)[at * WORD :][:WORD]
                    masks = [key.encrypt(nonce, b"", None) for nonce in nonces]
                    kernel.active().accumulate(coefficients, masks, own)
                    kernel.active().accumulate(coefficients, [terms[at]] * len(masks), own)
        return self._known(bytes(total))

    def _make_length_terms(self, length: int) -> list[bytes]:
        of_zeros, masks = (self.tags(_SCRATCH_NONCE, bytes(size)) for size in (length, 0))
        return list(map(gf256.add, of_zeros, masks))

    def _known(self, residual: bytes) -> bytes:
        return residual if self._keys[0] else _ZERO + residual[WORD:]


def is_zero(residual: bytes) -> bool:
    return hmac.compare_digest(residual, bytes(TAGS_BYTES))
