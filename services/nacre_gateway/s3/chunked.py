"""Decodes an `aws-chunked` body as it comes. Its bytes count only once `finish` has returned."""

import hashlib
import re

from nacre_core.buffers import KIB, Buffer
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.signatures import Chain

SMALL_CHUNK_BYTES = 8 * KIB
# S3 allows only the last to be small. Some streams send others, but a flood is all overhead.
SMALL_CHUNKS_MAX = 4096
TRAILER_BYTES_MAX = 2 * KIB

_LINE_BYTES_MAX = 128
_OPENING = re.compile(rb"(\r\n)?([0-9A-Fa-f]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?\r\n")
_SIGNATURE = "x-amz-trailer-signature"


class Decoder:
    def __init__(self, chain: Chain | None, bytes_max: int) -> None:
        """With `chain`, every chunk and the trailer must be signed."""
        self._chain = chain
        self._room = bytes_max
        self._pending = b""  # of a chunk's opening line, or of the trailer
        self._first = True
        self._ended = False
        self._left = 0
        self._small_count = 0
        self._hash = hashlib.sha256()
        self._signature = ""

    def feed(self, data: Buffer) -> list[memoryview]:
        rest, decoded = memoryview(data), []
        while rest:
            if self._ended:
                self._gather_trailer(rest)
                break
            if self._left:
                decoded.append(piece := rest[: self._left])
                self._take(piece)
                rest = rest[len(piece) :]
            else:
                rest = rest[self._read_opening(rest) :]
        return decoded

    def finish(self) -> dict[str, str]:
        """The trailers."""
        if not self._ended:
            raise S3Error("IncompleteBody", "The body ends before its last chunk. Send it again.")
        # Clients differ in how they end these lines.
        lines = filter(None, re.split(r"\r?\n", self._pending.decode("latin-1")))
        pairs = [line.partition(":") for line in lines]
        trailers = {name.lower(): value.strip() for name, colon, value in pairs if colon}
        if len(trailers) != len(pairs):
            raise S3Error("MalformedTrailerError", "Write each trailer once, as NAME:VALUE.")
        if self._chain and trailers:
            signature = trailers.pop(_SIGNATURE, "")
            signed = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            self._chain.require_trailer(signed.encode(), signature)
        return trailers

    def _read_opening(self, data: memoryview) -> int:
        """Returns how much of `data` it has used. The line begins with the last chunk's end."""
        had = len(self._pending)
        self._pending += bytes(data[: _LINE_BYTES_MAX - had])
        end = self._pending.find(b"\n", 2) + 1
        if not end and len(self._pending) < _LINE_BYTES_MAX:
            return len(data)
        line = _OPENING.fullmatch(self._pending[:end])
        if not line or bool(line[1]) == self._first or bool(line[3]) != bool(self._chain):
            raise S3Error(
                "IncompleteBody",
                "The body is not framed as x-amz-content-sha256 says. Check each chunk's size.",
            )
        self._pending, self._first = b"", False
        self._open(int(line[2], 16), (line[3] or b"").decode())
        return end - had

    def _open(self, size: int, signature: str) -> None:
        self._room -= size
        if self._room < 0:
            raise S3Error("IncompleteBody", "The chunks hold more than was declared or allowed.")
        self._small_count += 0 < size < SMALL_CHUNK_BYTES
        if self._small_count > SMALL_CHUNKS_MAX:
            raise S3Error(
                "InvalidChunkSizeError", f"Send chunks of {SMALL_CHUNK_BYTES} bytes or more."
            )
        self._left, self._signature, self._ended = size, signature, size == 0
        if self._ended:
            self._take(memoryview(b""))

    def _take(self, piece: memoryview) -> None:
        self._left -= len(piece)
        if self._chain:
            self._hash.update(piece)
            if not self._left:
                self._chain.require_chunk(self._hash.hexdigest(), self._signature)
                self._hash = hashlib.sha256()

    def _gather_trailer(self, data: memoryview) -> None:
        if len(self._pending) + len(data) > TRAILER_BYTES_MAX:
            raise S3Error("MalformedTrailerError", f"Keep trailers in {TRAILER_BYTES_MAX} bytes.")
        self._pending += bytes(data)
