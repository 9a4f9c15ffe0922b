"""A settings file as people save it: its TOML, and each value as a flag would give it."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from nacre_core.runtime.process.files import read_text
from nacre_core.wire.errors import InvalidRequestError

_PATHS = ("data", "catalog", "master_key", "tls_cert", "tls_key")
_BACKSLASH = "In double quotes, a backslash starts an escape. Write / or use single quotes."
_PLACE = re.compile(r"at line ([0-9]+), column ([0-9]+)")


def load(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = _advice(text, str(error))
        raise InvalidRequestError(f"{path} is not valid TOML: {error}. {advice}") from None


def _advice(text: str, error: str) -> str:
    """It never quotes the line, which may hold a password."""
    if re.search(r"\r(?!\n)", text):
        return "A line ends in a bare carriage return. Save it with Unix or Windows line endings."
    if re.search("hex value|Unescaped|Escaped", error):
        return _BACKSLASH
    place = _PLACE.search(error)
    char = place and text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if char and not (char.isascii() and char.isprintable()) and char != "\r":
        name = unicodedata.name(char, "control character").lower()
        return f"That place has a {name} (U+{ord(char):04X}). Type it again in a plain text editor."
    return 'Write each line like data = "text", port = 7400 or manual = true.'


def as_text(path: Path, where: str, name: str, value: object) -> str:
    """A relative path is taken from the file's own directory."""
    text, setting = str(value), f"{where}{name}"
    if not isinstance(value, str | int | float) or "\0" in text:
        raise InvalidRequestError(f"{path}: give {setting} as text, a number, true or false.")
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise InvalidRequestError(f"{path}: {setting} is not in UTF-8. Save the file as UTF-8.")
    # An empty path would be the file's own directory, and an empty host every address.
    if name in (*_PATHS, "host") and (isinstance(value, bool) or not text.strip()):
        raise InvalidRequestError(
            f"{path}: {setting} names no place. Give it one, or leave the line out."
        )
    if name not in _PATHS or "://" in text:
        return text
    named = path.parent / os.path.expanduser(text)  # noqa: PTH111  (an unknown user is no error)
    if not (text == text.strip() and text.isprintable()) and not os.path.lexists(named):
        advice = _BACKSLASH if re.search("[\b\t\n\f\r]", text) else "Remove it."
        raise InvalidRequestError(
            f"{path}: {setting} is {text[:200]!a}, with a character that cannot be seen. {advice}"
        )
    return str(named)
