"""Reads lists of digests as tools and people save them, and writes them as `sha256sum` does."""

import codecs
import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from nacre.cli.folders import paths
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.files import DigestName
from nacre_core.wire.names import is_utf8

LIST_BYTES_MAX = 1 << 30
LINE_CHARACTERS_MAX = 16_384

_BY_LENGTH: dict[int, DigestName] = {32: "md5", 40: "sha1", 64: "sha256", 128: "sha512"}
_HEX = r"(?P<digest>[0-9a-fA-F]{32,128})"
_NAME = r"(?P<algorithm>[A-Za-z][A-Za-z0-9/_-]{1,15})"
_ENTRIES = [
    re.compile(it, re.DOTALL)
    for it in (
        rf"(?P<escaped>\\)?{_HEX}(?: [ *]|\t\*?| )(?P<path>.+)",  # sha256sum, `md5 -r`, BagIt
        rf"(?P<escaped>\\)?{_NAME} ?\((?P<path>.+)\) ?= ?{_HEX}\s*",  # BSD, OpenSSL
        rf"(?P<algorithm>(?:MD|SHA)[0-9]+) +{_HEX} +(?P<path>.+?) *",  # Get-FileHash
        rf"(?P<path>.+?)[ \t]+{_HEX}\s*",
    )
]
# What certutil and PowerShell's Format-List spread over several lines.
_PARTS = [
    re.compile(it)
    for it in (
        r"(?P<algorithm>(?:MD|SHA)[0-9]+) hash of (?:file )?(?P<path>.+):\s*",
        r"(?P<digest>(?:[0-9a-fA-F]{2} ?){16,64})\s*",
        r"Algorithm +: (?P<algorithm>\S+)\s*",
        rf"Hash +: {_HEX}\s*",
        r"Path +: (?P<path>.+?) *",
    )
]
_NO_ENTRY = re.compile(
    r"[#;].*|%%%% HASHDEEP.*|sep=.|CertUtil: -hashfile .*|Algorithm +Hash +Path *|[-\s,;]*"
)
_PATH_COLUMNS = (
    "path",
    "filepath",
    "relativepath",
    "fullname",
    "filename",
    "filenames",
    "file",
    "name",
    "key",
)
_DIGEST_COLUMN = re.compile(r"((md5|sha1|sha256|sha512)(sum|hash|checksum)?|hash|checksum|digest)")
_TITLE_LINES_MAX = 5  # before the first entry
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}


class Entry(NamedTuple):
    line: int
    path: str
    algorithm: DigestName
    digest: str


def line_for(path: str, digest: str) -> str:
    escaped = path.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    return "\\" * (escaped != path) + f"{digest}  {escaped}\n"


def read(
    file: IO[bytes], name: str, encoding: str | None = None, root: str = ""
) -> Iterator[Entry]:
    """`root` is taken off the start of each path."""
    parser = _Parser(name, root)
    for number, line in enumerate(lines(file, name, encoding), 1):
        yield from parser.take(number, line)
    parser.require_no_rest()


