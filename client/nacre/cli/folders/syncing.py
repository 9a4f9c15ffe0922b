"""What a sync does in either direction: it plans, moves what differs, and only then deletes."""

import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from nacre.cli import output
from nacre.cli.folders.attributes import Attributes
from nacre.cli.folders.local_tree import Selection
from nacre.cli.folders.spill import Spill
from nacre.cli.transfers import Advance, Batch
from nacre.sdk.client import Client
from nacre_core.wire.errors import DataLostError, InvalidRequestError, UnavailableError
from nacre_core.wire.files import FileInfo

Action = Literal["copied", "made", "updated", "unchanged", "deleted"]

# Small files that travel together share a commit and a pack.
_AT_ONCE = 16


@dataclass(frozen=True)
class Options:
    dry_run: bool = False
    delete: bool = False
    checksum: bool = False
    selection: Selection = field(default_factory=Selection)
    allow_empty: bool = False


class Stored(NamedTuple):
    """An object, as a `Spill` can hold it."""

    size: int
    etag: str
    metadata: dict[str, str]
    digests: dict[str, str]
    is_lost: bool
    modified_at: float

    @classmethod
    def of(cls, file: FileInfo) -> "Stored":
        when = file.modified_at.timestamp()
        return cls(file.size, file.etag, file.metadata, file.digests, file.is_lost, when)

    @property
    def attributes(self) -> Attributes:
        return Attributes.in_metadata(self.metadata)


class Outcome(NamedTuple):
    path: str
    action: Action
    size: int = 0
    sha256: str | None = None


class Sync(ABC):
    def __init__(
        self, client: Client, root: Path, folder: tuple[str, str], options: Options
    ) -> None:
        self._client = client
        self._root = root
        self._bucket, self._prefix = folder
        self._options = options
        self._todo, self._todo_bytes = Spill(), 0
        self._batch = Batch(_AT_ONCE)
        self._source_has_files = False
        self._is_stopped = threading.Event()
        self.counts = Counter[Action]()
        self.copied_bytes = 0

    @property
    def failures(self) -> int:
        return self._batch.failures

    def run(self, tell: Callable[[Outcome], None]) -> None:
        def note(outcome: Outcome) -> None:
            self.counts[outcome.action] += 1
            self.copied_bytes += outcome.size * (outcome.action == "copied")
            tell(outcome)

        self._plan()
        if self._options.delete and not (self._source_has_files or self._options.allow_empty):
            raise InvalidRequestError(
                "The source has no file to sync, as with an unmounted disk or a mistyped pattern, "
                "so nothing was changed. To delete all the same, add --allow-empty."
            )
        try:
            with output.progress(f"{self._bucket}/{self._prefix}", self._todo_bytes) as advance:
                for outcome in self._carry_out(self._todo, advance):
                    note(outcome)
            # After a failure, what seems to be surplus may be the only copy.
            for outcome in self._finish(may_delete=self._options.delete and not self.failures):
                note(outcome)
        finally:
            self._is_stopped.set()

    @abstractmethod
    def _plan(self) -> None:
        """Adds each file that may differ."""

    @abstractmethod
    def _work(self, path: str, facts: Any, advance: Advance) -> Outcome:
        """On one of several threads."""

    @abstractmethod
    def _finish(self, *, may_delete: bool) -> Iterator[Outcome]: ...

    def _carry_out(self, todo: Spill, advance: Advance) -> Iterator[Outcome]:
        return self._batch.run(
            (path, partial(self._job, path, size, facts, advance))
            for path, (size, facts) in todo.items()
        )

    def _add(self, path: str, size: int, facts: Any) -> None:
        self._todo[path], self._todo_bytes = (size, facts), self._todo_bytes + size

    def _stored(self) -> Iterator[tuple[str, Stored]]:
        selection = self._options.selection
        for file in self._client.files(self._bucket, prefix=self._prefix + (selection.only or "")):
            if (path := file.key.removeprefix(self._prefix)) and selection.has(path):
                yield path, Stored.of(file)

    def _digest_of(self, path: str, stored: Stored) -> tuple[str, str] | None:
        """An algorithm and its value. None if the object cannot be read."""
        name = next((it for it in ("sha256", "md5") if it in stored.digests), None)
        if name:
            return name, stored.digests[name]
        try:
            return "sha256", self._client.digest(self._bucket, self._prefix + path).digests[
                "sha256"
            ]
        except DataLostError:
            return None

    def _job(self, path: str, size: int, facts: Any, advance: Advance) -> Outcome:
        def counted(count: int) -> None:
            nonlocal size
            if self._is_stopped.is_set():  # or Ctrl-C would wait for the end of a large file
                raise StoppedError
            advance(count)
            size -= count

        try:
            return self._work(path, facts, counted)
        finally:
            advance(size)


class StoppedError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("The sync was stopped. Run it again, and it goes on from here.")
