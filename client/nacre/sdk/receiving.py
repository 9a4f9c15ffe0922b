"""The state of a download: what to ask for, how to resume it, and whether it came whole."""

import base64
import hashlib
import re
from email.utils import parsedate_to_datetime

import httpx

from nacre.sdk import calls
from nacre.sdk.exchange import Call, nothing
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import IntegrityError, InvalidRequestError, UnreachableError
from nacre_core.wire.names import METADATA_HEADER_PREFIX, VERSION_HEADER

_RESUMPTIONS_WITHOUT_PROGRESS_MAX = 2
_CONTENT_RANGE = re.compile(r"bytes ([0-9]+)-([0-9]+)/([0-9]+)")
_MD5_ETAG = re.compile(r'"[0-9a-f]{32}"')
_SHA256 = re.compile(r"sha-256=:([A-Za-z0-9+/]{43}=):")


class Receiving:
    def __init__(
        self,
        bucket: str,
        key: str,
        offset: int,
        length: int | None,
        if_match: str | None,
        version: str | None,
    ) -> None:
        if offset < 0 or (length is not None and length < 1):
            raise InvalidRequestError("Give an offset of 0 or more, and a length of 1 or more.")
        self._bucket, self._key = bucket, key
        self._query = calls.of_version(version)
        self._position = offset
        self._end = None if length is None else offset + length
        self._if_match = if_match
        self._hash: hashlib._Hash | None = None
        self._digest = b""  # that it must come to
        self._info: ObjectInfo | None = None
        self._resumptions = 0

    @property
    def remaining(self) -> int:
        return (self._end or 0) - self._position

    def call(self) -> Call[None]:
        """The request for whatever has not yet come, of the same revision."""
        headers = calls.conditions(self._if_match)
        if self._position or self._end is not None:
            last = "" if self._end is None else self._end - 1
            headers["Range"] = f"bytes={self._position}-{last}"
        path = calls.object_path(self._bucket, self._key)
        return Call("GET", path, nothing, self._query, headers)

    def begin(self, response: httpx.Response) -> ObjectInfo:
        try:
            start, end, size = _span(response)
            info = self._describe(response, size)
        except (KeyError, ValueError):
            raise _stray(response) from None
        expected_end = size if self._end is None else min(self._end, size)
        if (start, end) != (self._position, expected_end):
            raise _stray(response)
        if self._info is None:
            self._info, self._if_match, self._end = info, info.etag, end
            if end - start == size and _MD5_ETAG.fullmatch(info.etag):
                self._hash = hashlib.md5(usedforsecurity=False)
                self._digest = bytes.fromhex(info.etag.strip('"'))
            elif end - start == size and (
                sha256 := _SHA256.fullmatch(response.headers.get("repr-digest", ""))
            ):
                self._hash, self._digest = hashlib.sha256(), base64.b64decode(sha256[1])
        elif info.etag != self._info.etag:
            raise _stray(response)
        return self._info

    def take(self, chunk: bytes) -> bytes:
        """Raises before it returns the last chunk, if the whole is not what was stored."""
        self._position += len(chunk)
        self._resumptions = 0
        if self._hash is not None:
            self._hash.update(chunk)
            if not self.remaining and self._hash.digest() != self._digest:
                raise IntegrityError(
                    f"{self._bucket}/{self._key} was changed on its way here. Discard what has "
                    "come, read it again, and check the network between here and the cluster."
                )
        return chunk

    def require_resumable(self) -> None:
        """The gateway cuts a reply that cannot go on. Asking for the rest then tells why."""
        self._resumptions += 1
        if self._resumptions > _RESUMPTIONS_WITHOUT_PROGRESS_MAX:
            raise UnreachableError(
                f"The download of {self._bucket}/{self._key} keeps breaking off at byte "
                f"{self._position}. Check the cluster with `nacre status`, then retry."
            )

    def _describe(self, response: httpx.Response, size: int) -> ObjectInfo:
        prefix = METADATA_HEADER_PREFIX.encode()
        return ObjectInfo(
            bucket=self._bucket,
            key=self._key,
            size=size,
            etag=response.headers["etag"],
            content_type=response.headers["content-type"],
            metadata={
                name.lower().removeprefix(prefix).decode(): value.decode()
                for name, value in response.headers.raw
                if name.lower().startswith(prefix)
            },
            modified_at=parsedate_to_datetime(response.headers["last-modified"]),
            version=response.headers.get(VERSION_HEADER),
        )


def _span(response: httpx.Response) -> tuple[int, int, int]:
    """The reply's start and end, and the object's size."""
    if match := _CONTENT_RANGE.fullmatch(response.headers.get("content-range", "")):
        return int(match[1]), int(match[2]) + 1, int(match[3])
    size = int(response.headers["content-length"])
    return 0, size, size


def _stray(response: httpx.Response) -> IntegrityError:
    return IntegrityError(
        f"{response.url.netloc.decode()} did not send the bytes that were asked for. "
        "Check NACRE_URL, and any proxy on the way."
    )
