"""The body of an upload, checked from the caller's hands to the cluster's reply."""

import asyncio
import base64
import hashlib
import os
import re
import select
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from typing import IO, cast

from nacre.sdk.watching import Watch
from nacre_core.buffers import MIB, Buffer
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import IntegrityError, InvalidRequestError

Source = Buffer | IO[bytes] | Iterable[bytes]
AsyncSource = Source | AsyncIterable[bytes]

_CHUNK_BYTES = MIB


class Sending:
    def __init__(self, source: AsyncSource, length: int | None) -> None:
        if isinstance(source, str | os.PathLike):
            raise InvalidRequestError("Give bytes, a file opened with 'rb', or chunks of bytes.")
        self.headers: dict[str, str] = {}
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._hashed = isinstance(source, Buffer)
        if isinstance(source, Buffer):
            source = memoryview(source).cast("B")
            self._md5.update(source)
            self.headers["Content-MD5"] = base64.b64encode(self._md5.digest()).decode()
        self._source = source
        self._watch = Watch.of(source)
        if length is None and self._watch:
            length = self._watch.length
        self._length = len(source) if length is None and isinstance(source, Buffer) else length
        # A length of 0 would commit with the head, before the source has proved to be empty.
        if self._length or (self._length == 0 and self._hashed and not source):
            self.headers["Content-Length"] = str(self._length)
        self._count = 0
        self._held = b""

    def chunks(self) -> Iterator[bytes]:
        for chunk in _pieces(self._source):
            yield self._pass(chunk)
        yield self._finish()

    async def async_chunks(self) -> AsyncIterator[bytes]:
        if isinstance(self._source, AsyncIterable):
            async for chunk in self._source:
                yield self._pass(chunk)
            yield self._finish()
            return
        # A file or an iterator may block, so it is read on a thread.
        chunks = self.chunks()
        while (taken := await asyncio.to_thread(next, chunks, None)) is not None:
            yield taken

    def verified(self, info: ObjectInfo) -> ObjectInfo:
        if info.etag != f'"{self._md5.hexdigest()}"':
            raise IntegrityError(
                f"{info.bucket}/{info.key} was changed on its way, and is stored so. "
                "Upload it again, and check the network between here and the cluster."
            )
        return info

    def _pass(self, chunk: Buffer) -> bytes:
        if not isinstance(chunk, Buffer):
            raise InvalidRequestError("The source gave text. Open the file with 'rb'.")
        data = bytes(chunk)
        if not self._hashed:
            self._md5.update(data)
        self._count += len(data)
        if self._length is None or self._count < self._length:
            return data
        self._require(self._count == self._length)
        # The last bytes would commit the object, so they wait until the source has really ended.
        self._held += data
        return b""

    def _finish(self) -> bytes:
        if self._watch:
            self._watch.require_unchanged(self._md5.digest())
        self._require(self._length in (None, self._count))
        return self._held

    def _require(self, length_holds: bool) -> None:
        if not length_holds:
            raise InvalidRequestError(
                f"The source does not have the {self._length} bytes expected, so nothing was "
                "stored. If it is a file, upload it when nothing is writing to it."
            )


class Attested(Sending):
    """A whole object, with its SHA-256. That goes ahead if it is known, and else last."""

    def __init__(self, source: AsyncSource, length: int | None, sha256: str | None) -> None:
        super().__init__(source, length)
        self.query: dict[str, str] = {}
        self._trailer: hashlib._Hash | None = None
        if sha256 is None and isinstance(self._source, Buffer):
            sha256 = hashlib.sha256(self._source).hexdigest()
        if sha256 is None:
            self.query, self._trailer = {"trailer": "sha256"}, hashlib.sha256()
            if declared := self.headers.get("Content-Length"):
                self.headers["Content-Length"] = str(int(declared) + self._trailer.digest_size)
        elif re.fullmatch("[0-9a-fA-F]{64}", sha256):
            text = base64.b64encode(bytes.fromhex(sha256)).decode()
            self.headers["Content-Digest"] = f"sha-256=:{text}:"
        else:
            raise InvalidRequestError("Give `sha256` as 64 hex digits.")

    def _pass(self, chunk: Buffer) -> bytes:
        passed = super()._pass(chunk)
        if self._trailer:
            self._trailer.update(chunk)
        return passed

    def _finish(self) -> bytes:
        return super()._finish() + (self._trailer.digest() if self._trailer else b"")


def read_to_end(file: IO[bytes]) -> Iterator[bytes]:
    while True:
        chunk: bytes | None = file.read(_CHUNK_BYTES)
        if chunk is None:  # a non-blocking pipe that is empty for now, and not at its end
            select.select([file], [], [])
        elif chunk:
            yield chunk
        else:
            return


def _pieces(source: AsyncSource) -> Iterator[Buffer]:
    if isinstance(source, Buffer):
        yield from (source[at : at + _CHUNK_BYTES] for at in range(0, len(source), _CHUNK_BYTES))
    elif hasattr(source, "read"):
        yield from read_to_end(cast(IO[bytes], source))
    elif isinstance(source, Iterable):
        yield from source
    else:
        raise InvalidRequestError("Give bytes, a file opened with 'rb', or chunks of bytes.")
