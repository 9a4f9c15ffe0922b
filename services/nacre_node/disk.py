"""A node's fragment files. Every call blocks, and may come from any thread."""

import contextlib
import errno
import hashlib
import itertools
import os
import secrets
import shutil
import socket
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from nacre_core.buffers import MIB, Buffer
from nacre_core.runtime.process import files
from nacre_core.wire.errors import ConflictError, SetupError, UnavailableError
from nacre_core.wire.node import (
    LACKS,
    DiskAwayError,
    FragmentName,
    Inventory,
    Lack,
)
from nacre_node import direct, identity
from nacre_node.fragment_file import FragmentFile
from nacre_node.inventory import Inventories

_TOMBSTONES_MAX = 50_000
# Longer than any write is under way. Not for ever, since a restored catalog may want it back.
_TOMBSTONE_S = 1800
# These say that the node is short of something, not that the file is damaged.
_PASSING_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def fragment_path(directory: Path, name: FragmentName) -> Path:
    return directory / _place(name)


def _place(name: FragmentName) -> str:
    text = str(name)
    return f"fragments/{text[:2]}/{text}"


class Disk:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._fragments = directory / "fragments"
        self._inventories = Inventories(self._fragments)
        self._incoming = directory / "incoming"
        self._numbers = itertools.count(secrets.randbits(60))
        self._naming = threading.Lock()
        # A write may arrive after its own deletion, when its sender has given up on it.
        self._tombstones: OrderedDict[FragmentName, float] = OrderedDict()
        self._own = identity.load(directory).node_id
        self._seen_as: tuple[int, int, int] | None = None
        files.make_directories(self._incoming)
        for leftover in self._incoming.iterdir():
            _remove(leftover)
        files.make_directories(self._fragments)
        # An earlier run may have died between making a folder and syncing its name.
        files.sync_directory(self._fragments)

    def space(self, *, in_reserve: bool = False) -> tuple[int, int, Lack]:
        """Free and total bytes, and what the disk would lack for more.

        Some bytes and inodes are held back, for repairs, the journal and snapshots. Nothing can be
        deleted until the journal has taken the delete. Compacting a pack may use half of that.
        """
        self.require_mounted()
        found = os.statvfs(self._directory)
        total, free = found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize
        if found.f_flag & os.ST_RDONLY:
            return 0, total, "writing"
        # Some file systems count no inodes.
        share = 2 if in_reserve else 1
        if found.f_files and found.f_favail <= min(max(found.f_files // 50, 16), 4096) // share:
            return 0, total, "inodes"
        reserve = min(max(total // 50, 64 * MIB), total // 4, 4096 * MIB) // share
        return max(free - reserve, 0), total, "bytes"

    def name(self) -> str:
        """Of its file system. Containers on one machine have the same boot id."""
        boot = socket.gethostname()
        with contextlib.suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return hashlib.sha256(f"{boot} {os.stat(self._directory).st_dev}".encode()).hexdigest()[:16]

    def require_room(self, size: int, *, in_reserve: bool = False) -> None:
        free, _, lack = self.space(in_reserve=in_reserve)
        if size > free:
            raise UnavailableError(f"Its disk {LACKS[lack]}")

    @contextlib.contextmanager
    def open(self, name: FragmentName, *, cached: bool = False) -> Iterator[FragmentFile | None]:
        """Yields None if there is no such file. Unless `cached`, it reads the disk itself."""
        try:
            # Non-blocking, or a pipe in a fragment's place would hang the node.
            descriptor = os.open(self._path(name), os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno in _PASSING_ERRORS:
                raise
            self.require_mounted()  # a disk that is away has lost nothing
            yield None if error.errno in (errno.ENOENT, errno.ENOTDIR) else FragmentFile(None)
            return
        try:
            file = self._wrap(descriptor)
            if not cached and not file.bypass_cache():
                file.evict()
            yield file
        finally:
            os.close(descriptor)

    def sizes(self, names: Sequence[FragmentName]) -> list[int | None]:
        self.require_mounted()
        return [_size(Path(self._path(name))) for name in names]

    def store(self, name: FragmentName, chunks: Iterable[Buffer]) -> None:
        """Atomic, and durable on return: file first, then its name."""
        folder = (path := self._path(name)).rpartition("/")[0]
        temporary = f"{self._incoming}/{next(self._numbers)}"
        self.require_mounted()
        try:
            self._ensure(self._incoming)
            with files.synced(temporary) as file:
                first = next(rest := iter(chunks))
                file.write(first[direct.write(file.fileno(), first) :])
                file.writelines(rest)
            with self._naming:
                if time.monotonic() < self._tombstones.get(name, 0):
                    raise ConflictError(f"Fragment {name} was deleted, and cannot come back.")
                self._ensure(folder)
                self._rename(temporary, path)
            files.sync_directory(folder)
        except BaseException:
            Path(temporary).unlink(missing_ok=True)
            raise

    def delete(self, names: Sequence[FragmentName]) -> list[int | None]:
        """The bytes freed for each, or None if it could not be deleted."""
        self.require_mounted()
        with self._naming:
            self._tombstones.update(dict.fromkeys(names, time.monotonic() + _TOMBSTONE_S))
            while len(self._tombstones) > _TOMBSTONES_MAX:
                self._tombstones.popitem(last=False)
        paths = [Path(self._path(name)) for name in names]
        freed = [_remove(path) for path in paths]
        # Else a power loss could bring back files that the catalog has forgotten.
        for folder in filter(Path.is_dir, {path.parent for path in paths}):
            files.sync_directory(folder)
        return freed

    def inventory(self, after: str) -> Inventory:
        self.require_mounted()
        return self._inventories.page(after)

    def copies(self, segment_id: bytes) -> list[str]:
        """The names of its files of this segment, whatever their numbers and generations."""
        self.require_mounted()
        stem = segment_id.hex()
        try:
            return [it for it in os.listdir(f"{self._fragments}/{stem[:2]}") if it.startswith(stem)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def is_mounted(self) -> bool:
        """False too if another node's disk has been put in its place."""
        try:
            found = os.stat(f"{self._directory}/{identity.FILE_NAME}")
            if (version := (found.st_dev, found.st_ino, found.st_ctime_ns)) != self._seen_as:
                if identity.load(self._directory).node_id != self._own:
                    return False
                self._seen_as = version
        except (OSError, SetupError):
            return False
        return True

    def require_mounted(self) -> None:
        if not self.is_mounted():
            raise DiskAwayError("Its directory is gone, or is another node's. Mount its own disk.")

    def _wrap(self, descriptor: int) -> FragmentFile:
        return FragmentFile(descriptor)

    def _path(self, name: FragmentName) -> str:
        return f"{self._directory}/{_place(name)}"

    def _ensure(self, folder: Path | str) -> None:
        if not os.path.isdir(folder):
            self.require_mounted()
            files.make_directories(Path(folder))

    @staticmethod
    def _rename(source: str, target: str) -> None:
        try:
            os.replace(source, target)
        except IsADirectoryError:
            shutil.rmtree(target)
            os.replace(source, target)


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None


def _remove(path: Path) -> int | None:
    size = _size(path) or 0
    try:
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink()
    except OSError as error:
        return size if error.errno in (errno.ENOENT, errno.ENOTDIR) else None
    return size
