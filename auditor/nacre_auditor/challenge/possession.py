"""Checks one node's proof, and narrows a failed one down to its bad blocks.

No block is let through unless a passing proof covers it, or it has been fetched.
"""

import secrets
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

from nacre_core.crypto.tags import TagKeys, is_zero
from nacre_core.field import kernel
from nacre_core.field.gf128 import WORD
from nacre_core.format import proof
from nacre_core.format.segment import Segment
from nacre_core.runtime.process.tasks import compute

# A proof is as long as a block, so so few are fetched for less than asking about them costs.
_FETCHED_BLOCKS_MAX = 3
_ROUNDS_MAX = 64
_SAMPLED_BLOCKS = 2


class Claim(NamedTuple):
    """Blocks of one fragment that a node says it has."""

    segment: Segment
    number: int
    stripes: Sequence[int]


# A claim's place in the list of claims, and a stripe.
Block = tuple[int, int]


class Prover(Protocol):
    async def prove(self, blocks: dict[int, list[int]], seed: bytes) -> bytes | None:
        """None if the node no longer stands by all of these."""

    async def fetch(self, blocks: dict[int, list[int]]) -> dict[Block, bytes | None]:
        """Enters the blocks as evidence. Returns each one's residual, or None if it is gone."""


class _Failure(NamedTuple):
    seed: bytes
    residual: bytes


def residual(keys: TagKeys, claims: Iterable[Claim], seed: bytes, given: bytes) -> bytes:
    def weighted(claim: Claim) -> tuple[Segment, int, Sequence[int], bytes]:
        factors = proof.coefficients(seed, claim.segment, claim.number)
        return *claim, b"".join([factors[stripe] for stripe in claim.stripes])

    return keys.residual_of_proof(given, map(weighted, claims))


class Inquiry:
    def __init__(self, keys: TagKeys, claims: Sequence[Claim], prover: Prover) -> None:
        self._keys = keys
        self._claims = claims
        self._prover = prover
        self._rounds = 0
        self._fetched: dict[Block, bytes | None] = {}

    async def explain(self, seed: bytes, failed: bytes) -> bool:
        """Whether bad blocks explain the failure. If not, it is the proof that was false."""
        blocks = [(at, stripe) for at, claim in enumerate(self._claims) for stripe in claim.stripes]
        await self._bisect(blocks, _Failure(seed, failed))
        if self._any_bad(self._fetched):
            return True
        # Another audit may have mended the bad block meanwhile.
        self._rounds = 0
        again = await self._ask(blocks)
        return again is not None and is_zero(again.residual)

    async def _bisect(self, blocks: list[Block], failure: _Failure) -> None:
        """`failure` is that of these blocks, or of more of which the others have passed."""
        left, right = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
        if len(blocks) <= _FETCHED_BLOCKS_MAX or not (of_left := await self._ask(left)):
            await self._fetch(blocks)
        elif is_zero(of_left.residual):
            await self._bisect(right, failure)
        elif await self._is_one_block(left, failure, of_left):
            return
        elif await self._is_widespread(blocks):
            await self._fetch(blocks)
        else:
            await self._bisect(left, of_left)
            if not (of_right := await self._ask(right)):
                await self._fetch(right)
            elif not is_zero(of_right.residual):
                await self._bisect(right, of_right)

    async def _is_one_block(self, blocks: list[Block], first: _Failure, second: _Failure) -> bool:
        """One bad block leaves its own residual, times its coefficient. Two proofs so name it."""
        ours, theirs = (self._coefficients(blocks, it.seed) for it in (first, second))
        word = slice(0, WORD) if any(first.residual[:WORD]) else slice(WORD, None)
        crossed = bytearray(len(ours))
        kernel.active().accumulate(
            second.residual[word] + first.residual[word], [ours, theirs], crossed
        )
        at = next(
            (at for at in range(len(blocks)) if not any(crossed[at * WORD : (at + 1) * WORD])), None
        )
        if at is None:
            return False
        await self._fetch([blocks[at]])
        if (own := self._fetched[blocks[at]]) is None:
            return False
        # With this block taken out, the first proof must pass.
        rest = bytearray(first.residual)
        kernel.active().accumulate(ours[at * WORD : (at + 1) * WORD], [own], rest)
        return is_zero(bytes(rest))

    async def _is_widespread(self, blocks: list[Block]) -> bool:
        sample = sorted(secrets.SystemRandom().sample(blocks, _SAMPLED_BLOCKS))
        await self._fetch(sample)
        return self._any_bad(sample)

    def _any_bad(self, blocks: Iterable[Block]) -> bool:
        return any((own := self._fetched[block]) is None or not is_zero(own) for block in blocks)

    async def _ask(self, blocks: list[Block]) -> _Failure | None:
        """None if fetching is the better way."""
        self._rounds += 1
        seed, asked = secrets.token_bytes(proof.SEED_BYTES), _by_claim(blocks)
        given = await self._prover.prove(asked, seed) if self._rounds <= _ROUNDS_MAX else None
        if given is None:
            return None
        claims = [self._claims[at]._replace(stripes=stripes) for at, stripes in asked.items()]
        return _Failure(seed, await compute(residual, self._keys, claims, seed, given))

    async def _fetch(self, blocks: list[Block]) -> None:
        self._fetched |= await self._prover.fetch(
            _by_claim(it for it in blocks if it not in self._fetched)
        )

    def _coefficients(self, blocks: list[Block], seed: bytes) -> bytes:
        words = []
        for at, stripes in _by_claim(blocks).items():
            factors = proof.coefficients(seed, *self._claims[at][:2])
            words += [factors[stripe] for stripe in stripes]
        return b"".join(words)


def _by_claim(blocks: Iterable[Block]) -> dict[int, list[int]]:
    return {at: [stripe for _, stripe in own] for at, own in groupby(blocks, lambda it: it[0])}
