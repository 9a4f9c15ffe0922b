"""Validates a BagIt bag: by RFC 8493, or for the versions from 0.93 to 0.97 by their drafts."""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nacre.cli import output
from nacre.cli.folders import digest_lists, local_tree, paths
from nacre.cli.folders.local_tree import Found, Selection
from nacre.cli.folders.spill import Spill
from nacre.cli.transfers import Advance, Batch
from nacre_core.wire.deposits import DEPOSIT_FILES_MAX
from nacre_core.wire.errors import IntegrityError, InvalidRequestError
from nacre_core.wire.names import KEY_BYTES_MAX, is_utf8

DECLARATION, PAYLOAD = "bagit.txt", "data/"
MANIFEST = re.compile(r"(tag)?manifest-([^/]+)\.txt")
INFO_FILES = ("bag-info.txt", "package-info.txt")

_VERSIONS = ("0.93", "0.94", "0.95", "0.96", "0.97", "1.0")
_DECLARED = re.compile(
    r"BagIt-Version( *): *(\S+) *(?:\r\n|\r|\n)Tag-File-Character-Encoding( *): *(\S+)\s*"
)
_ALGORITHMS = hashlib.algorithms_guaranteed - {"shake_128", "shake_256"}
_ENTRY = re.compile(r"([0-9a-fA-F]+)[ \t]+\*?(.+)", re.DOTALL)
_OXUM = re.compile(r"payload-oxum *: *(.*?)\s*", re.IGNORECASE)
_PROBLEMS_MAX = 1000


class Problems:
    def __init__(self) -> None:
        self.first: list[str] = []
        self.count = 0

    def add(self, text: str) -> None:
        self.count += 1
        self.first += [text] * (len(self.first) < _PROBLEMS_MAX)


class _Reading(NamedTuple):
    problems: Problems
    listed: Spill
    is_exact: bool  # every name is spelled as the library needs it


