"""Paths below a folder, as lists and keys give them. They are always written with `/`."""

import re
import unicodedata

from nacre.cli.targets import relative_path

_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


def is_plain(path: str) -> bool:
    """Whether a file can have just that name."""
    return not {"", ".", ".."} & set(path.split("/"))


def leaves_folder(path: str, *, is_literal: bool = False) -> bool:
    """Unless it `is_literal`, a backslash may be Windows' separator."""
    path = path if is_literal else path.replace("\\", "/")
    return bool(_ABSOLUTE.match(path)) or ".." in path.split("/")


def as_listed(path: str) -> str:
    """A key that could not be a file's name gets the one that `get -r` gives it."""
    return path if is_plain(path) else str(relative_path(path))


def loosely(path: str) -> str:
    """The same for names that differ only by the machine that wrote them."""
    parts = path.replace("\\", "/").split("/")
    return unicodedata.normalize("NFC", "/".join(it for it in parts if it not in ("", ".")))
