"""The catalog as services use it: off the event loop, and with every change in the journal."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Protocol, TypeVar, TypeVarTuple

from sqlalchemy import Connection, bindparam

from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.process.batching import Lane
from nacre_core.wire.errors import NacreError, UnavailableError
from nacre_store.catalog import holds
from nacre_store.catalog.engine import claims, drivers, events, ledger, outbox
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.engine.transactions import Database
from nacre_store.catalog.schema import cluster

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_Step = Callable[[Connection], object]

_READERS = 4
# Every write takes this row first, so writes run in one order on both engines.
_ADVANCE = Prepared(
    cluster.update()
    .values(sequence=cluster.c.sequence + bindparam("step"))
    .returning(*cluster.c["sequence", "auditor_term", "hold", "head", "uptime_s"])
)


class Keeper(Protocol):
    """What ties a service's catalog to the journal on the nodes."""

    obstacle: str  # why it cannot catch up

    async def compare(self) -> None:
        """Returns once the catalog is not known to be behind the nodes."""

    async def require_nodes(self) -> None:
        """Raises if too few are up to take an entry."""

    async def ship(self, epoch: Epoch) -> None:
        """Returns once every entry that has been seen in this epoch is on the nodes."""


class _UncomparedError(Exception):
    pass


class Catalog(Database):
    """Without a keeper, as in a tool, its entries are tentative, and a service ships them later."""

    def __init__(self, location: str, *, create: bool = False, migrate: bool = True) -> None:
        lookers = _READERS if "://" in location else 1
        super().__init__(location, _READERS + lookers + 4, create=create, migrate=migrate)
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="catalog-read")
        self._lookers = ThreadPoolExecutor(lookers, thread_name_prefix="catalog-look")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="catalog-write")
        # SQLite's look-ups wait for no network and no writer, and cost less than a thread's turn.
        self._look_ups = Lane(
            self._read_together, None if self.on_sqlite else self._lookers, lookers
        )
        self._changes = Lane(self._write_together, self._writer)
        self.claims = claims.Claims(claims.locks_of(self._engine))
        self.cluster_id = b""
        # The highest sequence number that this process has committed. Nodes remember it.
        self.sequence = 0
        # Of the auditor on duty. Once another has the lease, none of its writes goes through.
        self.term: int | None = None
        self.keeper: Keeper | None = None
        self._has_told_of_corruption = False

    def unlock(self, master: MasterKey, cluster_id: bytes) -> None:
        self.master = master
        self.cluster_id = self.claims.cluster_id = cluster_id

    def close(self) -> None:
        self.claims.close()
        self._writer.shutdown()
        self._readers.shutdown()
        self._lookers.shutdown()
        super().close()

    async def read(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `query` on one snapshot, which holds every write acknowledged so far."""
        run, work = (
            asyncio.get_running_loop().run_in_executor,
            partial(self.read_now, query, *values),
        )
        return await self._once_compared(lambda: run(self._readers, work))

    async def look_up(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Like `read`, for a brief query. Those that wait together share a snapshot, taken then."""
        found: T = await self._once_compared(
            lambda: self._look_ups.do(lambda db: query(db, *values))
        )
        return found

    async def peek(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Like `read`, but also of a catalog that may be behind: for status, and to catch up."""

        def run() -> T:
            with self.transaction(writing=False) as db:
                self._require_revision()
                return query(db, *values)

        try:
            return await asyncio.get_running_loop().run_in_executor(self._readers, run)
        finally:
            await self.flag_damage()

    async def write(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Like `record`, but returns only once the journal on the nodes has caught up.

        So does a refusal, which may rest on a change that is not yet there.
        """

        epoch = self.epoch

        def step(db: Connection) -> T:
            nonlocal epoch
            epoch, hold = ledger.of(db).epoch, ledger.of(db).hold
            if hold:
                raise UnavailableError(hold)
            ledger.of(db).is_awaited = True
            return change(db, *values)

        async def run() -> T:
            if self.keeper:
                await self.keeper.require_nodes()
            try:
                result: T = await self._changes.do(step)
            except UnavailableError:
                raise
            except NacreError:
                await self._ship(epoch)
                raise
            await self._ship(epoch)
            return result

        return await self._once_compared(run)

    async def record(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        """Runs `change` alone, whole or not at all, and returns once the catalog has it durably.

        It is for what nobody is told of. Changes that wait together share one commit.
        """
        step = partial(ledger.unless_held, change=lambda db: change(db, *values))
        result: T = await self._once_compared(lambda: self._changes.do(step))
        return result

    async def insist(
        self, change: Callable[[Connection, *Arguments], T], *values: *Arguments
    ) -> tuple[T, bool]:
        """For revocations and reports, which need no node. Also says if it is on the nodes."""
        result, epoch = await self._once_compared(
            lambda: self._changes.do(lambda db: (change(db, *values), ledger.of(db).epoch))
        )
        try:
            await self._ship(epoch)
        except UnavailableError:
            return result, False
        return result, True

    async def write_aside(
        self, change: Callable[[Connection, *Arguments], T], *values: *Arguments
    ) -> T:
        """For leases, and to catch up. It heeds no hold, and keeps the sequence number."""
        return await asyncio.to_thread(lambda: self.write_aside_now(change, *values))

    async def flag_damage(self) -> None:
        """Tells the other services what this one has met."""
        if self.is_corrupt and not self._has_told_of_corruption:
            self._has_told_of_corruption = True
            with contextlib.suppress(UnavailableError):
                await self.write_aside(
                    lambda db: db.execute(cluster.update().values(hold=holds.CORRUPT))
                )
        if self.met_damage:
            self.met_damage = False
            with contextlib.suppress(UnavailableError):
                await self.write_aside(
                    lambda db: db.execute(cluster.update().values(is_damaged=True))
                )

    def read_now(self, query: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        self._require_revision()
        with self.transaction(writing=False) as db:
            self._require_compared(db)
            return query(db, *values)

    def write_now(self, change: Callable[[Connection, *Arguments], T], *values: *Arguments) -> T:
        return self._with_room(lambda db: change(db, *values), is_aside=False)

    def write_aside_now(
        self, change: Callable[[Connection, *Arguments], T], *values: *Arguments
    ) -> T:
        return self._with_room(lambda db: change(db, *values), is_aside=True)

    async def _once_compared(self, run: Callable[[], Awaitable[T]]) -> T:
        while True:
            if self.keeper and not self.epoch.is_cleared:
                await self.keeper.compare()
            try:
                return await run()
            except _UncomparedError:
                continue
            finally:
                if self.met_damage or self.is_corrupt:
                    await self.flag_damage()

    async def _ship(self, epoch: Epoch) -> None:
        if self.keeper:
            await self.keeper.ship(epoch)

    def _require_compared(self, db: Connection) -> None:
        if self.keeper and not ledger.of(db).epoch.is_cleared:
            raise _UncomparedError

    def _read_together(self, take: Callable[[], list[_Step]]) -> list[object]:
        queries = take()  # before the snapshot, which must hold all that their callers were told
        return self.read_now(lambda db: [ledger.attempt(db, query) for query in queries])

    def _write_together(self, take: Callable[[], list[_Step]]) -> list[object]:
        def run(db: Connection) -> list[object]:
            changes = take()  # with the lock in hand, so that all who waited for it share it
            if len(changes) == 1:
                return [changes[0](db)]
            return [ledger.whole_or_not(db, change) for change in changes]

        return self.write_now(run)

    def _with_room(self, change: Callable[[Connection], T], *, is_aside: bool) -> T:
        try:
            return self._write(change, is_aside=is_aside)
        except UnavailableError as error:
            if drivers.code_of(error.__cause__) != sqlite3.SQLITE_FULL:
                raise
        self._ballast.drop()
        return self._write(change, is_aside=is_aside)

    def _write(self, change: Callable[[Connection], T], *, is_aside: bool) -> T:
        made = list[bytes]()
        with self.transaction(writing=True) as db:
            book = ledger.of(db)
            seen = book.epoch.head
            # Advancing the sequence before a comparison could hide that the catalog is old.
            row = _ADVANCE.first(db, step=int(not is_aside))
            self._require_revision(db)
            head = outbox.parse_head(self.master, row.head) if row and self.master else None
            book.hold, book.uptime_s = row and row.hold, row and row.uptime_s
            if not is_aside:
                self._require_current(db, head, seen)
                if row and self.term not in (None, row.auditor_term):
                    raise UnavailableError("Another auditor has taken over. Ask again.")
            if head:
                book.epoch.see(head)  # a refusal must wait for it too
            result = change(db)
            if book.changes or book.events:
                head, made = self._append(db, outbox.head(db) if is_aside or not head else head)
        if row and not is_aside:
            self.sequence = max(self.sequence, row.sequence)
        if head and made:
            book.epoch.see(head, made)
        return result

    def _require_current(self, db: Connection, head: Head | None, seen: Head) -> None:
        self._require_compared(db)
        has_gone_back = head is None or head.last.number < seen.last.number
        if self.keeper and (has_gone_back or ledger.of(db).hold == holds.BEHIND):
            self.begin_epoch()
            raise _UncomparedError
        if self.is_corrupt:
            raise UnavailableError(holds.CORRUPT)

    def _append(self, db: Connection, head: Head) -> tuple[Head, list[bytes]]:
        book = ledger.of(db)
        if book.events:
            events.append(db, head.events)
        # What may be acknowledged must never give way, even if not all nodes have been heard.
        may_ship = book.epoch.is_compared or (book.is_awaited and book.epoch.heard > 1)
        is_firm = may_ship and not (head.is_tentative and book.hold)
        head = head._replace(shipped=max(head.shipped, min(book.epoch.shipped, head.firm.number)))
        return outbox.append(db, self.cluster_id, head, is_firm=is_firm)