class Bag:
    """Reads every file once. It follows no link, and fetches nothing."""

    def __init__(self, root: Path, prefix: str = "") -> None:
        """`prefix` is what its keys are to begin with."""
        self._root = root
        self._room = KEY_BYTES_MAX - len(prefix.encode())
        self._files, self._loose, self._listed = Spill(), Spill(), Spill()
        self._manifests: list[str] = []
        self._payload_count = self._payload_bytes = self._bytes = 0
        self.version = self.encoding = ""
        self.problems = Problems()
        self.suits_the_library = True

    def validate(self) -> None:
        try:
            self._read_declaration()
            self._walk()
            if not self.problems.count:
                self._hash()
                self._check_manifests()
                self._check_tags()
        except (IntegrityError, InvalidRequestError) as error:
            self.problems.add(error.detail)

    def files(self) -> Iterator[tuple[Found, str | None]]:
        """Each with its SHA-256, and the folders that are empty."""
        return (
            (Found(*found), digests.get("sha256")) for _, (found, digests) in self._files.items()
        )

    def sha256_of(self, path: str) -> str | None:
        digests: dict[str, str] = (self._files.get(path) or [None, {}])[1]
        return digests.get("sha256")

    def _read_declaration(self) -> None:
        path = self._root / DECLARATION
        if path.is_symlink() or not path.is_file():
            raise IntegrityError(
                f"It has no {DECLARATION}. Name the bag's top directory, or for a plain folder use "
                "`nacre sync --deposit`."
            )
        with path.open("rb") as file:
            text = file.read(1024).decode(errors="replace")
        if text.startswith("\ufeff"):
            raise IntegrityError(
                f"{DECLARATION} begins with a byte-order mark, which BagIt forbids."
            )
        if not (match := _DECLARED.fullmatch(text)) or (match[2] == "1.0" and match[1] + match[3]):
            raise IntegrityError(
                f"{DECLARATION} is not the two lines `BagIt-Version: 1.0` and "
                "`Tag-File-Character-Encoding: UTF-8`, or their like."
            )
        self.version, self.encoding = match[2], match[4]
        if self.version not in _VERSIONS:
            raise IntegrityError(
                f"Its version, {self.version}, is not one of {', '.join(_VERSIONS)}."
            )

    def _walk(self) -> None:
        has_payload, count = False, 0
        for found in local_tree.walk(self._root, Selection()):
            has_payload |= found.path == PAYLOAD
            if found.kind not in ("file", "empty", "folder"):
                why = {
                    "link": "It is a link, which could lead outside the bag.",
                    "partial": "It is an unfinished download.",
                }
                self.problems.add(
                    f"{found.path} cannot be used. {why.get(found.kind, found.problem)}"
                )
            elif not is_utf8(found.path) or len(found.path.encode()) > self._room:
                self.problems.add(
                    f"{found.path} has a name that is not UTF-8, or too long for a key."
                )
            elif found.kind != "folder":
                count += 1
                self._add(found)
            if count > DEPOSIT_FILES_MAX:
                raise IntegrityError(
                    f"It has more than {DEPOSIT_FILES_MAX:,} files, which is the limit."
                )
        if not has_payload:
            self.problems.add("It has no folder `data`.")
        if not any(it.startswith("manifest-") for it in self._manifests):
            self.problems.add("It has no manifest, such as manifest-sha256.txt.")

    def _add(self, found: Found) -> None:
        self._files[found.path], self._bytes = (found, {}), self._bytes + found.size
        if found.kind == "empty":
            return
        form = paths.loosely(found.path)
        self._loose[form] = "" if form in self._loose else found.path
        if found.path.startswith(PAYLOAD):
            self._payload_count += 1
            self._payload_bytes += found.size
        elif MANIFEST.fullmatch(found.path):
            self._manifests.append(found.path)
            if _algorithm_of(found.path) not in _ALGORITHMS:
                self.problems.add(f"{found.path} is for an algorithm that Nacre does not have.")

    def _hash(self) -> None:
        def hashed(found: Found, advance: Advance) -> tuple[Found, dict[str, str]]:
            is_tag = not found.path.startswith(PAYLOAD)
            own = (it for it in self._manifests if is_tag or it.startswith("manifest-"))
            with (self._root / found.path).open("rb") as file:
                return found, local_tree.digests_of(
                    file, {"sha256", *map(_algorithm_of, own)}, advance
                )

        batch, files = Batch(), (it for it, _ in self.files() if it.kind == "file")
        with output.progress("Validating", self._bytes) as advance:
            for found, digests in batch.run(
                (it.path, partial(hashed, it, advance)) for it in files
            ):
                self._files[found.path] = found, digests
        if batch.failures:
            raise IntegrityError("Some of its files cannot be read, as named above.")

    def _check_manifests(self) -> None:
        for name in sorted(self._manifests):
            best = self._read(name, paths.by_the_library)
            for decode in (paths.by_the_rfc, str):
                if (
                    best.problems.count
                    and (other := self._read(name, decode)).problems.count < best.problems.count
                ):
                    best = other._replace(is_exact=False)
            self.suits_the_library &= best.is_exact
            self.problems.first += best.problems.first
            self.problems.count += best.problems.count
            self._check_complete(name, best.listed)
        for found, _ in self.files() if self.version != "1.0" else ():
            if _is_payload(found) and found.path not in self._listed:
                self.problems.add(f"{found.path} is in no manifest.")

    def _check_complete(self, name: str, listed: Spill) -> None:
        """Before version 1.0, it was enough for a file to be in one manifest."""
        if self.version != "1.0":
            for path, _ in listed.items():
                self._listed[path] = True
        elif name.startswith("tag"):
            for it in (
                it for it in self._manifests if it.startswith("manifest-") and it not in listed
            ):
                self.problems.add(f"{it} is not in {name}.")
        else:
            for found, _ in self.files():
                if _is_payload(found) and found.path not in listed:
                    self.problems.add(f"{found.path} is not in {name}.")

    def _read(self, name: str, decode: Callable[[str], str]) -> _Reading:
        problems, listed, is_exact = Problems(), Spill(), True
        for number, line in self._lines(name):
            if not (match := _ENTRY.fullmatch(line)):
                problems.add(f"Line {number} of {name} is not a digest with a file's name.")
                continue
            written = decode(match[2]).removeprefix("./")
            path = written if self.sha256_of(written) else self._loose.get(paths.loosely(written))
            is_exact &= path == written and match[2] == match[2].strip()
            if paths.leaves_folder(written, is_literal=path == written) or (
                not path and written.startswith("~")
            ):
                problems.add(f"Line {number} of {name} names {written}, which is outside the bag.")
            elif not path:
                problems.add(f"{written} is in {name}, and is missing.{self._advice()}")
            elif problem := self._judge(name, path, match[1].lower(), is_again=path in listed):
                problems.add(problem)
            if path:
                listed[path] = True
        return _Reading(problems, listed, is_exact)

    def _judge(self, name: str, path: str, digest: str, *, is_again: bool) -> str | None:
        if path.startswith(PAYLOAD) == name.startswith("tag"):
            where = "within" if name.startswith("tag") else "outside"
            return f"{path} is {where} the folder `data`, and so does not belong in {name}."
        if self._files.get(path)[1][_algorithm_of(name)] != digest:
            return f"{path} does not have the digest that {name} gives it."
        return f"{path} is in {name} twice." if is_again and self.version == "1.0" else None

    def _advice(self) -> str:
        has_fetch = "fetch.txt" in self._files
        return " Nacre fetches nothing from fetch.txt, so complete the bag first." * has_fetch

    def _check_tags(self) -> None:
        actual = f"{self._payload_bytes}.{self._payload_count}"
        for name in (it for it in INFO_FILES if it in self._files):
            for _, line in self._lines(name):
                if (match := _OXUM.fullmatch(line)) and match[1] != actual:
                    self.problems.add(
                        f"{name} gives Payload-Oxum {match[1][:50]}, but the folder `data` has "
                        f"{self._payload_bytes} bytes in {self._payload_count} files."
                    )
        for number, line in self._lines("fetch.txt") if "fetch.txt" in self._files else ():
            path = [*line.split(None, 2), "", ""][2]
            forms = (
                paths.loosely(decode(path)) for decode in (paths.by_the_rfc, paths.by_the_library)
            )
            is_inside = path.removeprefix("./").startswith(PAYLOAD) and not paths.leaves_folder(
                path
            )
            if not (is_inside and any(form in self._loose for form in forms)):
                self.problems.add(
                    f"Line {number} of fetch.txt names no file that is in `data`.{self._advice()}"
                )

    def _lines(self, name: str) -> Iterator[tuple[int, str]]:
        with (self._root / name).open("rb") as file:
            numbered = enumerate(digest_lists.lines(file, name, self.encoding), 1)
            yield from ((number, it) for number, it in numbered if it.strip() and it[0] != "#")


def _is_payload(found: Found) -> bool:
    return found.kind == "file" and found.path.startswith(PAYLOAD)


def _algorithm_of(manifest: str) -> str:
    name = manifest.removesuffix(".txt").partition("-")[2].lower()
    return name.replace("sha3-", "sha3_").replace("-", "")
