"""Opening the catalog, and running its transactions off the event loop."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from sqlalchemy import Connection, column, exc, select, table

from nacre_core.catalog import engines, migrations, schema
from nacre_core.wire.errors import SetupError, UnavailableError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_READERS = 4
_REVISION = select(table("alembic_version", column("version_num")))
# Every write takes this row first, so writes run in one order on both engines.
_ADVANCE = (
    schema.cluster.update()
    .values(sequence=schema.cluster.c.sequence + 1)
    .returning(schema.cluster.c.sequence, schema.cluster.c.auditor_term)
)


class Catalog:
    def __init__(self, location: str, *, create: bool = False, migrate: bool = True) -> None:
        """`location` is an SQLite file's path, or a PostgreSQL URL."""
        url = engines.url_of(location)
        self._on_sqlite = url.get_backend_name() == "sqlite"
        self.name = engines.name_of(url)
        self._engine = engines.connect(url, _READERS + 1, create=create)
        self._ballast = engines.Ballast(url)
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="catalog-read")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="catalog-write")
        self._revision: str | None = migrations.REVISIONS[-1]
        # The highest sequence number that this process has committed. Nodes remember it.
        self.sequence = 0
        # An auditor's. Once another has taken the lease, none of its writes goes through.
        self.term: int | None = None
        try:
            with self.transaction(writing=True) as db:
                if migrate:
                    migrations.bring_up_to_date(db, self.name, create=create)
        except UnavailableError as error:
            self.close()
            raise SetupError(
                f"Cannot open the catalog {self.name}: {_reason(error.__cause__)}. "
                f"{migrations.LOSS_ADVICE}"
            ) from error
        except SetupError:
            self.close()
            raise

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

    async def write_aside(
        self, change: Callable[[Connection, *Arguments], T], *values: *Arguments
    ) -> T:
        """For leases. It keeps the sequence number, which could else hide an old catalog."""

        def run() -> T:
            with self.transaction(writing=True) as db:
                return change(db, *values)

        return await asyncio.get_running_loop().run_in_executor(self._writer, run)

    def read_now(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        self._require_revision()
        with self.transaction(writing=False) as db:
            return query(db, *values)

    def write_now(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        try:
            return self._write(change, *values)
        except UnavailableError as error:
            cause = getattr(error.__cause__, "orig", None)
            if getattr(cause, "sqlite_errorcode", None) != sqlite3.SQLITE_FULL:
                raise
        self._ballast.drop()
        return self._write(change, *values)

    def look_after(self, db: Connection) -> None:
        """To be read now and then: it notices a move or an upgrade by another process."""
        self._revision = db.execute(_REVISION).scalar()
        self._require_revision()
        if self._on_sqlite:
            self._ballast.fill()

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
        except exc.DBAPIError as error:
            is_denied = getattr(error.orig, "sqlstate", None) == "42501"
            if isinstance(error, exc.IntegrityError | exc.ProgrammingError) and not is_denied:
                raise  # our own mistake, which no retry mends
            raise UnavailableError(
                f"The catalog reports: {_reason(error)}. Check its disk or server, then retry.",
                headers={"Retry-After": "2"},
            ) from error

    def _write(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        with self.transaction(writing=True) as db:
            sequence, term = db.execute(_ADVANCE).first() or (0, None)
            self._revision = db.execute(_REVISION).scalar()
            self._require_revision()
            if self.term not in (None, term):
                raise UnavailableError("Another auditor has taken over. Ask again.")
            result = change(db, *values)
        self.sequence = max(self.sequence, sequence)
        return result

    def _require_revision(self) -> None:
        if self._revision != migrations.REVISIONS[-1]:
            raise UnavailableError(migrations.why_unusable(self.name, self._revision))


def _reason(error: BaseException | None) -> str:
    return str(getattr(error, "orig", error)).partition("\n")[0].rstrip(".")
