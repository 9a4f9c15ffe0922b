"""Makes a folder on this machine like one in the store."""

import contextlib
import fcntl
import hashlib
import os
import stat
import time
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from nacre.cli import output
from nacre.cli.folders import local_tree, paths
from nacre.cli.folders.attributes import Attributes
from nacre.cli.folders.local_tree import PARTIAL, Found
from nacre.cli.folders.spill import Spill
from nacre.cli.folders.syncing import Options, Outcome, Stored, Sync
from nacre.cli.transfers import Advance, write_out
from nacre.sdk.client import Client
from nacre_core.wire.errors import ConflictError, UnavailableError
from nacre_core.wire.files import is_folder_marker

_NO_SUCH_NAME = "No file can have that name. `nacre get -r` gives it another."


class SyncDown(Sync):
    def __init__(
        self, client: Client, root: Path, folder: tuple[str, str], options: Options
    ) -> None:
        super().__init__(client, root, folder, options)
        self._wanted, self._lookalikes, self._blocked = Spill(), Spill(), Spill()
        self._to_resume: set[Path] = set()

    def _plan(self) -> None:
        for path, stored in self._stored():
            self._wanted[path], is_folder = True, is_folder_marker(path, stored.size)
            self._lookalikes[_folded(path)] = path
            self._source_has_files |= not is_folder
            name = path[:-1] if is_folder else path
            if not paths.is_plain(name) or PARTIAL.fullmatch(name.rpartition("/")[2]):
                self._batch.skip(path, _NO_SUCH_NAME)
            elif self._obstacle(path):  # which --delete may yet remove
                self._blocked[path] = stored.size, stored
            elif not (own := _status(self._root / path)) or (
                not is_folder and (self._options.checksum or not _is_as_stored(own, stored))
            ):
                self._add(path, stored.size, stored)
            else:
                self.counts["unchanged"] += not is_folder

    def _obstacle(self, path: str) -> str | None:
        """A link, or a file where a folder should be, or the reverse."""
        *above, last = path.split("/")
        place = str(self._root)
        for part in above:
            if not (own := _status(place := f"{place}/{part}")):
                return None
            if not stat.S_ISDIR(own.st_mode):
                return place
        own = _status(place := f"{place}/{last}") if last else None
        return place if own and not stat.S_ISREG(own.st_mode) else None

    def _work(self, path: str, facts: Any, advance: Advance) -> Outcome:
        stored, target, is_dry = Stored(*facts), self._root / path, self._options.dry_run
        if (obstacle := self._obstacle(path)) and not (is_dry and self._options.delete):
            raise ConflictError(
                f"{obstacle} is in its way: a link, or a file for a folder, or the reverse. "
                "Move that away."
            )
        if not is_dry:
            (target if path.endswith("/") else target.parent).mkdir(parents=True, exist_ok=True)
        if path.endswith("/"):
            if not is_dry:
                set_attributes(target, stored)
            return Outcome(path, "made")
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
        target = self._root / path
        partial = target.with_name(f".nacre-{_mark(path)}{_mark(path + stored.etag)}.partial")
        mode = 0o666 if stored.attributes.mode is None else 0o600
        with _locked(partial, os.O_WRONLY | os.O_CREAT, mode) as file:
            try:
                is_resumed = file.seek(0, os.SEEK_END) > 0
                self._fill(file, path, stored, advance)
                if is_resumed and not self._matches(partial, path, stored):  # as after a power cut
                    file.truncate(file.seek(0))
                    self._fill(file, path, stored, advance)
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

    def _fill(self, file: IO[bytes], path: str, stored: Stored, advance: Advance) -> None:
        if (start := file.tell()) < stored.size:
            key = self._prefix + path
            with self._client.stream(self._bucket, key, offset=start, if_match=stored.etag) as rest:
                write_out(rest, advance, file)
        file.flush()
        os.fsync(file.fileno())

    def _finish(self, *, may_delete: bool) -> Iterator[Outcome]:
        if (only := self._options.selection.only) is not None:
            for partial in self._root.glob(f".nacre-{_mark(only)}??????.partial"):
                self._drop_partial(partial)
        elif self._root.is_dir():
            yield from self._tidy(may_delete=may_delete)
        yield from self._carry_out(self._blocked, lambda _count: None)

    def _tidy(self, *, may_delete: bool) -> Iterator[Outcome]:
        for found in local_tree.walk(self._root, self._options.selection):
            try:
                if found.kind == "partial":
                    self._drop_partial(self._root / found.path)
                elif not (may_delete and found.path and self._is_surplus(found)):
                    continue
                elif found.path.endswith("/"):
                    yield from self._delete_folder(found)
                else:
                    if not self._options.dry_run:
                        (self._root / found.path).unlink()
                    yield Outcome(found.path, "deleted", found.size)
            except OSError as error:
                self._batch.skip(found.path, output.explain(error))

    def _is_surplus(self, found: Found) -> bool:
        if found.path.endswith("/"):
            return not self._lookalikes.has_below(_folded(found.path))
        if found.path in self._wanted or not self._options.selection.has(found.path):
            return False
        # A disk that ignores case or accents may spell a wanted file in another way.
        other = self._lookalikes.get(_folded(found.path))
        own, wanted = _status(self._root / found.path), other and _status(self._root / other)
        return not (own and wanted and os.path.samestat(own, wanted))

    def _drop_partial(self, partial: Path) -> None:
        if not (self._options.dry_run or partial in self._to_resume):
            with contextlib.suppress(FileNotFoundError, _BusyError), _locked(partial, os.O_RDONLY):
                partial.unlink()

    def _delete_folder(self, found: Found) -> Iterator[Outcome]:
        """Unless it still holds files that were excluded."""
        if not (self._options.dry_run or any((self._root / found.path).iterdir())):
            (self._root / found.path).rmdir()
        if found.kind == "empty":
            yield Outcome(found.path, "deleted")


class _BusyError(ConflictError):
    pass


@contextlib.contextmanager
def _locked(partial: Path, flags: int, mode: int = 0) -> Iterator[IO[bytes]]:
    descriptor = os.open(partial, flags | os.O_NOFOLLOW | os.O_NONBLOCK, mode)
    with os.fdopen(descriptor, "wb" if flags & os.O_WRONLY else "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(descriptor), partial.lstat())
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        if not is_ours:
            raise _BusyError("Another sync is downloading it. Let that one end.")
        yield file


def _mark(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path.casefold())


def _status(path: Path | str) -> os.stat_result | None:
    with contextlib.suppress(OSError):
        return os.lstat(path)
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
