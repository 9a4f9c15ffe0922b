"""Opening the catalog, and running its transactions off the event loop."""

import asyncio
import contextlib
import os
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url

from nacre_core.catalog import migrations, schema
from nacre_core.wire.errors import SetupError, UnavailableError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_READERS = 4
_LOCK_WAIT_S = 30
# Every write takes this row first, so writes run in one order on both engines.
_ADVANCE = (
    schema.cluster.update()
    .values(sequence=schema.cluster.c.sequence + 1)
    .returning(schema.cluster.c.sequence)
)


class Catalog:
    def __init__(self, location: str, *, create: bool = False) -> None:
        """`location` is an SQLite file's path, or a PostgreSQL URL."""
        url = _url(location)
        self._on_sqlite = url.get_backend_name() == "sqlite"
        self.name = str(url.database) if self._on_sqlite else url.render_as_string()
        self._engine = _sqlite(url, create) if self._on_sqlite else _postgresql(url)
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="catalog-read")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="catalog-write")
        # The highest sequence number that this process has committed. Nodes remember it.
        self.sequence = 0
        try:
            with self.transaction(writing=True) as db:
                migrations.bring_up_to_date(db, self.name, create=create)
        except UnavailableError as error:
            self.close()
            raise SetupError(
                f"Cannot open the catalog {self.name}: {_reason(error.__cause__)}. "
                "Check its address, or restore it from your backup."
            ) from error

    def close(self) -> None:
        self._writer.shutdown()
        self._readers.shutdown()
        self._engine.dispose()

    async def read(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `query` on one snapshot, which holds every write acknowledged so far."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, lambda: self.read_now(query, *values))

    async def write(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `change` alone, whole or not at all, and returns once it is durable."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._writer, lambda: self.write_now(change, *values))

    def read_now(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        with self.transaction(writing=False) as db:
            return query(db, *values)

    def write_now(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        with self.transaction(writing=True) as db:
            sequence = db.execute(_ADVANCE).scalar() or 0
            result = change(db, *values)
        self.sequence = max(self.sequence, sequence)
        return result

    @contextlib.contextmanager
    def transaction(self, *, writing: bool) -> Iterator[Connection]:
        try:
            with self._engine.connect() as db:
                if self._on_sqlite:
                    db.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
                elif not writing:
                    db.execution_options(isolation_level="REPEATABLE READ")
                yield db
                db.commit()
        except (exc.IntegrityError, exc.ProgrammingError):
            raise  # our own mistake, which no retry mends
        except exc.DBAPIError as error:
            raise UnavailableError(
                f"The catalog reports: {_reason(error)}. Check its disk or server, then retry."
            ) from error


def _reason(error: BaseException | None) -> str:
    return str(getattr(error, "orig", error)).partition("\n")[0].rstrip(".")


def _url(location: str) -> URL:
    if "://" not in location:
        return URL.create("sqlite", database=location)
    try:
        url = make_url(location)
    except (exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
        # The text is left out, since it may hold a password.
        raise SetupError("Give the catalog as a file's path, or as a postgresql:// URL.")
    return url.set(drivername="postgresql+psycopg")


def _sqlite(url: URL, create: bool) -> Engine:
    if sqlite3.sqlite_version_info < (3, 35):
        raise SetupError(f"SQLite {sqlite3.sqlite_version} is too old. Use 3.35 or later.")
    path = Path(str(url.database))
    if create:
        # Private from the start: SQLite gives its side files the same mode.
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    elif not path.is_file():
        raise SetupError(f"The catalog {path} is missing. Restore it from your backup.")
    engine = create_engine(
        url,
        pool_size=_READERS + 1,
        hide_parameters=True,
        connect_args={"isolation_level": None, "timeout": _LOCK_WAIT_S},
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        for setting in ("journal_mode=WAL", "synchronous=FULL", "fullfsync=ON", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {setting}")

    return engine


def _postgresql(url: URL) -> Engine:
    try:
        return create_engine(
            url,
            pool_size=_READERS + 1,
            pool_pre_ping=True,
            hide_parameters=True,
            isolation_level="READ COMMITTED",
            connect_args={"connect_timeout": _LOCK_WAIT_S},
        )
    except ImportError:
        raise SetupError("A PostgreSQL catalog needs its driver. Install psycopg.") from None
