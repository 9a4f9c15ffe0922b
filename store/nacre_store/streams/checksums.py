"""S3's checksums: computing them, and joining those of parts without their bytes."""

import base64
import hashlib
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, get_args

from awscrt import checksums as crt

from nacre_core.buffers import Buffer
from nacre_store.catalog.namespace.extras import Algorithm, ChecksumType, Crc

ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)
CRCS: tuple[Algorithm, ...] = get_args(Crc)
# What S3 computes where none is asked for.
DEFAULT: Algorithm = "CRC64NVME"


class Hasher(Protocol):
    def update(self, data: Buffer, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, advance: Callable[..., int], size: int) -> None:
        self._advance = advance
        self._size = size
        self._value = 0

    def update(self, data: Buffer) -> None:
        self._value = self._advance(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


class _XxHash:
    def __init__(self, begin: Callable[[], crt.XXHash]) -> None:
        self._state = begin()

    def update(self, data: Buffer) -> None:
        self._state.update(bytes(data))

    def digest(self) -> bytes:
        return self._state.finalize()


_HASHERS: dict[Algorithm, Callable[[], Hasher]] = {
    "CRC32": partial(_Crc, zlib.crc32, 4),
    "CRC32C": partial(_Crc, crt.crc32c, 4),
    "CRC64NVME": partial(_Crc, crt.crc64nvme, 8),
    "MD5": partial(hashlib.md5, usedforsecurity=False),
    "SHA1": partial(hashlib.sha1, usedforsecurity=False),
    "SHA256": hashlib.sha256,
    "SHA512": hashlib.sha512,
    "XXHASH64": partial(_XxHash, crt.XXHash.new_xxhash64),
    "XXHASH3": partial(_XxHash, crt.XXHash.new_xxhash3_64),
    "XXHASH128": partial(_XxHash, crt.XXHash.new_xxhash3_128),
}
_COMBINE = {
    "CRC32": crt.combine_crc32,
    "CRC32C": crt.combine_crc32c,
    "CRC64NVME": crt.combine_crc64nvme,
}
DIGEST_BYTES = {algorithm: len(begin().digest()) for algorithm, begin in _HASHERS.items()}


def hasher(algorithm: Algorithm) -> Hasher:
    return _HASHERS[algorithm]()


def text_of(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def digest_in(text: str, algorithm: Algorithm) -> bytes | None:
    """None unless `text` is the base64 of a digest of the right length."""
    try:
        digest = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return digest if len(digest) == DIGEST_BYTES[algorithm] else None


def joined(algorithm: Algorithm, kind: ChecksumType, parts: Sequence[tuple[str, int]]) -> bytes:
    """The digest of a whole, from each part's digest and size. Only a CRC has a full one."""
    if kind == "COMPOSITE":
        whole = hasher(algorithm)
        whole.update(b"".join(base64.b64decode(text) for text, _ in parts))
        return whole.digest()
    value = 0
    for text, size in parts:
        value = _COMBINE[algorithm](value, int.from_bytes(base64.b64decode(text)), size)
    return value.to_bytes(DIGEST_BYTES[algorithm])


def etag_of(md5: str) -> str:
    return f'"{base64.b64decode(md5).hex()}"'
