"""Moving files to and from objects, one or a whole tree."""

import contextlib
import errno
import io
import mimetypes
import os
import secrets
import stat
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, TypeVar

from nacre.cli import output
from nacre.sdk.client import Client, Download
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import (
    AuthenticationError,
    BucketNotFoundError,
    ForbiddenError,
    InvalidRequestError,
    NacreError,
    UnreachableError,
)

T = TypeVar("T")
Advance = Callable[[int], None]

_AT_ONCE = 4
# After one of these, no other file would fare better.
_FATAL = (AuthenticationError, BucketNotFoundError, ForbiddenError, UnreachableError)


class _Counted(io.BufferedReader):
    """Still a plain file to the SDK, which so knows its length, and sees if it changes."""

    def __init__(self, source: IO[bytes], advance: Advance) -> None:
        super().__init__(io.FileIO(source.fileno(), closefd=False))
        self._advance = advance

    def read(self, size: int | None = -1, /) -> bytes:
        if chunk := super().read(size):
            self._advance(len(chunk))
        return chunk


class Uploader:
    def __init__(
        self, client: Client, bucket: str, content_type: str | None, metadata: Mapping[str, str]
    ) -> None:
        self._client = client
        self._bucket = bucket
        self._content_type = content_type
        self._metadata = metadata

    def stream(
        self, source: IO[bytes], key: str, advance: Advance, sha256: str | None = None
    ) -> ObjectInfo:
        with _Counted(source, advance) as counted:
            return self._client.put(
                self._bucket,
                key,
                counted,
                content_type=self._content_type or content_type_of(key),
                metadata=self._metadata,
                sha256=sha256,
            )

    def file(self, path: Path, key: str, advance: Advance) -> ObjectInfo:
        with path.open("rb") as source:
            return self.stream(source, key, advance)

    def tree_file(self, path: Path, key: str, advance: Advance) -> ObjectInfo:
        if path.is_dir() and not path.is_symlink():
            _entries(path)  # raises what kept the walk out
        if not path.is_file():
            raise InvalidRequestError("Not a file, nor a link to one. Upload its target by name.")
        return self.file(path, key, advance)


def content_type_of(key: str) -> str | None:
    guessed, encoding = mimetypes.guess_type("name" + Path(key).suffix)
    return None if encoding else guessed


def walk(directory: Path) -> Iterator[Path]:
    """Everything below that is not a directory we can enter. Links are not entered."""
    waiting = [(directory, True)]
    while waiting:
        path, is_directory = waiting.pop()
        if is_directory:
            with contextlib.suppress(OSError):
                waiting += reversed(_entries(path))
                continue
        yield path


def _entries(directory: Path) -> list[tuple[Path, bool]]:
    """In order, each with whether it is a directory."""
    with os.scandir(directory) as listed:
        found = sorted((directory / it.name, it.is_dir(follow_symlinks=False)) for it in listed)
    # With mode 644, a directory gives its names, but nothing that they name.
    if found and not os.access(directory, os.X_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(directory))
    return found


def write_out(download: Download, advance: Advance, target: IO[bytes] | None = None) -> None:
    for chunk in download:
        (target or sys.stdout.buffer).write(chunk)
        advance(len(chunk))


def save(download: Download, path: Path, advance: Advance) -> None:
    """`path` gets the whole object, or keeps what it had."""
    if path.exists() and not path.is_file():  # a device or a pipe
        with path.open("wb") as device:
            write_out(download, advance, device)
        return
    partial = path.with_name(f".nacre-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                partial.chmod(stat.S_IMODE(path.stat().st_mode))
            write_out(download, advance, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def make_room(root: Path, path: Path) -> None:
    """Makes the folders for `path`, unless a link already there would lead outside `root`."""
    if not path.parent.resolve().is_relative_to(root.resolve()) or path.is_symlink():
        raise InvalidRequestError(f"A link in {root} is in its way. Choose an empty directory.")
    with contextlib.suppress(FileExistsError, NotADirectoryError):
        path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() or not path.parent.is_dir():
        raise InvalidRequestError("One name would be both a file and a folder. Get this key alone.")


class Batch:
    """Runs jobs a few at a time. One that fails is named, and the rest go on."""

    def __init__(self, at_once: int = _AT_ONCE) -> None:
        self._at_once = at_once
        self.failures = 0

    def run(self, jobs: Iterable[tuple[str, Callable[[], T]]]) -> Iterator[T]:
        running: deque[tuple[str, Future[T]]] = deque()
        pool, has_begun = ThreadPoolExecutor(self._at_once), False
        try:
            for name, job in jobs:
                has_begun = True
                running.append((name, pool.submit(job)))
                if len(running) > 4 * self._at_once:
                    yield from self._outcome(*running.popleft())
            while running:
                yield from self._outcome(*running.popleft())
        except NacreError:
            # What was under way may have been done, and must be told.
            pool.shutdown(cancel_futures=True)
            yield from (it.result() for _, it in running if not (it.cancelled() or it.exception()))
            if has_begun:
                output.complain("Stopped early, so the rest was left. Mend this, and run it again:")
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _outcome(self, name: str, future: Future[T]) -> Iterator[T]:
        try:
            result = future.result()
        except _FATAL:
            raise
        except (NacreError, OSError) as error:
            self.skip(name, output.explain(error))
        else:
            yield result

    def skip(self, name: str, why: str) -> None:
        self.failures += 1
        output.complain(f"Skipped {name}: {why}")

    def require_success(self) -> None:
        if self.failures:
            raise NacreError(f"Skipped {self.failures} in all, as named above. The rest is done.")
