"""An object's bytes as REST and the console receive them, with the digests that come along."""

import re
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from dataclasses import replace

from starlette.requests import Request

from nacre_core.buffers import Buffer
from nacre_core.runtime.http import requests
from nacre_core.wire.errors import InvalidRequestError
from nacre_store.api import Algorithm, Claim, Incoming, checksums

# RFC 9530. It lets a server ignore the other algorithms.
_DIGEST_HEADERS = ("Content-Digest", "Repr-Digest")
_ALGORITHMS: dict[str, Algorithm] = {"sha-256": "SHA256", "sha-512": "SHA512"}
_BYTES = re.compile(r":([^:]*):(;.*)?")
_TRAILER_BYTES = checksums.DIGEST_BYTES["SHA256"]


def incoming(request: Request, content_md5: str | None) -> Incoming:
    claims = list(_claims(request))
    if content_md5 is not None:
        if not (digest := checksums.digest_in(content_md5, "MD5")):
            raise InvalidRequestError("Give Content-MD5 as the 16 bytes of the digest, in base64.")
        claims.append(Claim("Content-MD5", "MD5", digest))
    return Incoming(requests.body_chunks(request), requests.declared_length(request), claims)


def with_trailer(sent: Incoming) -> Incoming:
    """For a body that ends in its own SHA-256, which a stream's sender knows only then."""
    claim = Claim("SHA-256", "SHA256", None)

    async def content(chunks: AsyncIterable[Buffer]) -> AsyncIterator[Buffer]:
        held = b""
        async for chunk in chunks:
            if len(chunk) < _TRAILER_BYTES:
                chunk, held = held + chunk, b""
            if held:
                yield held
            if len(chunk) > _TRAILER_BYTES:
                yield memoryview(chunk)[:-_TRAILER_BYTES]
            held = bytes(chunk[-_TRAILER_BYTES:])
        claim.digest = held

    length = None if sent.length is None else max(sent.length - _TRAILER_BYTES, 0)
    return replace(sent, chunks=content(sent.chunks), length=length, claims=[*sent.claims, claim])


def _claims(request: Request) -> Iterator[Claim]:
    for header in _DIGEST_HEADERS:
        for member in request.headers.get(header, "").split(","):
            name, _, value = member.strip().partition("=")
            if algorithm := _ALGORITHMS.get(name.lower()):
                match = _BYTES.fullmatch(value)
                if not (digest := match and checksums.digest_in(match[1], algorithm)):
                    raise InvalidRequestError(f"Write {header} as {name.lower()}=:BASE64:")
                yield Claim(header, algorithm, digest)
