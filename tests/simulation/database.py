"""The catalog's server: one SQLite file for all, with locks like PostgreSQL's beside it.

The seams are the functions that connect to it.
"""

import contextlib
import sqlite3
from pathlib import Path

from sqlalchemy import event

from nacre_store.catalog.engine import claims, drivers

# For so long, the server bears a session that hangs.
PAUSE_S_MAX = 10


class Database:
    def __init__(self, path, loop, rng, count):
        """`count` is told of each fault as it strikes."""
        self.path = path
        self._loop, self._rng, self._count = loop, rng, count
        self.failing_links = {}  # by process: the share of its commits that fail
        self._engine = None
        self.locks = {}  # their holders, by key
        connect, plain = drivers.connect, sqlite3.connect

        def connect_shared(url, pool_size, *, create):
            if Path(url.database) != path:
                return connect(url, pool_size, create=create)
            if self._engine is None:  # one for all, so that each statement is compiled once
                self._engine = self._watched(connect(url, 50, create=create))
            return self._engine

        def connect_owned(name, **options):
            made = plain(name, **options)
            made.execute("PRAGMA synchronous=OFF")
            if "witness" in str(name):
                loop.process.closers[made] = made.close
            return made

        drivers.connect, sqlite3.connect = connect_shared, connect_owned
        drivers._SETTINGS = [it for it in drivers._SETTINGS if "sync" not in it]
        claims.locks_of = lambda _engine: _Locks(self.locks, loop.process)

    def run(self, statement, *values):
        with self._opened() as db, db:
            return db.execute(statement, values).fetchall()

    def back_up(self):
        with self._opened() as db:
            db.backup(copy := sqlite3.connect(":memory:"))
        return copy

    def roll_back(self, copy):
        with self._opened() as db:
            copy.backup(db)

    def lose(self):
        """No process may have it open."""
        self._engine.dispose()
        for side in ("", "-wal", "-shm"):
            Path(f"{self.path}{side}").unlink(missing_ok=True)
        self.path.touch()

    def end_sessions_of(self, process):
        for key in [key for key, holder in self.locks.items() if holder.process is process]:
            del self.locks[key]

    def _opened(self):
        return contextlib.closing(sqlite3.connect(self.path))

    def _watched(self, engine):
        @event.listens_for(engine, "checkout")
        def note(_connection, record, _proxy):
            self._loop.process.closers[record] = record.invalidate
            record.process = self._loop.process

        @event.listens_for(engine, "checkin")
        def forget(_connection, record):
            record.process.closers.pop(record, None)

        engine.dialect.do_commit = self._commit
        return engine

    def _commit(self, connection):
        """The caller cannot tell whether one that fails has gone through."""
        share = self.failing_links.get(self._loop.process.name)
        if not (share and self._rng.random() < share):
            connection.commit()
            return
        if self._rng.random() < 0.5:
            connection.rollback()
            self._count("database: commit lost")
        else:
            connection.commit()
            self._count("database: commit unanswered")
        raise sqlite3.OperationalError("the server closed the connection")


class _Locks:
    def __init__(self, holders, process):
        self._holders = holders
        self.process = process
        self.held = set()

    def take(self, keys):
        self.held = {it for it in self.held if self._take(it)}
        self.held.update(got := [it for it in keys if self._take(it)])
        return got

    def release(self, keys):
        self.held.difference_update(keys)
        for key in keys:
            if self._holders.get(key) is self:
                del self._holders[key]

    def taken(self, keys):
        return [it for it in keys if it in self._holders and not self._holders[it].process.is_dead]

    def close(self):
        self.release([*self.held])

    def _take(self, key):
        if not self.taken([key]):
            self._holders[key] = self
        return self._holders[key] is self
