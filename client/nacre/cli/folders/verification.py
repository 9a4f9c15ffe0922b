"""Holds a folder in the store against a list of digests."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Literal, NamedTuple

from nacre.cli.folders import paths
from nacre.cli.folders.digest_lists import Entry
from nacre.cli.folders.spill import Spill
from nacre.cli.transfers import Batch
from nacre.sdk.client import Client
from nacre_core.wire.errors import (
    DataLostError,
    InvalidRequestError,
    ObjectNotFoundError,
    UnavailableError,
    UnreachableError,
)
from nacre_core.wire.files import DigestName, FileInfo

Kind = Literal["matching", "changed", "missing", "extra", "lost", "unreadable"]
Digests = dict[DigestName, str]
_Job = tuple[str, Callable[[], tuple[str, Kind]]]


class _Stored(NamedTuple):
    key: str
    digests: dict[str, str]
    is_lost: bool


class Verification:
    def __init__(self, client: Client, bucket: str, prefix: str, *, reread: bool) -> None:
        self._client = client
        self._bucket = bucket
        self._prefix = prefix
        self._reread = reread
        self._listed, self._unlisted = Spill(), Spill()
        self.differences = Spill()
        self.counts = Counter[Kind]()
        self.read_count = self.loose_count = 0

    def take_list(self, entries: Iterable[Entry], name: str) -> None:
        for line, path, algorithm, digest in entries:
            known = self._listed.get(path) or {}
            if known.setdefault(algorithm, digest) != digest:
                raise InvalidRequestError(
                    f"Line {line} of {name} gives {path!r} another digest than an earlier line. "
                    "Remove the one that is wrong."
                )
            self._listed[path] = known
        if not self._listed:
            raise InvalidRequestError(f"{name} lists no file. Check that it is the right list.")

    def run(self, files: Iterable[FileInfo], own_sha256: str | None) -> None:
        """`own_sha256` is the list's. It cannot list itself, so a copy of it is no extra file."""
        for path, kind in (batch := Batch()).run(self._jobs(files)):
            self._note(path, kind)
        batch.require_success()
        for path, _ in self._listed.items():
            self._note(path, "missing")
        for path, stored in self._unlisted.items():
            if not (own_sha256 and _Stored(*stored).digests.get("sha256") == own_sha256):
                self._note(path, "extra")

    def _jobs(self, files: Iterable[FileInfo]) -> Iterator[_Job]:
        for file in (it for it in files if not it.is_folder):
            path = file.key.removeprefix(self._prefix)
            stored = _Stored(file.key, file.digests, file.is_lost)
            if digests := self._listed.pop(path):
                yield from self._compare(path, stored, digests)
            else:
                self._unlisted[path] = stored
        for spelled in (str, paths.by_the_rfc, paths.by_the_library):  # the list may be a bag's
            yield from self._loose_jobs(spelled)

    def _loose_jobs(self, spelled: Callable[[str], str]) -> Iterator[_Job]:
        """Of what is left, names match that differ only in form, where that leaves no doubt."""
        if not (self._listed and self._unlisted):
            return
        stored_forms = _by_loose_form(self._unlisted, paths.as_listed)
        for form, listed in _by_loose_form(self._listed, spelled).items():
            if listed and (path := stored_forms.get(form)):
                self.loose_count += (
                    not listed.isascii() and spelled(listed).replace("\\", "/") != path
                )
                yield from self._compare(
                    path, _Stored(*self._unlisted.pop(path)), self._listed.pop(listed)
                )

    def _compare(self, path: str, stored: _Stored, digests: Digests) -> Iterator[_Job]:
        if self._reread or not (stored.is_lost or stored.digests.keys() >= digests.keys()):
            self.read_count += 1
            yield path, partial(self._read, path, stored.key, digests)
        else:
            self._note(path, "lost" if stored.is_lost else _judged(stored.digests, digests))

    def _read(self, path: str, key: str, digests: Digests) -> tuple[str, Kind]:
        try:
            found = self._client.digest(self._bucket, key, algorithms=digests, reread=self._reread)
        except DataLostError:
            return path, "lost"
        except ObjectNotFoundError:
            return path, "missing"
        except UnreachableError:
            raise
        except UnavailableError:
            return path, "unreadable"
        return path, _judged(found.digests, digests)

    def _note(self, path: str, kind: Kind) -> None:
        self.counts[kind] += 1
        if kind != "matching":
            self.differences[path] = kind


def _judged(found: dict[str, str], listed: Digests) -> Kind:
    return "matching" if listed.items() <= found.items() else "changed"


def _by_loose_form(named: Spill, spelled: Callable[[str], str]) -> Spill:
    """Each form has its one name, or an empty one if several share it."""
    forms = Spill()
    for path, _ in named.items():
        form = paths.loosely(spelled(path))
        forms[form] = "" if form in forms else path
    return forms
