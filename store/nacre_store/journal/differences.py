"""Where a catalog differs from its replica on the nodes, and putting that right.

It runs in the scratch database's thread.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection

from nacre_store.catalog.admin import cluster
from nacre_store.catalog.backup import dump, restore, soundness
from nacre_store.catalog.engine import integrity, ledger, outbox, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.rows import JOURNALLED, Journalled
from nacre_store.journal.replica import Replica, change_of, columns_of, tables_in

Kind = Literal["altered", "missing", "stale", "extra"]
# Runs its argument in a write transaction.
Write = Callable[[Callable[[Connection], None]], object]

_ROWS_PER_COMMIT = 20_000
_ROWS_PER_STEP = 500


class Difference(NamedTuple):
    change: Change  # which would put it right
    kind: Kind


class Differences:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._db = replica.scratch.db
        self.rows_checked = 0

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM differences").fetchone()[0])

    def __iter__(self) -> Iterator[Difference]:
        for *change, kind in self._db.execute("SELECT * FROM differences"):
            yield Difference(change_of(*change), kind)

    def find(self, db: Connection) -> None:
        """Of a catalog that stands at the replica's position, or is to."""
        self.rows_checked = 0
        with integrity.scanning(db):
            for name, values in self._replica.tables():
                self._compare(db, JOURNALLED[name], values)

    def find_failing(self, db: Connection) -> list[tuple[str, rows.Row]]:
        """All that can be done without a replica. It stops at a few hundred."""
        found, self.rows_checked = list[tuple[str, rows.Row]](), 0
        with integrity.scanning(db):
            for name, own in JOURNALLED.items():
                for row in self._rows(db, own):
                    if not own.holds(ledger.of(db).key, row) and len(found) < _ROWS_PER_STEP:
                        found.append((name, row))
        return found

    def mend_by_macs(self, catalog: Catalog, failing: list[tuple[str, rows.Row]]) -> list[Change]:
        """A replica with a gap may be out of date. A failing row's MAC shows which row it was."""

        def mend(db: Connection, seen: rows.Row, true: Change) -> bool:
            own = JOURNALLED[true.table]
            old = own.change(own.values_of(seen))._replace(rest=None)
            return not any(
                restore.apply(db, [it], 0) for it in [old] * (old.key != true.key) + [true]
            )

        by_mac, master = {row.mac: row for _, row in failing}, self._replica.sources.master
        found = [
            (seen, JOURNALLED[name].change(values))
            for name, own in self._replica.tables()
            for values in own
            if (seen := by_mac.get(JOURNALLED[name].mac(master, values)))
        ]
        return [true for seen, true in found if catalog.write_aside_now(mend, seen, true)]

    def take_overlay(self) -> None:
        """For a catalog that stands where the replica's journal starts."""
        self._db.execute("INSERT INTO differences SELECT *, 'stale' FROM overlay")

    def mend(self, write: Write, before: Callable[[Connection], object] = id) -> None:
        """Leaves those that the catalog refuses. `before` is called in each transaction."""
        count = None
        # One change may have to wait for another, such as for a name to be free.
        while count != (count := len(self)) and count:
            steps = self._steps()
            while self._mend_some(write, before, steps):
                pass

    def adopt(self, catalog: Catalog, guard: Callable[[Connection], object] = id) -> list[Change]:
        """Gives a catalog that is on hold the replica's rows and position. Returns those lost."""
        replica = self._replica

        def move_head(db: Connection) -> list[Change]:
            guard(db)
            old, tip = outbox.find_head(db) or Head(), replica.position
            before = max(old.total_bytes, replica.base.index.journal_bytes if replica.base else 0)
            shipped = min((replica.spool.tip(on_nodes=True) or tip).number, tip.number)
            outbox.restart(
                db,
                Head(tip, tip, shipped, outbox.copies_wanted(db), before + replica.replayed_bytes),
            )
            for change in revoked:
                restore.overrule(db, change)
            return self.give_way(db)

        # A revocation may have been made with no node up, and must stand.
        revocable = (it.change for it in self if it.change.table in ("access_keys", "grants"))
        with catalog.transaction(writing=False) as db:
            self._strike(revoked := [it for it in revocable if restore.is_revoked(db, it)])
        self.mend(catalog.write_aside_now, guard)
        lost = catalog.write_aside_now(move_head)
        if replica.gaps or lost:
            soundness.mark_all(catalog)
            # So that an audit finds the gap, and gives the journal a new base.
            catalog.write_aside_now(partial(cluster.set_state, is_damaged=True))
        return lost

    def give_way(self, db: Connection) -> list[Change]:
        """Settles what is left, by new entries. Returns the rows that are lost."""
        for _ in ("for the rows that others depend on", "for those others"):
            for change, _kind in [*self]:
                restore.make_room(db, change)
                if change.table == "buckets" and rows.find(
                    db, JOURNALLED["buckets"].table, id=change.key[0]
                ):
                    restore.overrule(db, change)
                    self._strike([change])
            self.mend(lambda step: step(db))
        left = [change for change, _ in self]
        self._strike(left)
        return [change for change in left if not restore.overrule(db, change) and change.rest]

    def _mend_some(
        self, write: Write, before: Callable[[Connection], object], steps: Iterator[list[Change]]
    ) -> bool:
        done: list[Change] = []
        is_cut_short = False

        def step(db: Connection) -> None:
            nonlocal is_cut_short
            before(db)
            for changes in steps:
                refused = restore.apply(db, changes, self._replica.began_at)
                done.extend(it for it in changes if it not in refused)
                if is_cut_short := len(done) >= _ROWS_PER_COMMIT:
                    return

        self._replica.scratch.require_open()
        write(step)
        self._strike(done)
        return is_cut_short

    def _steps(self) -> Iterator[list[Change]]:
        """Rows are put parents first, and then removed children first."""
        order = [*((it, False) for it in JOURNALLED), *((it, True) for it in reversed(JOURNALLED))]
        query = """
            SELECT name, key_1, key_2, rest FROM differences
            WHERE name = ? AND (key_1, key_2) > (?, ?) AND (rest IS NULL) = ?
            ORDER BY key_1, key_2 LIMIT ?
        """
        for name, is_removal in order:
            after, limit = [float("-inf"), 0], 1 if name == "reports" else _ROWS_PER_STEP
            while found := self._db.execute(query, [name, *after, is_removal, limit]).fetchall():
                after = found[-1][1:3]
                yield [change_of(*row) for row in found]

    def _strike(self, changes: list[Change]) -> None:
        query = "DELETE FROM differences WHERE name = ? AND key_1 = ? AND key_2 = ?"
        self._db.executemany(query, (columns_of(it._replace(rest=None))[:3] for it in changes))

    def _rows(self, db: Connection, own: Journalled) -> Iterator[rows.Row]:
        for batch in dump.in_order(db, own.table):
            self._replica.scratch.require_open()
            self.rows_checked += len(batch)
            yield from batch

    def _compare(self, db: Connection, own: Journalled, true: Iterator[list[Any]]) -> None:
        master, length, due = ledger.of(db).key, own.key_length, next(true, None)
        for row in self._rows(db, own):
            values = own.values_of(row)
            if row.mac != own.mac(master, values):  # then not even its place in the order is sure
                self._note(own.change(values)._replace(rest=None), "altered")
                continue
            while due is not None and values != due and due[:length] < values[:length]:
                self._note(own.change(due), "missing")
                due = next(true, None)
            if due is None or due[:length] != values[:length]:
                self._note(own.change(values)._replace(rest=None), "extra")
                continue
            if due != values:
                self._note(own.change(due), "stale")
            due = next(true, None)
        for values in chain(filter(None, [due]), true):
            self._note(own.change(values), "missing")

    def _note(self, change: Change, kind: Kind) -> None:
        """A row that is noted twice is there, but altered. Its true values stand."""
        self._db.execute(
            "INSERT INTO differences VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE "
            "SET rest = coalesce(rest, excluded.rest), kind = 'altered'",
            [*columns_of(change), kind],
        )


def is_equal(replica: Replica, dumped: dump.Dump) -> bool:
    """Whether a snapshot has just the replica's rows."""

    def digests(tables: Iterator[tuple[str, Iterator[list[Any]]]]) -> dict[str, bytes]:
        found: dict[str, Any] = defaultdict(hashlib.sha256)
        for name, values in tables:
            for row in values:
                replica.scratch.require_open()
                found[name].update(rows.pack(row))
        return {name: it.digest() for name, it in found.items()}

    return digests(replica.tables()) == digests(tables_in(dumped))
