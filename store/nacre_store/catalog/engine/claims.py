"""Claims, by which auditors keep out of each other's way. On PostgreSQL they are advisory locks.

They only save work. One can be lost unnoticed, and what is then done twice is still right: a
repair writes the same bytes, and a move ends with a compare-and-set.
"""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

from sqlalchemy import Connection, Engine, TextClause, exc, text

from nacre_core.wire.errors import UnavailableError

Kind = Literal["seat", "pass", "queue", "repair", "move", "report"]

# Well within the time for which the server bears a silent transaction.
RENEWAL_PERIOD_S = 2.0
_POLL_S = 0.05

_EACH = "SELECT key FROM unnest(CAST(:keys AS bigint[])) AS key WHERE "
_TAKE = text(_EACH + "pg_try_advisory_lock(key)")
_RELEASE = text(_EACH + "pg_advisory_unlock(key)")
_TAKEN = text(
    _EACH + "key IN (SELECT CAST(classid AS bigint) << 32 | CAST(objid AS bigint) FROM pg_locks "  # noqa: S608
    "WHERE locktype = 'advisory' AND objsubid = 1 "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))"
)


class AdvisoryLocks:
    """On one connection, for one thread.

    It always has a transaction open. So the server ends it, and its locks, if the process hangs.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._db: Connection | None = None
        self.held: set[int] = set()

    def take(self, keys: list[int]) -> list[int]:
        got = self._run(_TAKE, keys)
        self.held.update(got)
        return got

    def release(self, keys: list[int]) -> None:
        if own := self.held.intersection(keys):
            self.held -= own
            if self._db:
                with contextlib.suppress(UnavailableError):  # then they went with the connection
                    self._run(_RELEASE, [*own])

    def taken(self, keys: list[int]) -> list[int]:
        """By anyone."""
        return self._run(_TAKEN, keys)

    def close(self) -> None:
        if db := self._db:
            self._db = None
            db.invalidate()
            db.close()

    def _run(self, statement: TextClause, keys: list[int]) -> list[int]:
        try:
            with contextlib.suppress(exc.DBAPIError):  # the server may have restarted
                if self._db:
                    # So that no transaction grows old, and there is no moment without one.
                    self._db.exec_driver_sql("COMMIT AND CHAIN")
                    return list(self._db.scalars(statement, {"keys": keys}))
            self.close()
            self._db = self._engine.connect()
            self.held = set(self._db.scalars(_TAKE, {"keys": [*self.held]}))
            return list(self._db.scalars(statement, {"keys": keys}))
        except exc.DBAPIError as error:
            self.close()
            raise UnavailableError("The catalog's server does not answer. Check it.") from error


class Claims:
    def __init__(self, locks: AdvisoryLocks | None) -> None:
        """Without `locks`, as on SQLite, they hold within this process only."""
        self._locks = locks
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="claims")
        self._asked: set[int] = set()
        self.cluster_id = b""  # since several catalogs may share a database

    @property
    def are_shared(self) -> bool:
        return self._locks is not None

    @contextlib.asynccontextmanager
    async def those_free(self, kind: Kind, subjects: Sequence[bytes]) -> AsyncIterator[list[bytes]]:
        """Holds those that nobody else does, until the block ends."""
        wanted = {key: it for it in subjects if (key := self._key(kind, it)) not in self._asked}
        self._asked.update(keys := [*wanted])
        try:
            got = set(await self._call(self._locks.take, keys) if self._locks and keys else keys)
            yield [subject for key, subject in wanted.items() if key in got]
        finally:
            self._asked.difference_update(keys)
            if self._locks and keys:
                self._thread.submit(self._locks.release, keys)

    @contextlib.asynccontextmanager
    async def holding(self, kind: Kind, subject: bytes) -> AsyncIterator[None]:
        """Waits for it."""
        while True:
            async with self.those_free(kind, [subject]) as got:
                if got:
                    yield
                    return
            await asyncio.sleep(_POLL_S)

    def holds(self, kind: Kind, subject: bytes) -> bool:
        """As far as this process has heard."""
        return self._key(kind, subject) in (self._locks.held if self._locks else self._asked)

    async def taken(self, kind: Kind, subjects: Sequence[bytes]) -> list[bytes]:
        """Those that anyone holds."""
        keys = {self._key(kind, it): it for it in subjects}
        found = await self._call(self._locks.taken, [*keys]) if self._locks else self._asked
        return [subject for key, subject in keys.items() if key in found]

    async def renew(self) -> None:
        if self._locks and self._locks.held:
            await self._call(self._locks.take, [])

    def close(self) -> None:
        if self._locks:
            self._thread.submit(self._locks.close)
        self._thread.shutdown()

    def _key(self, kind: Kind, subject: bytes) -> int:
        digest = hashlib.sha256(self.cluster_id + kind.encode() + subject).digest()
        return int.from_bytes(digest[:8]) >> 1

    async def _call(self, step: Callable[[list[int]], list[int]], keys: list[int]) -> list[int]:
        return await asyncio.get_running_loop().run_in_executor(self._thread, step, keys)


def locks_of(engine: Engine) -> AdvisoryLocks | None:
    return AdvisoryLocks(engine) if engine.dialect.name == "postgresql" else None
