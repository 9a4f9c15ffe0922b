"""The witness's own hash of a block, and checking proofs against those. See docs/proofs.md."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_auditor.outside.access import GrantAccess
from nacre_auditor.witness.state import State
from nacre_core.buffers import Buffer
from nacre_core.crypto.tags import TagKeys
from nacre_core.field import gf256, kernel
from nacre_core.field.gf128 import WORD
from nacre_core.format.proof import TAGS_BYTES
from nacre_core.format.record import block_of
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.nodes.client import Caller
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.grants import Grant

# What is made under it never leaves the witness, so one nonce serves for all.
_NONCE = bytes(12)


class Hasher:
    """GHASH under a secret word: a GMAC tag, less that of as many zeros. It is linear."""

    def __init__(self, secret: bytes) -> None:
        self._key = AESGCM(secret)
        self._of_zeros = lru_cache(maxsize=1024)(lambda length: self._tag(bytes(length)))

    def hash(self, block: Buffer) -> bytes:
        return gf256.add(self._tag(block), self._of_zeros(len(block)))

    def _tag(self, block: Buffer) -> bytes:
        return self._key.encrypt(_NONCE, b"", block)


def place(segment: Segment, stripe: int, number: int) -> slice:
    """Of a block's hash, among its segment's."""
    start = (number * segment.geometry.stripes + stripe) * WORD
    return slice(start, start + WORD)


class WitnessAccess(GrantAccess):
    def __init__(self, grant: Grant, caller: Caller, relay_url: str | None, state: State) -> None:
        super().__init__(grant, caller, relay_url)
        self.hasher = Hasher(state.secret)
        self.uses_own_hashes = False
        self._state = state
        self._stored = lru_cache(maxsize=256)(state.hashes)

    def keys(self, key_ids: KeyIds) -> TagKeys:
        granted = super().keys(key_ids)
        return _WithOwnHashes(granted, self) if self.uses_own_hashes else granted

    def note_altered(self, segment: Segment) -> None:
        """It has a block whose tag is valid, and whose bytes are not those that were taken in."""
        self._state.run("INSERT OR IGNORE INTO altered VALUES (?)", segment.id)

    def stored(self, segment: Segment) -> bytes:
        if (words := self._stored(segment.id)) is None:
            raise IntegrityError("The witness's own hashes cannot be read. Check its disk.")
        return words


class _WithOwnHashes(TagKeys):
    """A residual's first word, which is the audit key's for the owner, is the own hash's here."""

    def __init__(self, granted: TagKeys, access: WitnessAccess) -> None:
        super().__init__(None, granted.joined)
        self._access = access

    def residual(self, segment: Segment, stripe: int, number: int, record: memoryview) -> bytes:
        stored = self._access.stored(segment)[place(segment, stripe, number)]
        own = gf256.add(self._access.hasher.hash(block_of(record)), stored)
        of_tag = super().residual(segment, stripe, number, record)[WORD:]
        if any(own) and not any(of_tag):
            self._access.note_altered(segment)
        return own + of_tag

    def residual_of_proof(
        self, proof: Buffer, claimed: Iterable[tuple[Segment, int, Sequence[int], bytes]]
    ) -> bytes:
        claims, own = list(claimed), bytearray(self._access.hasher.hash(proof[:-TAGS_BYTES]))
        for segment, number, stripes, coefficients in claims:
            words = self._access.stored(segment)
            stored = [words[place(segment, stripe, number)] for stripe in stripes]
            kernel.active().accumulate(coefficients, stored, own)
        return bytes(own) + super().residual_of_proof(proof, claims)[WORD:]
