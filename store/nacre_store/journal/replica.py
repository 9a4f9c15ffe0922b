"""The catalog as the nodes hold it: a snapshot, with the journal's later changes laid over it."""

import contextlib
import heapq
import tempfile
import time
import zlib
from collections.abc import AsyncIterator, Iterator
from itertools import groupby
from operator import itemgetter
from typing import IO, Any, NamedTuple

from nacre_core.buffers import KIB
from nacre_core.wire.errors import DataLostError
from nacre_store.catalog.backup import dump
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.head import Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.journal import search, spool
from nacre_store.journal.scratch import Scratch
from nacre_store.journal.search import Found, Search
from nacre_store.journal.sources import Sources
from nacre_store.journal.spool import Spool

# No key has more than two columns. `rest` is null for a row that is gone.
_TABLES = """
CREATE TABLE overlay(name, key_1, key_2, rest, PRIMARY KEY (name, key_1, key_2)) WITHOUT ROWID;
CREATE TABLE differences(
    name, key_1, key_2, rest, kind, PRIMARY KEY (name, key_1, key_2)
) WITHOUT ROWID
"""
_UNPACKED_BYTES_MAX = 1024 * KIB


class TableRows(NamedTuple):
    name: str
    values: Iterator[list[Any]]  # in order of key


class NoBaseError(DataLostError):
    pass


class Replica:
    def __init__(self, sources: Sources, scratch: Scratch, file: IO[bytes]) -> None:
        self.sources = sources
        self.scratch = scratch
        self.search = Search(sources, scratch)
        self.spool = Spool(sources, scratch)
        self._file = file
        self.base: Found | None = None
        self.start = self.position = Position()
        self.gaps: list[range] = []  # the numbers of entries that no node has
        self.commit_count = self.replayed_bytes = 0
        self.began_at, self.ended_at = time.time(), 0.0

    @property
    def missing(self) -> str:
        shown = (
            f"{it.start} to {it[-1]}" if len(it) > 1 else str(it.start) for it in self.gaps[:10]
        )
        return f"the journal's entries {', '.join(shown)}{' and more' * (len(self.gaps) > 10)}"

    async def load(self, tip: Position | None = None) -> None:
        """Up to `tip`, or as far as the journal goes. The search has taken its inventory."""
        bases = [it for it in await self.search.snapshots() if it.index.version > 1]
        for base in [*(it for it in bases if tip is None or it.index.number <= tip.number), None]:
            start = base.index.position if base else Position()
            await self.spool.reach_back(start.number + 1)
            last = await self.scratch.run(self.spool.tip)
            end = tip or (last if last and last.number > start.number else start)
            gaps = await self.scratch.run(self.spool.link, start, end)
            if gaps is None or (base is None and (not end.number or (gaps and gaps[0].start == 1))):
                continue
            if base is None or await self.download(base):
                await self.scratch.run(self.begin_at, start, end)
                # Without that row, it is the journal of an upgrade that was cut short.
                has_cluster = await self.scratch.run(lambda: any(self.changes("cluster")))
                if base or has_cluster:
                    return
        raise NoBaseError(
            "The nodes that answer hold neither a whole snapshot of the catalog nor the start of "
            f"its journal. {' '.join(self.sources.notes)}".strip()
        )

    async def download(self, base: Found) -> bool:
        try:
            self._file.seek(0)
            for part in base.index.segments:
                await self.scratch.run(self._file.write, await self.search.read(part))
            self._file.truncate()
        except DataLostError:
            when = f"{base.index.taken_at:%Y-%m-%d %H:%M:%S} UTC"
            self.sources.notes.append(f"The snapshot of {when} cannot be read from these nodes.")
            return False
        self.base, self.began_at = base, base.index.taken_at.timestamp()
        self.ended_at = self.began_at
        return True

    # The rest runs in the scratch database's thread.

    def begin_at(self, start: Position, tip: Position) -> bool:
        """As `advance`, with nothing laid over the base yet."""
        self.scratch.db.execute("DELETE FROM overlay")
        self.start = self.position = start
        self.gaps, self.commit_count, self.replayed_bytes = [], 0, 0
        return self.advance(tip)

    def advance(self, tip: Position) -> bool:
        """By entries that are in the spool. False if `tip` is of another history."""
        if (gaps := self.spool.link(self.position, tip)) is None:
            return False
        if not gaps and not self.spool.begins_a_commit():
            gaps = [range(self.position.number, self.position.number + 1)]
        db = self.scratch.db
        has_differences = db.execute("SELECT 1 FROM differences").fetchone()
        for commit in self.spool.commits():
            laid = [columns_of(change) for change in commit.changes]
            db.executemany("REPLACE INTO overlay VALUES (?, ?, ?, ?)", laid)
            if has_differences:  # a row that has been written since is the same in both
                query = "DELETE FROM differences WHERE name = ? AND key_1 = ? AND key_2 = ?"
                db.executemany(query, [it[:3] for it in laid])
            self.commit_count, self.replayed_bytes = (
                self.commit_count + 1,
                self.replayed_bytes + commit.size,
            )
            self.began_at, self.ended_at = min(self.began_at, commit.made_at), commit.made_at
        self.gaps, self.position = self.gaps + gaps, tip
        return True

    def snapshot(self) -> dump.Dump:
        return read_dump(self._file)

    def tables(self) -> Iterator[TableRows]:
        """Every journalled one, each to be read before the next."""
        left = dict(JOURNALLED)
        for name, values in tables_in(self.snapshot()) if self.base else ():
            yield TableRows(name, self._merged(left.pop(name), values))
        for name, own in left.items():
            yield TableRows(name, self._merged(own, iter(())))

    def changes(self, name: str) -> Iterator[Change]:
        """What the journal has done to this table, in order of key."""
        query = "SELECT * FROM overlay WHERE name = ? ORDER BY key_1, key_2"
        return (change_of(*row) for row in self.scratch.db.execute(query, [name]))

    def _merged(self, own: rows.Journalled, base: Iterator[list[Any]]) -> Iterator[list[Any]]:
        length, nulls = own.key_length, [None] * len(own.names)
        later = (
            (it.key, it.rest and [*it.key, *it.rest, *nulls][: len(nulls)])
            for it in self.changes(own.table.name)
        )
        last = None
        # Of equal keys, the journal's comes first.
        for key, values in heapq.merge(
            later, ((it[:length], it) for it in base), key=itemgetter(0)
        ):
            if key != last and values:
                yield values
            last = key


