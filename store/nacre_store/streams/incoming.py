"""Bytes on their way in, with what their sender claims of them. A false claim stores nothing."""

import asyncio
from collections.abc import AsyncIterable, Iterable, Sequence
from dataclasses import dataclass

from nacre_core.buffers import KIB, Buffer, Rope
from nacre_core.runtime.http.requests import gathered
from nacre_core.runtime.process.tasks import compute, together
from nacre_store.catalog.namespace.extras import Algorithm, DigestTexts
from nacre_store.errors import DigestMismatchError
from nacre_store.streams import checksums

# Hashing this much takes less time than handing it to a thread.
_INLINE_BYTES_MAX = 256 * KIB
# The SHA-256 of this much costs less than the commit in which the auditor would add it later.
_DIGESTED_BYTES_MAX = 64 * KIB


@dataclass
class Claim:
    header: str
    algorithm: Algorithm
    digest: bytes | None  # None until a trailer brings it


@dataclass(frozen=True)
class Incoming:
    chunks: AsyncIterable[Buffer]
    length: int | None
    claims: Sequence[Claim] = ()
    algorithm: Algorithm | None = None  # of the checksum that the sender wants kept

    def digests(self, *also: Algorithm | None) -> "Digests":
        claimed = (claim.algorithm for claim in self.claims)
        return Digests(filter(None, ("MD5", self.algorithm, *also, *claimed)))

    async def digest_only(self, *also: Algorithm | None) -> tuple[int, DigestTexts]:
        """Reads it to its end, and keeps nothing but its size and its verified digests."""
        size, digests = 0, self.digests(*also)
        async for chunk in self.chunks:
            size += len(chunk)
            await digests.update(Rope([chunk]))
        return size, digests.verified(self.claims)

    async def small(self, algorithm: Algorithm) -> tuple[Rope, DigestTexts]:
        """For a short body of known length. Its digests are verified."""
        is_tiny = (self.length or 0) <= _DIGESTED_BYTES_MAX
        body, digests = Rope(), self.digests(algorithm, "SHA256" if is_tiny else None)
        async for chunk in self.chunks:
            body.append(chunk)
        await digests.update(body)
        return body, digests.verified(self.claims)

    async def whole(self, limit_bytes: int) -> Rope:
        """For a document, which is verified before it is parsed."""
        body, digests = await gathered(self.chunks, self.length, limit_bytes), self.digests()
        await digests.update(body)
        digests.verified(self.claims)
        return body


class Digests:
    def __init__(self, algorithms: Iterable[Algorithm]) -> None:
        self._hashers = {algorithm: checksums.hasher(algorithm) for algorithm in algorithms}
        self._turn = asyncio.Lock()  # first come, first served: that keeps the order

    async def update(self, data: Rope) -> None:
        def work(hasher: checksums.Hasher) -> None:
            for chunk in data:
                hasher.update(chunk)

        async with self._turn:
            if len(data) > _INLINE_BYTES_MAX:
                await together(compute(work, hasher) for hasher in self._hashers.values())
            else:
                for hasher in self._hashers.values():
                    work(hasher)

    def verified(self, claims: Iterable[Claim]) -> DigestTexts:
        found = {algorithm: hasher.digest() for algorithm, hasher in self._hashers.items()}
        for claim in claims:
            if claim.digest != found[claim.algorithm]:
                raise DigestMismatchError(claim.header)
        return {algorithm: checksums.text_of(digest) for algorithm, digest in found.items()}
