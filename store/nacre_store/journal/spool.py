"""Entries that have been fetched, and the chains that they form."""

import sqlite3
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.crypto import entries
from nacre_core.crypto.entries import Entry
from nacre_store.catalog.engine import outbox
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.head import Head, Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.journal.scratch import Scratch
from nacre_store.journal.sources import Held, Sources

TABLES = """
CREATE TABLE entries(
    digest PRIMARY KEY, size, is_on_nodes,
    number, previous_number, previous_digest, made_at, is_first, is_last, changes
);
CREATE INDEX by_number ON entries(number, made_at);
CREATE INDEX by_previous ON entries(previous_digest);
CREATE TABLE chain(number INTEGER PRIMARY KEY, digest, follows_gap)
"""
_LAST = "SELECT number, digest FROM entries WHERE {} ORDER BY number DESC, made_at DESC LIMIT 1"
_NUMBER_MAX = 2**62


class Commit(NamedTuple):
    made_at: float
    size: int
    changes: list[Change]


class Spool:
    """The methods that are not coroutines run in the scratch database's thread."""

    def __init__(self, sources: Sources, scratch: Scratch) -> None:
        self.sources = sources
        self._scratch = scratch
        self._db: sqlite3.Connection = scratch.db
        self._fetched = range(_NUMBER_MAX, 0)

    async def fetch(self, first: int, last: int | None = None) -> None:
        """Whole volumes. Without `last`, to the end."""
        async for _ in self.fetching(first, last):
            pass

    async def fetching(self, first: int, last: int | None = None) -> AsyncIterator[list[Held]]:
        """Passes each volume on, once it is in."""
        reached = self._fetched.stop
        async for volume in self.sources.volumes(first, last):
            await self._scratch.run(self._add, [(it.stored, it.entry) for it in volume], True)
            reached = max(reached, volume[-1].entry.number)
            yield volume
        self._fetched = range(min(first, self._fetched.start), reached)

    async def reach_back(self, first: int) -> None:
        if first < self._fetched.start:
            await self.fetch(first, self._fetched.start)

    async def follow(self) -> None:
        """Fetches what has come since."""
        await self.fetch(self._fetched.stop or self._fetched.start)

    def add_outbox(self, db: Connection, after: int) -> Head | None:
        """Returns the head that goes with them."""
        head, sources = outbox.find_head(db), self.sources
        last = head.last.number if head else _NUMBER_MAX
        while after < last:
            found, after = outbox.between(db, sources.cluster_id, after, last)
            opened = ((it, entries.unseal(sources.master, sources.cluster_id, it)) for it in found)
            self._add([(stored, entry) for stored, entry in opened if entry], is_on_nodes=False)
        return head

    def add_outbox_of(self, catalog: Catalog) -> Position:
        """Returns where the catalog stands."""
        with catalog.transaction(writing=False) as db:
            return (self.add_outbox(db, 0) or Head()).last

    def count(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM entries").fetchone()[0])

    def tip(self, *, on_nodes: bool = False) -> Position | None:
        """Of two histories, the longer: the entry that dismisses one skips past its numbers."""
        query = _LAST.format("is_on_nodes >= ?")
        return next(map(Position._make, self._db.execute(query, [on_nodes])), None)

    def other_tips(self, own: Position, settled: int) -> list[Position]:
        """The ends of the histories that `own` is not in, and that have not been dismissed."""
        query = """
            WITH RECURSIVE own(digest) AS (
                VALUES (:digest)
                UNION
                SELECT previous_digest FROM entries JOIN own USING (digest)
            ), twice AS (
                SELECT number FROM entries GROUP BY number HAVING count(*) > 1
            ), other(number, digest) AS (
                SELECT number, digest FROM entries
                WHERE number > :settled AND (number >= :number OR number IN twice)
                    AND digest NOT IN own
                UNION
                SELECT it.number, it.digest FROM entries it
                JOIN other ON it.previous_digest = other.digest
            )
            SELECT number, digest FROM other
            WHERE digest NOT IN (SELECT previous_digest FROM entries) AND digest != :digest
            ORDER BY number DESC
        """
        return [*map(Position._make, self._db.execute(query, own._asdict() | {"settled": settled}))]

    def fork(self, one: Position, other: Position) -> Position | None:
        """The last entry that two histories share. None if it is no longer to be had."""
        while one != other:
            one, other = sorted((one, other))
            if (previous := self._previous(other)) is None:
                return None
            other = previous
        return one

    def link(self, start: Position, tip: Position) -> list[range] | None:
        """Picks the entries that lead from `start` to `tip`, for `commits`.

        Returns the numbers that are missing between; or None if `tip` is of another history.
        """
        self._db.execute("DELETE FROM chain")
        gaps, at = [], tip
        while at.number > start.number:
            self._scratch.require_open()
            if previous := self._previous(at):
                self._db.execute("INSERT INTO chain VALUES (?, ?, false)", at)
                at = previous
                continue
            self._db.execute(
                "UPDATE chain SET follows_gap = true WHERE number = (SELECT min(number) FROM chain)"
            )
            query = _LAST.format("number > ? AND number < ?")
            before = Position(
                *self._db.execute(query, [start.number, at.number]).fetchone() or start
            )
            gaps.append(range(before.number + 1, at.number + 1))
            at = before
        return gaps[::-1] if at == start else None

    def commits(self) -> Iterator[Commit]:
        """Those that `link` picked, in order. One that lacks an entry is left out."""
        query = """
            SELECT follows_gap, is_first, is_last, made_at, size, changes
            FROM chain CROSS JOIN entries USING (digest) ORDER BY chain.number
        """
        pieces: list[bytes] = []
        total = 0
        for follows_gap, is_first, is_last, made_at, size, changes in self._db.execute(query):
            self._scratch.require_open()
            if is_first or follows_gap:
                pieces, total = [], 0
            if is_first or pieces:
                pieces, total = [*pieces, changes], total + size
            if is_last and pieces:
                yield Commit(made_at, total, outbox.changes_in(b"".join(pieces)))
                pieces = []

    def begins_a_commit(self) -> bool:
        """Whether the first entry that `link` picked does."""
        query = "SELECT is_first FROM chain CROSS JOIN entries USING (digest) ORDER BY chain.number"
        return bool(next(self._db.execute(query), [True])[0])

    def _previous(self, position: Position) -> Position | None:
        query = "SELECT previous_number, previous_digest FROM entries WHERE digest = ?"
        return next(map(Position._make, self._db.execute(query, [position.digest])), None)

    def _add(self, found: Iterable[tuple[bytes, Entry]], is_on_nodes: bool) -> None:
        self._db.executemany(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE "
            "SET is_on_nodes = true WHERE excluded.is_on_nodes AND NOT is_on_nodes",
            ((entries.digest_of(it), len(it), is_on_nodes, *entry) for it, entry in found),
        )
