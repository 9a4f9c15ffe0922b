"""Notices a file that is written to while it is read, which would upload a mixture."""

import hashlib
import io
import os
import stat
from typing import IO, cast

from nacre_core.buffers import MIB
from nacre_core.wire.errors import InvalidRequestError


class Watch:
    """On a plain file, from where it stands now to its end."""

    def __init__(self, file: IO[bytes]) -> None:
        file.flush()  # else the caller's own last writes would count as a change
        self._descriptor = file.fileno()
        self._start = file.tell()
        self._before = os.fstat(self._descriptor)

    @classmethod
    def of(cls, source: object) -> "Watch | None":
        """None for a pipe, and for a wrapper such as gzip's, whose bytes are not its file's."""
        is_buffered = isinstance(source, io.BufferedReader | io.BufferedRandom)
        raw = cast(io.BufferedReader, source).raw if is_buffered else source
        if isinstance(raw, io.FileIO) and stat.S_ISREG(os.fstat(raw.fileno()).st_mode):
            return cls(cast(IO[bytes], source))
        return None

    @property
    def length(self) -> int | None:
        # Files under /proc and /sys have no blocks, and claim a length whatever they hold.
        left = self._before.st_size - self._start
        return left if self._before.st_blocks and left > 0 else None

    def require_unchanged(self, md5: bytes) -> None:
        """`md5` is of all that was read."""
        before, now = self._before, os.fstat(self._descriptor)
        is_written = (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns)
        # A writer that puts the time back moves only ctime, but so does a harmless rename.
        if is_written or (now.st_ctime_ns != before.st_ctime_ns and self._md5_now() != md5):
            raise InvalidRequestError(
                "The file changed while it was read, so nothing was stored. "
                "Upload it when nothing is writing to it."
            )

    def _md5_now(self) -> bytes:
        md5, position = hashlib.md5(usedforsecurity=False), self._start
        while chunk := os.pread(self._descriptor, MIB, position):
            md5.update(chunk)
            position += len(chunk)
        return md5.digest()
