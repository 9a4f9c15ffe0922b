"""The algebraic signature: sig(P) = Σ α^v · p_v over the bytes p_v of P, with α in GF(2^64).

It is linear over GF(2^8), so the signatures of a group's blocks form a codeword whenever the
blocks do. Two different blocks of length L share a signature for fewer than L of the 2^64 α.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

from nacre_core.buffers import Buffer
from nacre_core.field import gf64, gf256, kernel

SIGNATURE_BYTES = gf64.SIZE


class Signer:
    def __init__(self, alpha: bytes) -> None:
        if len(alpha) != SIGNATURE_BYTES:
            raise ValueError(f"α has {len(alpha)} bytes, not {SIGNATURE_BYTES}")
        self.alpha = alpha
        self._kernel = kernel.active()
        self.tables = self._kernel.signing_tables(alpha)

    def sign(self, blocks: Sequence[Buffer]) -> list[bytes]:
        """One signature for each block of at most `kernel.SIGNED_BYTES_MAX`."""
        return split(self._kernel.sign(*self.tables, blocks))

    def updated(self, recorded: bytes, position: int, difference: Buffer) -> bytes:
        """A block's signature once `difference` is added at `position` (Schwarz's Proposition 3).

        `recorded` must be what was recorded. A signature of the bytes now on disk would pass
        their rot off as good.
        """
        [change] = self.sign([difference])
        return gf256.add(recorded, gf64.multiply(change, gf64.power(self.alpha, position)))

    def joined(self, signatures: Sequence[bytes], block_bytes: int) -> bytes:
        """The signature of blocks of one length put end to end, from theirs (Proposition 4)."""
        shift, total = _shift(self.alpha, block_bytes), gf64.ZERO
        for signature in reversed(signatures):
            total = gf256.add(gf256.combine(total, shift), signature)
        return total


@lru_cache(maxsize=4096)
def _shift(alpha: bytes, length: int) -> list[bytes]:
    return gf64.basis_multiples(gf64.power(alpha, length))


def split(joined: bytes) -> list[bytes]:
    return [joined[at : at + SIGNATURE_BYTES] for at in range(0, len(joined), SIGNATURE_BYTES)]


@cache
def stored_signer() -> Signer:
    """Signs with α = x, as the format fixes for the signature kept beside each block."""
    return Signer(gf64.X)
