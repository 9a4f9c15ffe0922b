"""Durable writes, small text files and directory locks, each in one place."""

import contextlib
import fcntl
import json
import os
import secrets
import shutil
import time
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from nacre_core.buffers import KIB, MIB
from nacre_core.wire.errors import SetupError

_TEXT_BYTES_MAX = MIB
_BUFFER_BYTES = 8 * KIB
# A process that was just killed may hold its lock for a moment longer.
_LOCK_WAIT_S = 2.0


def sync(descriptor: int) -> None:
    # On macOS a plain fsync leaves the data in the drive's cache.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        fcntl.fcntl(descriptor, full_sync)
    else:
        os.fsync(descriptor)


def sync_directory(path: Path | str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def make_directories(path: Path) -> None:
    """Creates `path` and its parents, private, and so that they survive a power loss."""
    if not path.is_dir():
        make_directories(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_directory(path.parent)


@contextlib.contextmanager
def synced(path: Path | str) -> Iterator[BinaryIO]:
    """A new private file. Its name is not durable until its directory is synced."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "wb", _BUFFER_BYTES) as file:
        yield file
        file.flush()
        sync(descriptor)


def write_durably(path: Path, content: bytes, *, replace: bool = True) -> None:
    """After a crash, `path` has its old content or the new."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with synced(temporary) as file:
            file.write(content)
        if replace:
            temporary.replace(path)
        else:
            os.link(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    sync_directory(path.parent)


def read_text(path: Path) -> str:
    """Reads a small file that an editor may have saved with a byte-order mark or as UTF-16."""
    try:
        with path.open("rb") as file:
            raw = file.read(_TEXT_BYTES_MAX + 1)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > _TEXT_BYTES_MAX:
        raise SetupError(f"{path} is far too large for what it should hold. Check the path.")
    # JSON's rule fits any text that begins in ASCII, and needs no mark.
    return raw.decode(json.detect_encoding(raw), errors="replace")


def significant(text: str) -> str:
    """Of a key that was typed or pasted, where case, spaces and what is unseen do not count."""
    kinds = ((char, unicodedata.category(char)) for char in unicodedata.normalize("NFKC", text))
    kept = ("-" if kind == "Pd" else char for char, kind in kinds if kind not in ("Cc", "Cf"))
    return "".join("".join(kept).lower().split())


def lock(path: Path, holder: str) -> int:
    """Locks `path` until this process ends or closes the descriptor that is returned."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    give_up_at = time.monotonic() + _LOCK_WAIT_S
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > give_up_at:
                os.close(descriptor)
                raise SetupError(
                    f"{path.parent} is in use by a running {holder}. Stop that first."
                ) from None
            time.sleep(0.05)
        else:
            return descriptor


class Ballast:
    """Room that is held back, and given up when its disk is full so that deletes can go on."""

    def __init__(self, path: Path, size: int) -> None:
        self._path = path
        self._size = size

    def fill(self) -> None:
        with contextlib.suppress(OSError):
            if not self._path.exists() and self.free_bytes() > 4 * self._size:
                self._path.touch(mode=0o600)
                self._path.write_bytes(os.urandom(self._size))

    def drop(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._path.parent).free
