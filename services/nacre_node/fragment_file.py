"""One open fragment file, which may be damaged in any way."""

import contextlib
import errno
import os
import socket
import ssl
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from nacre_core.buffers import Buffer
from nacre_core.format.record import Trailer, identity_at
from nacre_core.format.segment import HEADER_BYTES, Segment
from nacre_node import direct
from nacre_node.direct import SECTOR_BYTES


@dataclass(frozen=True)
class Stretch:
    """Bytes of an open file, which can go to a socket without passing through this process."""

    file: "FragmentFile"
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length

    def send(self, link: socket.socket) -> None:
        sent = 0 if isinstance(link, ssl.SSLSocket) else self.file.send(link, self)
        if sent < self.length:
            link.sendall(self.file.read(self.offset + sent, self.length - sent))


class FragmentFile:
    """Reads whatever can be read. The rest comes as zeros, which no check accepts."""

    def __init__(self, descriptor: int | None) -> None:
        self._is_direct = False
        self._descriptor = descriptor
        status = None if descriptor is None else os.fstat(descriptor)
        self.readable = status is not None and stat.S_ISREG(status.st_mode)
        self.size = status.st_size if status and self.readable else 0
        self.bad_sectors: list[int] = []
        self._headers: dict[int, bytes] = {}  # by offset

    def records(self, segment: Segment, number: int, run: Sequence[int]) -> Buffer:
        """The records of stripes that are adjacent in the file."""
        start = segment.record_offset(run[0], number)
        if self.size != segment.fragment_bytes:
            return b"".join(self._displaced_record(segment, number, stripe) for stripe in run)
        end = start + len(run) * segment.record_bytes
        if not self._is_direct:
            return self.read(start, end - start)
        # A header or a footer beside them comes along, which spares the disk a call for each.
        first = 0 if start == HEADER_BYTES else start
        found = memoryview(
            self.read(first, end - first + HEADER_BYTES * (end + HEADER_BYTES == self.size))
        )
        for offset in (0, self.size - HEADER_BYTES):
            if first <= offset < first + len(found):
                self._headers[offset] = bytes(found[offset - first :][:HEADER_BYTES])
        return found[start - first : end - first]

    def header(self, offset: int) -> Buffer:
        return self._headers.get(offset) or self.read(offset, HEADER_BYTES)

    def stretch(self, segment: Segment, number: int, run: Sequence[int]) -> Buffer | Stretch:
        """Like `records`, but unread if the file has its right length."""
        if self.size != segment.fragment_bytes:
            return self.records(segment, number, run)
        return Stretch(self, segment.record_offset(run[0], number), len(run) * segment.record_bytes)

    def send(self, link: socket.socket, stretch: Stretch) -> int:
        """Returns how far it got. It stops at a bad sector, which `read` can go round."""
        sent = 0
        with contextlib.suppress(OSError):
            while self._descriptor is not None and sent < stretch.length:
                rest = stretch.offset + sent, stretch.length - sent
                if not (count := os.sendfile(link.fileno(), self._descriptor, *rest)):
                    break
                sent += count
        return sent

    def _displaced_record(self, segment: Segment, number: int, stripe: int) -> Buffer:
        """If bytes were cut out or put in, the records after them keep their place from the end."""
        offset = segment.record_offset(stripe, number)
        record = self.read(offset, segment.record_bytes)
        shifted = offset + self.size - segment.fragment_bytes
        expected = identity_at(segment, stripe, number)
        if Trailer.of(record).identity != expected and shifted >= 0:
            candidate = self.read(shifted, segment.record_bytes)
            if Trailer.of(candidate).identity == expected:
                return candidate
        return record

    def read(self, offset: int, length: int) -> Buffer:
        if self._descriptor is None or not self.readable:
            return bytes(length)
        try:
            found = self._pread(self._descriptor, offset, length)
            return found if len(found) == length else bytes(found).ljust(length, b"\0")
        except OSError:
            sector_end = (offset // SECTOR_BYTES + 1) * SECTOR_BYTES
            if offset + length <= sector_end:
                self.bad_sectors.append(offset)
                return bytes(length)
        # One bad sector must not cost the blocks around it.
        edges = [offset, *range(sector_end, offset + length, SECTOR_BYTES), offset + length]
        return b"".join(self.read(at, end - at) for at, end in pairwise(edges))

    def bypass_cache(self) -> bool:
        self._is_direct = self._descriptor is not None and direct.switch(self._descriptor, on=True)
        return self._is_direct

    def evict(self) -> None:
        """Drops the file from the page cache, where the system allows."""
        if self._descriptor is not None and self.readable and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def _pread(self, descriptor: int, offset: int, length: int) -> Buffer:
        if self._is_direct:
            try:
                return direct.read(descriptor, offset, length)
            except OSError as error:
                if error.errno != errno.EINVAL:  # which is no fault of the file
                    raise
                self._is_direct = direct.switch(descriptor, on=False)
        return os.pread(descriptor, length, offset)

    def hit_bad_sector(self, offset: int, length: int) -> bool:
        first, last = offset // SECTOR_BYTES, (offset + length - 1) // SECTOR_BYTES
        return any(first <= bad // SECTOR_BYTES <= last for bad in self.bad_sectors)
