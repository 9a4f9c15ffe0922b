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
    """The same for names that differ only by the machine or the editor that wrote them."""
    parts = path.strip(" ").replace("\\", "/").split("/")
    return unicodedata.normalize("NFC", "/".join(it for it in parts if it not in ("", ".")))


def by_the_rfc(path: str) -> str:
    """From a manifest of BagIt 1.0, which encodes the percent sign."""
    return re.sub("%(25|0[AaDd])", lambda it: chr(int(it[1], 16)), path)


def by_the_library(path: str) -> str:
    """The Library of Congress's `bagit` does not encode it, in any version."""
    return re.sub("%(0[AaDd])", lambda it: chr(int(it[1], 16)), path)
