"""A folder on this machine: which of its files are meant, walking it, and reading one file."""

import hashlib
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Literal, NamedTuple

from nacre.cli.folders.attributes import Attributes
from nacre_core.buffers import MIB
from nacre_core.wire.errors import InvalidRequestError

PARTIAL = re.compile(r"\.nacre-[0-9a-f]{12}\.partial")


class Selection:
    """By patterns as in a .gitignore. With `only`, just the file of that name."""

    def __init__(
        self, include: Sequence[str] = (), exclude: Sequence[str] = (), only: str | None = None
    ) -> None:
        self._include, self._exclude = _matcher(include), _matcher(exclude)
        self.only = only

    def has(self, path: str) -> bool:
        """A folder's path ends in a slash."""
        if self.only is not None and path != self.only:
            return False
        return not self.bars(path) and (self._include is None or self._include(path))

    def bars(self, path: str) -> bool:
        return self._exclude is not None and self._exclude(path)


class Found(NamedTuple):
    path: str  # below the root. A folder's ends in a slash.
    kind: Literal["file", "link", "folder", "empty", "partial", "other"]
    size: int = 0
    mtime_ns: int = 0
    mode: int = 0
    problem: str = ""  # of `other`

    @property
    def attributes(self) -> Attributes:
        return Attributes(self.mtime_ns, self.mode)


def walk(root: Path, selection: Selection, below: str = "") -> Iterator[Found]:
    """A folder comes after what it holds. A `link` is one to a file, and is described by that."""
    if selection.only is not None:
        yield _describe(root, selection.only)
        return
    is_empty = True
    try:
        with os.scandir(root / below) as entries:
            for entry in entries:
                path, is_empty = (
                    below + entry.name,
                    is_empty and bool(PARTIAL.fullmatch(entry.name)),
                )
                if entry.is_dir(follow_symlinks=False):
                    if not selection.bars(path + "/"):
                        yield from walk(root, selection, path + "/")
                elif PARTIAL.fullmatch(entry.name):
                    yield Found(path, "partial")
                elif _is_meant(entry, path, selection):
                    yield _describe(root, path)
        if below and selection.has(below):
            own = (root / below).stat()
            yield Found(below, "empty" if is_empty else "folder", 0, own.st_mtime_ns, own.st_mode)
    except OSError as error:
        yield Found(below, "other", problem=f"{error.strerror}.")


def digests_of(
    file: IO[bytes], algorithms: Iterable[str], advance: Callable[[int], None] = lambda _count: None
) -> dict[str, str]:
    """In hex, of the rest of the file."""
    hashes = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms}
    while chunk := file.read(MIB):
        for each in hashes.values():
            each.update(chunk)
        advance(len(chunk))
    return {name: it.hexdigest() for name, it in hashes.items()}


def _is_meant(entry: os.DirEntry[str], path: str, selection: Selection) -> bool:
    """A link that leads to no file may stand for a folder whose files are meant."""
    if entry.is_symlink() and not Path(entry.path).is_file():
        return not (selection.bars(path) or selection.bars(path + "/"))
    return selection.has(path)


def _describe(root: Path, path: str) -> Found:
    full = f"{root}/{path}"
    try:
        own = os.lstat(full)
        is_link = stat.S_ISLNK(own.st_mode)
        own = Path(full).stat() if is_link else own
    except OSError as error:
        return Found(path, "other", problem=f"{error.strerror}.")
    if not stat.S_ISREG(own.st_mode):
        return Found(path, "other", problem="It is not a file, nor a link to one.")
    return Found(path, "link" if is_link else "file", own.st_size, own.st_mtime_ns, own.st_mode)


def _matcher(patterns: Sequence[str]) -> Callable[[str], bool] | None:
    if not patterns:
        return None
    from pathspec import GitIgnoreSpec

    try:
        if not all(it.strip() for it in patterns):
            raise ValueError
        # Here, neither begins a comment or an exception.
        lines = [re.sub(r"^\./", "/", re.sub("^([#!])", r"\\\1", it)) for it in patterns]
        return GitIgnoreSpec.from_lines(lines).match_file
    except (ValueError, re.error):
        raise InvalidRequestError(
            "A pattern is empty or not valid. Write it as in '*.tmp', 'cache/' or '/top/**/*.tif'."
        ) from None
