"""A node's share of the journal: entries that it cannot read, in files that only grow.

Repair appends an entry again. A damaged copy stays in the file, and is passed over.
"""

import contextlib
import errno
import os
import re
import threading
from collections import OrderedDict
from itertools import groupby
from pathlib import Path

from nacre_core.buffers import MIB
from nacre_core.format import entry
from nacre_core.runtime.process import files
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.node import Tip
from nacre_node.fragment_file import FragmentFile

_VOLUME_NAME = re.compile(r"[0-9]{17}")
_RECENT_MAX = 4096
_READ_BYTES_MAX = 4 * entry.VOLUME_BYTES_MAX


class Volumes:
    """Only reads, and so also serves for the disk of a node that no longer runs."""

    def __init__(self, directory: Path) -> None:
        self._folder = directory / "journal"

    def numbers(self) -> list[int]:
        try:
            return sorted(map(int, filter(_VOLUME_NAME.fullmatch, os.listdir(self._folder))))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    def entries(self, number: int) -> list[bytes]:
        """Each once. What cannot be read is left out, and so is found to be missing."""
        try:
            descriptor = os.open(self._path(number), os.O_RDONLY | os.O_NONBLOCK)
        except FileNotFoundError:
            return []
        try:
            file = FragmentFile(descriptor)
            return list(
                dict.fromkeys(entry.scan(bytes(file.read(0, min(file.size, _READ_BYTES_MAX)))))
            )
        finally:
            os.close(descriptor)

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:017}"


class Journal(Volumes):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self._ballast = files.Ballast(directory / "room", MIB)
        self._lock = threading.Lock()
        self._recent: OrderedDict[int, bytes] = OrderedDict()  # ids, by number
        self.tip = Tip()
        with contextlib.suppress(OSError):  # a full or failing disk must still serve reads
            self._ballast.fill()
            for number in reversed(self.numbers()):
                if found := self.entries(number):
                    self._note(found)
                    break
            # An earlier run may have died between making a file and syncing its name.
            files.sync_directory(self._folder)

    def append(self, content: bytes) -> None:
        """Durable on return. It may use the disk's reserve, so that a full disk takes deletes."""
        added = list(entry.scan(content))
        if sum(map(len, added)) != len(content):
            raise InvalidRequestError("An entry arrived damaged. Send it again.")
        for volume, own in groupby(added, lambda it: entry.volume_of(entry.header_of(it).number)):
            joined = b"".join(own)
            try:
                self._write(volume, joined)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                self._ballast.drop()
                self._write(volume, joined)
        self._note(added)

    def trim(self, first_volume: int) -> None:
        for number in self.numbers():
            if number < first_volume:
                self._path(number).unlink(missing_ok=True)

    def _write(self, volume: int, content: bytes) -> None:
        with contextlib.ExitStack() as held:
            with self._lock:
                descriptor = self._open(volume)
                held.callback(os.close, descriptor)
                rest = memoryview(content)
                while rest:
                    rest = rest[os.write(descriptor, rest) :]
            files.sync(descriptor)

    def _open(self, volume: int) -> int:
        flags = os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK
        with contextlib.suppress(FileNotFoundError):
            return os.open(self._path(volume), flags)
        files.make_directories(self._folder)
        self._path(volume).touch(mode=0o600)
        try:
            files.sync_directory(self._folder)
        except OSError:
            self._path(volume).unlink()  # or the next call would take its name for durable
            raise
        self._ballast.fill()
        return os.open(self._path(volume), flags)

    def _note(self, added: list[bytes]) -> None:
        with self._lock:
            last, contested = (self.tip.number, self.tip.id), self.tip.contested
            for header in map(entry.header_of, added):
                if self._recent.setdefault(header.number, header.id) != header.id:
                    contested = max(contested, header.number)
                last = max(last, (header.number, header.id))
            while len(self._recent) > _RECENT_MAX:
                self._recent.popitem(last=False)
            self.tip = Tip(number=last[0], id=last[1], contested=contested)
