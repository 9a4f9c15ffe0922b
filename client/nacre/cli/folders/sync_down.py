"""Makes a folder on this machine like one in the store."""

import contextlib
import fcntl
import hashlib
import os
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nacre.cli import output
from nacre.cli.folders import local_tree, paths
from nacre.cli.folders.attributes import Attributes
from nacre.cli.folders.local_tree import PARTIAL, Found
from nacre.cli.folders.spill import Spill
from nacre.cli.folders.syncing import Options, Outcome, Stored, Sync
from nacre.cli.transfers import Advance, make_room, write_out
from nacre.sdk.client import Client
from nacre_core.wire.errors import UnavailableError


class SyncDown(Sync):
    def __init__(
        self, client: Client, root: Path, folder: tuple[str, str], options: Options
    ) -> None:
        super().__init__(client, root, folder, options)
        self._wanted = Spill()
        self._to_resume: set[Path] = set()

    def _plan(self) -> None:
        for path, stored in self._stored():
            self._wanted[path], is_folder = True, path.endswith("/") and not stored.size
            if not paths.is_plain(path[:-1] if is_folder else path) or PARTIAL.fullmatch(
                path.rpartition("/")[2]
            ):
                self._batch.skip(
                    path, "No file can have that name. `nacre get -r` gives it another."
                )
                continue
            own = _status(self._root / path)
            if is_folder and own and stat.S_ISDIR(own.st_mode):
                continue
            if own and not self._options.checksum and _is_as_stored(own, stored):
                self.counts["unchanged"] += 1
            else:
                self._add(path, stored.size, stored)
        if self._options.delete and not (self._options.dry_run or self.failures):
            for path, _ in self._todo.items():
                self._clear_way(path)

    def _clear_way(self, path: str) -> None:
        """Of a file that has become a folder in the store, or the other way round."""
        selection, parts = self._options.selection, path.split("/")
        for above in ("/".join(parts[:depth]) for depth in range(1, len(parts))):
            own = _status(self._root / above)
            if own and not stat.S_ISDIR(own.st_mode):
                if selection.has(above) and above not in self._wanted:
                    self.counts[self._delete(Found(above, "file")).action] += 1
                return
        own = _status(self._root / path)
        if own and stat.S_ISDIR(own.st_mode) and not self._wanted.has_below(path.rstrip("/") + "/"):
            self.counts["deleted"] += sum(1 for _ in self._tidy(path + "/", may_delete=True))

    def _work(self, path: str, facts: Any, advance: Advance) -> Outcome:
        stored, target, is_dry = Stored(*facts), self._root / path, self._options.dry_run
        if path.endswith("/"):
            if not is_dry:
                make_room(self._root, target / ".nacre")
                set_attributes(target, stored)
            return Outcome(path, "made")
        if not is_dry:
            make_room(self._root, target)
        if (own := _status(target)) and self._has_same_bytes(path, own, stored):
            if _is_as_stored(own, stored):
                return Outcome(path, "unchanged", stored.size)
            if not is_dry:
                set_attributes(target, stored)
            return Outcome(path, "updated", stored.size)
        if not is_dry:
            self._download(path, stored, own, advance)
        return Outcome(path, "copied", stored.size)

    def _has_same_bytes(self, path: str, own: os.stat_result, stored: Stored) -> bool:
        if not stat.S_ISREG(own.st_mode) or own.st_size != stored.size:
            return False
        if not self._options.checksum and own.st_mtime_ns == stored.attributes.mtime_ns:
            return True
        return self._matches(self._root / path, path, stored)

    def _matches(self, local: Path, path: str, stored: Stored) -> bool:
        if (digest := self._digest_of(path, stored)) is None:
            return False
        with local.open("rb") as file:
            return local_tree.digests_of(file, digest[:1])[digest[0]] == digest[1]

    def _download(
        self, path: str, stored: Stored, old: os.stat_result | None, advance: Advance
    ) -> None:
        """The file appears only when it is whole. What a broken connection leaves is resumed."""
        target, mark = self._root / path, hashlib.sha256(f"{path}\0{stored.etag}".encode())
        partial = target.with_name(f".nacre-{mark.hexdigest()[:12]}.partial")
        try:
            if self._fill(partial, path, stored, advance) and not self._matches(
                partial, path, stored
            ):
                partial.unlink()  # as after a power cut
                self._fill(partial, path, stored, advance)
            if old and stored.attributes.mode is None:
                partial.chmod(stat.S_IMODE(old.st_mode))
            set_attributes(partial, stored)
            partial.replace(target)
        except UnavailableError:
            self._to_resume.add(partial)
            raise
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def _fill(self, partial: Path, path: str, stored: Stored, advance: Advance) -> bool:
        """Returns whether it began with bytes of an earlier run."""
        mode = 0o666 if stored.attributes.mode is None else 0o600
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        with os.fdopen(os.open(partial, flags, mode), "wb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UnavailableError(
                    "Another sync is downloading it. Let that one end."
                ) from None
            start = file.seek(0, os.SEEK_END)
            if start < stored.size:
                key = self._prefix + path
                with self._client.stream(
                    self._bucket, key, offset=start, if_match=stored.etag
                ) as rest:
                    write_out(rest, advance, file)
            file.flush()
            os.fsync(file.fileno())
        return start > 0

    def _finish(self, *, may_delete: bool) -> Iterator[Outcome]:
        if self._options.selection.only is not None:
            found = (it for it in self._root.glob(".nacre-*.partial") if PARTIAL.fullmatch(it.name))
            for partial in found:
                self._drop_partial(partial)
        elif self._root.is_dir():
            yield from self._tidy("", may_delete=may_delete)

    def _tidy(self, below: str, *, may_delete: bool) -> Iterator[Outcome]:
        for found in local_tree.walk(self._root, self._options.selection, below):
            try:
                if found.kind == "partial":
                    self._drop_partial(self._root / found.path)
                elif not (may_delete and found.path) or found.path in self._wanted:
                    continue
                elif not found.path.endswith("/"):
                    yield self._delete(found)
                elif not self._wanted.has_below(found.path):
                    yield from self._delete_folder(found)
            except OSError as error:
                self._batch.skip(found.path, output.explain(error))

    def _drop_partial(self, partial: Path) -> None:
        if not (self._options.dry_run or partial in self._to_resume):
            partial.unlink(missing_ok=True)

    def _delete(self, found: Found) -> Outcome:
        if not self._options.dry_run:
            (self._root / found.path).unlink()
        return Outcome(found.path, "deleted", found.size)

    def _delete_folder(self, found: Found) -> Iterator[Outcome]:
        """Unless it still holds files that were excluded."""
        if not (self._options.dry_run or any((self._root / found.path).iterdir())):
            (self._root / found.path).rmdir()
        if found.kind == "empty":
            yield Outcome(found.path, "deleted")


def _status(path: Path) -> os.stat_result | None:
    with contextlib.suppress(OSError):
        return path.lstat()
    return None


def _wanted_time(stored: Stored) -> int:
    own = stored.attributes.mtime_ns
    return round(stored.modified_at * 1e6) * 1000 if own is None else own


def _is_as_stored(own: os.stat_result, stored: Stored) -> bool:
    is_alike = (own.st_size, own.st_mtime_ns) == (stored.size, _wanted_time(stored))
    has_mode = stored.attributes.has_mode_of(Attributes(None, own.st_mode))
    return stat.S_ISREG(own.st_mode) and is_alike and has_mode


def set_attributes(path: Path, stored: Stored) -> None:
    if (permissions := stored.attributes.permissions) is not None:
        with contextlib.suppress(PermissionError):  # as on a disk with FAT
            path.chmod(permissions)
    os.utime(path, ns=(time.time_ns(), _wanted_time(stored)))