@contextlib.asynccontextmanager
async def opened(sources: Sources) -> AsyncIterator[Replica]:
    with (
        Scratch(f"{search.TABLES}; {spool.TABLES}; {_TABLES}") as scratch,
        tempfile.TemporaryFile() as file,
    ):
        yield Replica(sources, scratch, file)


def read_dump(file: IO[bytes]) -> dump.Dump:
    def chunks() -> Iterator[bytes]:
        file.seek(0)
        unpacker = zlib.decompressobj()
        while packed := unpacker.unconsumed_tail or file.read(64 * KIB):
            yield unpacker.decompress(packed, _UNPACKED_BYTES_MAX)
        yield unpacker.flush()

    return dump.read(filter(None, chunks()))


def tables_in(dumped: dump.Dump) -> Iterator[TableRows]:
    """The journalled ones that have any row."""

    def values(own: rows.Journalled, batches: Iterator[dump.Batch]) -> Iterator[list[Any]]:
        for _, columns, found in batches:
            places = [columns.index(it) if it in columns else None for it in own.names]
            for row in found:
                yield [None if at is None else row[at] for at in places]

    for name, batches in groupby(dumped.batches, itemgetter(0)):
        if name in JOURNALLED:
            yield TableRows(name, values(JOURNALLED[name], batches))


def columns_of(change: Change) -> tuple[Any, ...]:
    return change.table, *[*change.key, 0][:2], change.rest and rows.pack(change.rest)


def change_of(name: str, key_1: Any, key_2: Any, rest: bytes | None) -> Change:
    key = [key_1, key_2][: JOURNALLED[name].key_length]
    return Change(name, key, rows.unpack(rest) if rest else None)
