"""A temporary database, so that work on a whole catalog takes little memory."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar, TypeVarTuple

from nacre_core.wire.errors import UnavailableError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Scratch:
    """Its file has no name, and is made only once the data outgrows SQLite's cache."""

    def __init__(self, tables: str) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="scratch")
        self.db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self.db.executescript(f"PRAGMA journal_mode=OFF; PRAGMA cache_size=-8000; {tables}; BEGIN")
        self.is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.is_closed = True
        self._thread.submit(self.db.close)
        self._thread.shutdown(wait=False)

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """All use of `db` goes through here, and so takes turns."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        except (sqlite3.OperationalError, OSError) as error:
            raise UnavailableError(
                f"A temporary file cannot be written: {error}. Set TMPDIR to a folder with room "
                "for a copy of the catalog."
            ) from error

    def require_open(self) -> None:
        """For long work to call now and then, so that it does not hold up a stop."""
        if self.is_closed:
            raise UnavailableError("The work was called off.")