def lines(file: IO[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """They may end in LF, CRLF or CR, or in NUL as with `sha256sum -z`."""
    if os.fstat(file.fileno()).st_size > LIST_BYTES_MAX:
        raise _too_large(name)
    chunk = file.read(1 << 16)
    codec = _codec(chunk, encoding)
    decoder, rest, total, count = codecs.getincrementaldecoder(codec)("surrogateescape"), "", 0, 0
    ending: re.Pattern[str] | None = None
    while chunk or rest:
        if (total := total + len(chunk)) > LIST_BYTES_MAX:
            raise _too_large(name)
        try:
            text = rest + decoder.decode(chunk, final=not chunk)
        except UnicodeError:
            raise _undecodable(name, count + 1, codec) from None
        ending = ending or re.compile(
            "\0" if "\0" in text and not text.endswith("\n") else r"\r*\n|\r(?=[^\r\n])"
        )
        *found, rest = ending.split(text) if chunk else [text.rstrip("\r\x1a"), ""]
        for line in found:
            count += 1
            if len(line) > LINE_CHARACTERS_MAX:
                raise _too_long(name, count)
            if not is_utf8(line):
                raise _undecodable(name, count, codec)
            yield line.removeprefix("\ufeff")
        if len(rest) > LINE_CHARACTERS_MAX:
            raise _too_long(name, count + 1)
        chunk = chunk and file.read(1 << 16)


class _Parser:
    def __init__(self, name: str, root: str) -> None:
        self._name = name
        self._root = root.replace("\\", "/").removeprefix("./").rstrip("/") + "/" if root else ""
        self._number = 0
        self._parts: dict[str, str] = {}
        self._columns: list[str] = []
        self._delimiter = ""
        self._has_entries = False

    def take(self, number: int, line: str) -> Iterable[Entry]:
        self._number = number
        if _NO_ENTRY.fullmatch(line) and not re.search(_HEX, line if self._columns else ""):
            return ()
        if self._columns:
            return self._row(line)
        if part := next(filter(None, (it.fullmatch(line) for it in _PARTS)), None):
            return self._part(part.groupdict())
        self.require_no_rest()
        if match := next(filter(None, (it.fullmatch(line.lstrip(" \t")) for it in _ENTRIES)), None):
            return [self._entry(**match.groupdict())]
        is_title = number <= _TITLE_LINES_MAX and not re.search("[0-9a-fA-F]{16}", line)
        if self._has_entries or not (self._is_heading(line) or is_title):
            raise self._refusal(
                f"is not a digest with a file's name: {line[:80]!r}. Mend or remove it. A table "
                "needs headings, such as Path and SHA256"
            )
        return ()

    def require_no_rest(self) -> None:
        if self._parts:
            raise self._refusal(
                "ends an entry that lacks its digest or its file's name. Complete it"
            )

    def _part(self, found: dict[str, str]) -> Iterable[Entry]:
        if found.keys() & self._parts:
            self.require_no_rest()
        self._parts |= found
        if not {"path", "digest"} <= self._parts.keys():
            return ()
        parts, self._parts = self._parts, {}
        return [self._entry(**parts | {"digest": parts["digest"].replace(" ", "")})]

    def _is_heading(self, line: str) -> bool:
        """Of a table from a spreadsheet, from Export-Csv or from hashdeep."""
        for delimiter in ",;\t":
            cells = line.split(delimiter)
            names = [re.sub("[^a-z0-9]", "", cell.lower()) for cell in cells]
            if set(names) & set(_PATH_COLUMNS) and any(map(_DIGEST_COLUMN.fullmatch, names)):
                self._columns, self._delimiter = names, "" if line.startswith("%%%%") else delimiter
                return True
        return False

    def _row(self, line: str) -> Iterable[Entry]:
        try:
            cells = (
                next(csv.reader([line], delimiter=self._delimiter, strict=True))
                if self._delimiter
                else line.split(",", len(self._columns) - 1)  # hashdeep quotes nothing
            )
        except csv.Error:
            cells = []
        row = dict(zip(self._columns, cells, strict=False))
        path = next(row.get(it) for it in _PATH_COLUMNS if it in self._columns)
        columns = filter(None, map(_DIGEST_COLUMN.fullmatch, row))
        digests = [
            (it[2] or row.get("algorithm"), row[it[0]].strip())
            for it in columns
            if row[it[0]].strip()
        ]
        if not cells or (digests and not path) or any(cells[len(self._columns) :]):
            raise self._refusal(
                "does not have a file's name and a digest under their headings. Mend it"
            )
        # A row without a digest is a folder's. Were it a file's, that would show as extra.
        return [self._entry(path or "", digest, algorithm) for algorithm, digest in digests]

    def _entry(
        self, path: str, digest: str, algorithm: str | None = None, escaped: str | None = None
    ) -> Entry:
        self._has_entries = True
        found = _BY_LENGTH.get(len(digest)) if re.fullmatch(_HEX, digest) else None
        named = algorithm and algorithm.lower().replace("sha2-", "sha").replace("-", "")
        if found is None or (named and named != found):
            raise self._refusal(
                "has a digest that is not MD5, SHA-1, SHA-256 or SHA-512. Make the list anew"
            )
        if named and path.endswith(("...", "…")):
            raise self._refusal("has a path that PowerShell has cut short. Use Export-Csv there")
        if escaped:
            path = re.sub(r"\\[\\nr]", lambda it: _ESCAPES[it[0]], path)
        return Entry(
            self._number, self._relative(path, is_literal=bool(escaped)), found, digest.lower()
        )

    def _relative(self, path: str, *, is_literal: bool) -> str:
        inside = re.sub(r"^(\./)+" if is_literal else r"^(\.[/\\])+", "", path)
        if self._root:
            start = inside[: len(self._root)].replace("\\", "/")
            if start.casefold() != self._root.casefold():
                raise self._refusal(f"names {path[:200]!r}, which is not below --strip. Check both")
            inside = inside[len(start) :]
        if paths.leaves_folder(inside, is_literal=is_literal):
            raise self._refusal(
                f"names {path[:200]!r}, which is outside the folder. If the list has full paths, "
                "give their common start with --strip"
            )
        return inside

    def _refusal(self, what: str) -> InvalidRequestError:
        return InvalidRequestError(f"Line {self._number} of {self._name} {what}.")


def _codec(start: bytes, encoding: str | None) -> str:
    if encoding is None:
        return json.detect_encoding(start)  # whose rule fits any text that begins in ASCII
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)  # which refuses codecs that are not for text
    except (LookupError, ValueError):
        raise InvalidRequestError(
            f"{encoding[:40]!r} is not an encoding. Try cp1252 or utf-8."
        ) from None
    is_unmarked = codecs.lookup(encoding).name == "utf-16" and start[:2] not in (
        b"\xff\xfe",
        b"\xfe\xff",
    )
    return (
        "utf-16-le"
        if is_unmarked and start[:1] != b"\0"
        else "utf-16-be"
        if is_unmarked
        else encoding
    )


def _undecodable(name: str, number: int, codec: str) -> InvalidRequestError:
    return InvalidRequestError(
        f"Line {number} of {name} is not in {codec.upper().removesuffix('-SIG')}. Save the list as "
        "UTF-8, or give `nacre verify` its encoding, as in --encoding cp1252."
    )


def _too_large(name: str) -> InvalidRequestError:
    return InvalidRequestError(
        f"{name} is larger than 1 GiB, which is the limit for a list. Split it by folder."
    )


def _too_long(name: str, number: int) -> InvalidRequestError:
    return InvalidRequestError(
        f"Line {number} of {name} has more than {LINE_CHARACTERS_MAX:,} characters, which is the "
        "limit. Check that it is a list of digests."
    )
