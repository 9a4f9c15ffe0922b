"""A request's body, however it is framed, with every claim that the request makes of it."""

import re
from collections.abc import AsyncIterable, AsyncIterator

from nacre_core.buffers import KIB, Buffer
from nacre_core.runtime.http.requests import require_within
from nacre_core.runtime.process.tasks import compute
from nacre_gateway.s3 import digests
from nacre_gateway.s3.chunked import Decoder
from nacre_gateway.s3.errors import PAYLOAD_HASH_HEADER, S3Error, lacking
from nacre_gateway.s3.head import Head
from nacre_gateway.s3.signatures import UNSIGNED, Chain
from nacre_store.api import Claim, Incoming, checksums

_SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
_FRAMINGS = (_SIGNED_CHUNKS, f"{_SIGNED_CHUNKS}-TRAILER", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
_DECODED_LENGTH = "x-amz-decoded-content-length"
_SHA256 = re.compile(r"[0-9a-fA-F]{64}")
_INLINE_BYTES_MAX = 64 * KIB


def incoming(head: Head, chain: Chain | None, sent: Incoming, bytes_max: int) -> Incoming:
    """`sent` is the body as HTTP brings it."""
    mode = head.headers.get(PAYLOAD_HASH_HEADER, UNSIGNED)
    claims, checksum = _claims(head, mode), _checksum(head, mode)
    chunks, length = sent.chunks, sent.length
    if mode in _FRAMINGS:
        length, signed = head.number(_DECODED_LENGTH), mode.startswith(_SIGNED_CHUNKS)
        if signed and chain is None:
            raise S3Error("InvalidRequest", "Signed chunks need Signature Version 4. Use it.")
        decoder = Decoder(chain if signed else None, bytes_max if length is None else length)
        awaited = checksum if checksum and checksum.digest is None else None
        chunks = _decoded(chunks, decoder, length, awaited, in_thread=signed)
    elif _DECODED_LENGTH in head.headers:
        # Else the framing would be stored as the object.
        raise S3Error(
            "InvalidRequest", f"{_DECODED_LENGTH} needs a streaming {PAYLOAD_HASH_HEADER}."
        )
    elif length is None:
        chunks = _bounded(chunks, bytes_max)
    require_within(length or 0, bytes_max)
    claims += [checksum] if checksum else []
    return Incoming(chunks, length, claims, checksum.algorithm if checksum else None)


def _claims(head: Head, mode: str) -> list[Claim]:
    claims = []
    if _SHA256.fullmatch(mode):
        claims.append(Claim(PAYLOAD_HASH_HEADER, "SHA256", bytes.fromhex(mode)))
    elif mode.startswith("STREAMING-") and mode not in _FRAMINGS:
        raise lacking(f"bodies sent as {mode[:60]!r}")
    elif mode not in (UNSIGNED, *_FRAMINGS):
        raise S3Error("InvalidArgument", f"Give {PAYLOAD_HASH_HEADER} in hex, or as {UNSIGNED}.")
    if (md5 := head.headers.get("content-md5")) is not None:
        if not (digest := checksums.digest_in(md5, "MD5")):
            raise S3Error("InvalidDigest", "Give Content-MD5 as the digest's 16 bytes, in base64.")
        claims.append(Claim("Content-MD5", "MD5", digest))
    return claims


def _checksum(head: Head, mode: str) -> Claim | None:
    claim = digests.claim_in(head.headers)
    if trailer := head.headers.get("x-amz-trailer", "").lower():
        if claim or trailer not in digests.HEADERS or not mode.endswith("-TRAILER"):
            raise S3Error(
                "InvalidRequest",
                "x-amz-trailer must name the request's one checksum, in a body that has trailers.",
            )
        claim = Claim(trailer, digests.HEADERS[trailer], None)
    named = digests.algorithm_in(head.headers, "x-amz-sdk-checksum-algorithm")
    if named and not (claim and claim.algorithm == named):
        raise S3Error("InvalidRequest", f"The request promises a {named} checksum. Send it.")
    return claim


async def _decoded(
    chunks: AsyncIterable[Buffer],
    decoder: Decoder,
    length: int | None,
    awaited: Claim | None,
    *,
    in_thread: bool,
) -> AsyncIterator[Buffer]:
    size = 0
    async for chunk in chunks:
        heavy = in_thread and len(chunk) > _INLINE_BYTES_MAX
        for piece in await compute(decoder.feed, chunk) if heavy else decoder.feed(chunk):
            size += len(piece)
            # A view would keep all that came with it in memory, beyond what is counted.
            yield piece if 4 * len(piece) > len(chunk) else bytes(piece)
    trailers = decoder.finish()
    if length not in (None, size):
        raise S3Error("IncompleteBody", f"The chunks hold {size} of {length} bytes. Send them all.")
    if trailers.keys() != ({awaited.header} if awaited else set()):
        raise S3Error("MalformedTrailerError", "Send just the trailer that x-amz-trailer names.")
    if awaited:
        awaited.digest = digests.digest_of(awaited.header, trailers[awaited.header])


async def _bounded(chunks: AsyncIterable[Buffer], bytes_max: int) -> AsyncIterator[Buffer]:
    size = 0
    async for chunk in chunks:
        require_within(size := size + len(chunk), bytes_max)
        yield chunk
