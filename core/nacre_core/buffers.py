"""Bytes that are passed around without being copied."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

Buffer = bytes | bytearray | memoryview
Writable = bytearray | memoryview

KIB = 1 << 10
MIB = 1 << 20

# A peer that drips single bytes must not cost one Python object for each.
_MERGED_BYTES_MAX = 4 * KIB


class Rope:
    """A byte string kept as the chunks in which it came from a socket."""

    def __init__(self, chunks: Iterable[Buffer] = ()) -> None:
        self._chunks: list[memoryview] = []
        self._starts: list[int] = []
        self._length = 0
        for chunk in chunks:
            self.append(chunk)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[memoryview]:
        return iter(self._chunks)

    def __bytes__(self) -> bytes:
        return b"".join(self._chunks)

    def append(self, chunk: Buffer) -> None:
        if self._chunks and len(self._chunks[-1]) + len(chunk) <= _MERGED_BYTES_MAX:
            self._chunks[-1] = memoryview(b"".join((self._chunks[-1], chunk)))
        elif chunk:
            self._chunks.append(memoryview(chunk))
            self._starts.append(self._length)
        self._length += len(chunk)

    def view(self, start: int, length: int) -> memoryview:
        """`length` bytes, zero-padded past the end. Copies only if they span chunks."""
        parts = self._parts(start, start + length)
        if len(parts) == 1 and len(parts[0]) == length:
            return parts[0]
        return memoryview(b"".join(parts).ljust(length, b"\0"))

    def split(self, length: int) -> tuple["Rope", "Rope"]:
        return Rope(self._parts(0, length)), Rope(self._parts(length, self._length))

    def _parts(self, start: int, end: int) -> list[memoryview]:
        parts = []
        end = min(end, self._length)
        index = bisect_right(self._starts, start) - 1
        while start < end:
            base = self._starts[index]
            parts.append(self._chunks[index][start - base : end - base])
            start += len(parts[-1])
            index += 1
        return parts
