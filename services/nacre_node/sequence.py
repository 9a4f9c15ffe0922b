"""The highest catalog sequence number that this node has seen.

It lets a service notice that its catalog is an old copy, before that catalog deletes anything.
"""

import os
import struct
import threading
from pathlib import Path

from nacre_core.format.segment import crc_holds, with_crc
from nacre_core.runtime.process.files import sync

_FIELDS = struct.Struct(">HQ")
_VERSION = 1


class SequenceMark:
    def __init__(self, directory: Path) -> None:
        self._descriptor = os.open(directory / "sequence", os.O_RDWR | os.O_CREAT, 0o600)
        self._lock = threading.Lock()
        stored = os.pread(self._descriptor, 64, 0)
        # A damaged mark counts as none: the other nodes still remember.
        whole = len(stored) == _FIELDS.size + 4 and crc_holds(stored)
        self.highest: int = _FIELDS.unpack_from(stored)[1] if whole else 0
        self._written = self._synced = self.highest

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
