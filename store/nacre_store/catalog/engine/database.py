"""Opening the catalog, and running its transactions off the event loop."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from sqlalchemy import Connection, column, exc, select, table

from nacre_core.runtime.process.batching import Lane
from nacre_core.wire.errors import SetupError, UnavailableError
from nacre_store.catalog import migrations, schema
from nacre_store.catalog.engine import drivers
from nacre_store.catalog.engine.prepared import Prepared

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_Step = Callable[[Connection], object]

_READERS = 4
_REVISION = Prepared(select(table("alembic_version", column("version_num"))))
# Every write takes this row first, so writes run in one order on both engines.
_ADVANCE = Prepared(
    schema.cluster.update()
    .values(sequence=schema.cluster.c.sequence + 1)
    .returning(schema.cluster.c.sequence, schema.cluster.c.auditor_term)
)


class Catalog:
    def __init__(self, location: str, *, create: bool = False, migrate: bool = True) -> None:
        """`location` is an SQLite file's path, or a PostgreSQL URL."""
        url = drivers.url_of(location)
        self._on_sqlite = url.get_backend_name() == "sqlite"
        self.name = drivers.name_of(url)
        # SQLite's look-ups wait for no network, so more threads would only contend.
        lookers = 1 if self._on_sqlite else _READERS
        self._engine = drivers.connect(url, _READERS + lookers + 2, create=create)
        self._driver_error: type[Exception] = self._engine.dialect.loaded_dbapi.Error
        self._ballast = drivers.Ballast(url)
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="catalog-read")
        self._lookers = ThreadPoolExecutor(lookers, thread_name_prefix="catalog-look")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="catalog-write")
        self._look_ups = Lane(self._read_together, self._lookers, lookers)
        self._changes = Lane(self._write_together, self._writer)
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
        self._lookers.shutdown()
        self._engine.dispose()

    async def read(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `query` on one snapshot, which holds every write acknowledged so far."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, lambda: self.read_now(query, *values))

    async def look_up(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Like `read`, for a brief query. Those that wait together share a snapshot, taken then."""
        found: T = await self._look_ups.do(lambda db: query(db, *values))
        return found

    async def write(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `change` alone, whole or not at all, and returns once it is durable.

        Changes that wait together share one commit.
        """
        result: T = await self._changes.do(lambda db: change(db, *values))
        return result

    async def write_aside(
        self, change: Callable[[Connection, *Arguments], T], *values: *Arguments
    ) -> T:
        """For leases. It keeps the sequence number, which could else hide an old catalog."""

        def run() -> T:
            with self.transaction(writing=True) as db:
                return change(db, *values)

        return await asyncio.to_thread(run)

    def read_now(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        self._require_revision()
        with self.transaction(writing=False) as db:
            return query(db, *values)

    def write_now(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        try:
            return self._write(change, *values)
        except UnavailableError as error:
            cause = getattr(error.__cause__, "orig", error.__cause__)
            if getattr(cause, "sqlite_errorcode", None) != sqlite3.SQLITE_FULL:
                raise
        self._ballast.drop()
        return self._write(change, *values)

    def look_after(self, db: Connection) -> None:
        """To be read now and then: it notices a move or an upgrade by another process."""
        self._revision = _revision_in(db)
        self._require_revision()
        if self._on_sqlite:
            self._ballast.fill()

    @contextlib.contextmanager
    def transaction(self, *, writing: bool) -> Iterator[Connection]:
        try:
            with self._engine.connect() as db:
                if not (self._on_sqlite or writing):
                    db.execution_options(isolation_level="REPEATABLE READ")
                with db.begin():
                    if self._on_sqlite:
                        _command(db, "BEGIN IMMEDIATE" if writing else "BEGIN")
                    yield db
        except (exc.DBAPIError, self._driver_error) as error:
            if not self._is_engine_s(error):
                raise
            raise UnavailableError(
                f"The catalog reports: {_reason(error)}. Check its disk or server, then retry.",
                headers={"Retry-After": "2"},
            ) from error

    def _is_engine_s(self, error: Exception) -> bool:
        """Whether the database has failed. No retry mends a mistake of our own."""
        cause, driver = getattr(error, "orig", error), self._engine.dialect.loaded_dbapi
        is_denied = getattr(cause, "sqlstate", None) == "42501"
        is_ours = isinstance(
            cause, driver.IntegrityError | driver.ProgrammingError | driver.DataError
        )
        return isinstance(cause, self._driver_error) and (is_denied or not is_ours)

    def _read_together(self, queries: list[_Step]) -> list[object]:
        return self.read_now(lambda db: [self._attempt(db, query) for query in queries])

    def _write_together(self, changes: list[_Step]) -> list[object]:
        if len(changes) == 1:
            return [self.write_now(changes[0])]
        return self.write_now(lambda db: [self._whole_or_not(db, change) for change in changes])

    def _whole_or_not(self, db: Connection, change: _Step) -> object:
        _command(db, "SAVEPOINT change")
        if isinstance(result := self._attempt(db, change), Exception):
            _command(db, "ROLLBACK TO SAVEPOINT change")
        _command(db, "RELEASE SAVEPOINT change")
        return result

    def _attempt(self, db: Connection, step: _Step) -> object:
        """Its failure is its own, unless the transaction has failed."""
        try:
            return step(db)
        except Exception as error:
            if self._is_engine_s(error):
                raise
            return error

    def _write(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        with self.transaction(writing=True) as db:
            sequence, term = _ADVANCE.first(db) or (0, None)
            self._revision = _revision_in(db)
            self._require_revision()
            if self.term not in (None, term):
                raise UnavailableError("Another auditor has taken over. Ask again.")
            result = change(db, *values)
        self.sequence = max(self.sequence, sequence)
        return result

    def _require_revision(self) -> None:
        if self._revision != migrations.REVISIONS[-1]:
            raise UnavailableError(migrations.why_unusable(self.name, self._revision))


def _command(db: Connection, text: str) -> None:
    db.connection.cursor().execute(text)


def _revision_in(db: Connection) -> str | None:
    return next((row.version_num for row in _REVISION.rows(db)), None)


def _reason(error: BaseException | None) -> str:
    return str(getattr(error, "orig", error)).partition("\n")[0].rstrip(".")
