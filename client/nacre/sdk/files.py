"""An object as a seekable file. It reads one revision, and raises once that has been replaced."""

import io
import os
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from nacre_core.wire.api import ObjectInfo

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class _Cursor:
    def __init__(self, size: int) -> None:
        self._size = size
        self._position = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        if whence not in origins or origins[whence] + offset < 0:
            raise ValueError("seek needs a whence of 0, 1 or 2, and a position of 0 or more")
        self._position = origins[whence] + offset
        return self._position

    def _available(self, wanted: int) -> int:
        left = max(self._size - self._position, 0)
        return left if wanted < 0 else min(wanted, left)

    def _passed(self, data: bytes) -> bytes:
        self._position += len(data)
        return data


class RawFile(_Cursor, io.RawIOBase):
    def __init__(self, info: ObjectInfo, fetch: Callable[[int, int], bytes]) -> None:
        super().__init__(info.size)
        self.name = f"{info.bucket}/{info.key}"
        self._fetch = fetch

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        data = self._read(len(target))
        target[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._read(-1)

    def _read(self, wanted: int) -> bytes:
        length = self._available(wanted)
        return self._passed(self._fetch(self._position, length)) if length else b""


class AsyncFile(_Cursor):
    """Has `read`, `seek` and `tell`. It has no buffer: each `read` is one request."""

    def __init__(self, info: ObjectInfo, fetch: Callable[[int, int], Awaitable[bytes]]) -> None:
        super().__init__(info.size)
        self._fetch = fetch

    async def read(self, size: int = -1) -> bytes:
        length = self._available(size)
        return self._passed(await self._fetch(self._position, length)) if length else b""
