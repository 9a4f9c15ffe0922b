"""The highest catalog sequence number that this node has seen.

It lets a service notice that its catalog is an old copy, before that catalog deletes anything.
And a mark that has fallen shows that the node's own directory is an old copy.
"""

import os
import secrets
import struct
import threading
from pathlib import Path

from nacre_core.format.segment import crc_holds, with_crc
from nacre_core.runtime.process.files import sync

_FIELDS = struct.Struct(">HQ")
_VERSION = 1


class SequenceMark:
    def __init__(self, directory: Path) -> None:
        self._path = directory / "sequence"
        self._lock = threading.Lock()
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        self.highest = self._begin_run()

    def run(self) -> tuple[str, int]:
        """An id that is new at each start, and the mark that was then on disk.

        A directory that is put back from a copy under the running node counts as a start.
        """
        with self._lock:
            descriptor = os.open(self._path, os.O_RDWR)  # a directory in doubt gets no new file
            os.dup2(descriptor, self._descriptor, inheritable=False)  # it may be another file now
            os.close(descriptor)
            if self._stored() < self._written:
                self._begin_run()
            return self._run

    def _stored(self) -> int:
        stored = os.pread(self._descriptor, 64, 0)
        # A damaged mark counts as none: the other nodes still remember.
        whole = len(stored) == _FIELDS.size + 4 and crc_holds(stored)
        return int(_FIELDS.unpack_from(stored)[1]) if whole else 0

    def _begin_run(self) -> int:
        self._written = self._synced = self._stored()
        self._run = secrets.token_hex(8), self._written
        return self._written

    def see(self, sequence: int) -> None:
        if sequence > self.highest:
            with self._lock:
                self.highest = max(self.highest, sequence)

    def write(self) -> None:
        """Enough to survive the process, and cheap enough to do with every fragment."""
        with self._lock:
            if (highest := self.highest) > self._written:
                os.pwrite(self._descriptor, with_crc(_FIELDS.pack(_VERSION, highest)), 0)
                self._written = highest

    def sync(self) -> None:
        self.write()
        if (written := self._written) > self._synced:
            sync(self._descriptor)
            self._synced = written
