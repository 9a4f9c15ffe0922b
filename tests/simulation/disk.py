"""The nodes' disks: real directories, with a record of all that is not yet synced.

The seam is `os`. A power cut undoes or tears whatever that record holds.
"""

import errno
import os
import shutil
from pathlib import Path

from nacre_node import direct

TOTAL_BYTES = 64 << 20
# After so long, the system has written back by itself.
_WRITEBACK_S = 30
_SECTOR_BYTES = 512
_FOLDER = object()

_CALLS = "open close fsync sync write pwrite pread replace unlink mkdir statvfs"
_real = type("Real", (), {name: staticmethod(getattr(os, name)) for name in _CALLS.split()})


class Death(BaseException):
    """Unwinds a node that has died within a call to its disk."""


def _content(path):
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            return file.read()
    except FileNotFoundError:
        return None


def _put(path, content):
    with open(path, "wb") as file:  # noqa: PTH123
        file.write(content)


class Disk:
    def __init__(self, root, loop, rng, count):
        """`count` is told of each fault as it strikes."""
        self.root = root
        self._loop, self._rng, self._count = loop, rng, count
        self._paths = {}  # by descriptor
        self._names = {}  # by folder: what each name that has changed held before; None if nothing
        self._data = {}  # by path: what the file held before
        self._dropped = {}  # by path: what a failed sync left in the cache alone
        self._dirty_since = None
        self.is_full = False
        self.failing_syncs = 0
        self.bad_writes = []  # what is to befall the next fragments
        self.unreadable = set()  # paths with a bad sector
        self.fuse, self.on_fuse = 0, None  # it strikes before so many more changes

    def files(self, folder="fragments"):
        pattern = "fragments/*/*" if folder == "fragments" else f"{folder}/*"
        return sorted(self.root.glob(pattern))

    def cut_power(self):
        self._write_back()
        rng, kept = self._rng, self._rng.choice([0, 0, 0.5, 0.9])
        for path, old in self._data.items():
            if (new := _content(path)) is not None and rng.random() >= kept:
                _put(path, old if rng.random() < 0.5 else self._torn(old, new))
        for path, spans in self._dropped.items():
            if content := bytearray(_content(path) or b""):
                for start, stop in spans:
                    content[start:stop] = bytes(len(content[start:stop]))
                _put(path, content)
        for folder in sorted(self._names, key=len, reverse=True):
            for path, old in self._names[folder].items():
                if rng.random() >= kept and Path(folder).is_dir():
                    self._undo(path, old)
        self._names, self._data, self._dropped, self._dirty_since = {}, {}, {}, None

    def image(self):
        found = (path for path in sorted(self.root.rglob("*")) if path.is_file())
        return {path: path.read_bytes() for path in found}

    def restore(self, image):
        shutil.rmtree(self.root)
        for path, content in image.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        self._names, self._data, self._dropped = {}, {}, {}

    def _undo(self, path, old):
        if old is _FOLDER:
            shutil.rmtree(path, ignore_errors=True)
        elif old is not None:
            _put(path, old)
        elif Path(path).exists():
            _real.unlink(path)

    def _torn(self, old, new):
        """Some sectors of each, at any length between the two."""
        length = self._rng.randint(*sorted((len(old), len(new))))
        sides = [it.ljust(length, b"\0")[:length] for it in (old, new)]
        starts = range(0, length, _SECTOR_BYTES)
        return b"".join(self._rng.choice(sides)[at : at + _SECTOR_BYTES] for at in starts)

    def _step(self):
        if self.fuse and not self._loop.process.is_dead:
            self.fuse -= 1
            if not self.fuse:
                self.on_fuse()
        if self._loop.process.is_dead:
            raise Death
        self._write_back()
        self._dirty_since = self._dirty_since or self._loop.now

    def _write_back(self):
        if self._dirty_since and self._loop.now - self._dirty_since > _WRITEBACK_S:
            self.sync()

    def _note_name(self, path, old=None):
        names = self._names.setdefault(path.rpartition("/")[0], {})
        if path not in names:
            names[path] = old or self._data.get(path, _content(path))

    def _require_room(self):
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")

    # The rest stands in for the functions of `os` that have the same names.

    def open(self, path, flags, *rest, **named):
        path = str(path)
        if flags & os.O_CREAT and not Path(path).exists():
            self._step()
            self._require_room()
            self._note_name(path)
            self._data[path] = b""
        self._paths[descriptor := _real.open(path, flags, *rest, **named)] = path
        return descriptor

    def write(self, descriptor, content):
        self._before_write(descriptor)
        if self.is_full:
            _real.write(descriptor, content[: self._rng.randrange(len(content))])
        self._require_room()
        return _real.write(descriptor, content)

    def pwrite(self, descriptor, content, offset):
        self._before_write(descriptor)
        return _real.pwrite(descriptor, content, offset)

    def _before_write(self, descriptor):
        self._step()
        if (path := self._paths[descriptor]) not in self._data:
            self._data[path] = _content(path) or b""

    def pread(self, descriptor, length, offset):
        if offset < _SECTOR_BYTES and self._paths.get(descriptor) in self.unreadable:
            raise OSError(errno.EIO, "Input/output error")
        return _real.pread(descriptor, length, offset)

    def fsync(self, descriptor):
        self._step()
        old = self._data.pop(path := self._paths[descriptor], None)
        if self.failing_syncs:
            self.failing_syncs -= 1
            self._count("disk: failed sync")
            if old is not None:  # as in Linux, where a later sync succeeds without those pages
                self._dropped.setdefault(path, []).append((len(old), len(_content(path) or b"")))
            raise OSError(errno.EIO, "Input/output error")
        self._names.pop(path, None)

    def sync(self):
        self._names, self._data, self._dirty_since = {}, {}, None

    def replace(self, source, target):
        self._step()
        source, target = str(source), str(target)
        self._note_name(source)
        self._note_name(target)
        _real.replace(source, target)
        self.unreadable.discard(target)
        for record in (self._data, self._dropped):
            record.pop(target, None)
            if source in record:
                record[target] = record.pop(source)
        if self.bad_writes and "/fragments/" in target:
            self._spoil(target, self.bad_writes.pop())

    def _spoil(self, path, how):
        content = _content(path)
        at = self._rng.randrange(0, len(content), _SECTOR_BYTES)
        sector = content[at : at + _SECTOR_BYTES]
        _put(path, content[:at] + bytes(len(sector)) + content[at + len(sector) :])
        if how == "misdirected":
            other = _content(victim := self._rng.choice(self.files()))
            at = self._rng.randrange(0, len(other) + 1, _SECTOR_BYTES)
            _put(victim, other[:at] + sector + other[at + len(sector) :])
        self._count(f"disk: {how} write")

    def unlink(self, path, **named):
        self._step()
        if Path(path := str(path)).exists():
            self._note_name(path)
        _real.unlink(path, **named)
        self._data.pop(path, None)
        self._dropped.pop(path, None)

    def mkdir(self, path, *rest):
        self._step()
        self._require_room()
        _real.mkdir(path, *rest)
        self._note_name(str(path), _FOLDER)

    def statvfs(self, _path):
        total = TOTAL_BYTES // 4096
        free = 0 if self.is_full else total - 1000
        return os.statvfs_result((4096, 4096, total, free, free, 0, 0, 0, 0, 255))


def install(loop):
    def by_disk(name):
        real = getattr(_real, name)

        def call(*arguments, **named):
            if disk := loop.process.disk:
                return getattr(disk, name)(*arguments, **named)
            return None if name in ("fsync", "sync") else real(*arguments, **named)

        return call

    for name in {*_CALLS.split()} - {"close"}:
        setattr(os, name, by_disk(name))
    opened = os.open

    def open_for_good(path, flags, *rest, **named):
        """Locks and the like, which only their process's death closes."""
        descriptor = opened(path, flags, *rest, **named)
        if flags == os.O_RDWR | os.O_CREAT:
            loop.process.closers[descriptor] = lambda: _real.close(descriptor)
        return descriptor

    def close(descriptor):
        loop.process.closers.pop(descriptor, None)
        _real.close(descriptor)

    os.open, os.close = open_for_good, close
    os.posix_fadvise = lambda *_: None
    direct._FLAG = 0
