"""Connecting to SQLite or PostgreSQL, set up so that a commit is durable."""

import contextlib
import logging
import os
import re
import sqlite3
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from weakref import WeakSet

from sqlalchemy import URL, Connection, Dialect, Engine, create_engine, event, exc, make_url

from nacre_core.buffers import MIB
from nacre_core.wire.errors import SetupError
from nacre_store.catalog.engine.prepared import load_json
from nacre_store.catalog.migrations import LOSS_ADVICE

_LOCK_WAIT_S = 30
_EAGER_MS, _EAGER_TRIES = 1, 200
# What SQLite says when the text that defines a table has changed, and still parses.
_ROTTED_SCHEMA = re.compile(
    "no such (table|column|collation)|table .* has no column|foreign key mismatch|"
    "ON CONFLICT clause does not match|unsupported file format"
)
_WAL_BYTES = 4 * MIB
_SETTINGS = (
    "journal_mode=WAL",
    "synchronous=FULL",
    "fullfsync=ON",
    "foreign_keys=ON",
    "cell_size_check=ON",
    "wal_autocheckpoint=0",  # see `checkpoint_if_due`
    f"journal_size_limit={_WAL_BYTES}",
)
_HOSTS = re.compile(r"([^:]+://(?:[^/]*@)?)([^/?@]*,[^/?@]*)(/[^?]*)?(?:\?(.*))?")
# A process that hangs inside a write must not hold the others up for longer.
_PAUSE_S_MAX = 10
# The server's own limit covers a session between statements, but not one that has sent half of a
# batch, or has stopped reading a reply.
_HUNG = f"""
    SELECT pid FROM pg_stat_activity AS session
    WHERE datname = current_database() AND usename = session_user
    AND state = 'active' AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - interval '{_PAUSE_S_MAX} s'
    AND has_function_privilege('pg_terminate_backend'::regproc, 'EXECUTE')
    AND EXISTS (
        SELECT FROM pg_locks WHERE pid = session.pid
        AND relation = 'cluster'::regclass AND mode = 'RowExclusiveLock'
    )
"""  # noqa: S608
_CONNECTING = {
    "connect_timeout": 10,
    "tcp_user_timeout": 20_000,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "target_session_attrs": "read-write",  # of several hosts, the primary
}


class _Connection(sqlite3.Connection):
    """Closes its cursors as a transaction ends.

    One that is half read, as in an exception's traceback, would keep its old snapshot for every
    later transaction on this connection.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cursors = WeakSet[sqlite3.Cursor]()

    def cursor(self, *arguments: Any) -> Any:
        self._cursors.add(made := super().cursor(*arguments))
        return made

    def commit(self) -> None:
        self._close_cursors()
        super().commit()

    def rollback(self) -> None:
        self._close_cursors()
        super().rollback()

    def _close_cursors(self) -> None:
        while self._cursors:
            with contextlib.suppress(KeyError):  # it has just been freed
                self._cursors.pop().close()


def url_of(location: str) -> URL:
    if "://" not in location:
        return URL.create("sqlite", database=location)
    try:
        url = make_url(_with_hosts_in_query(location))
    except (exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
        # The text is left out, since it may hold a password.
        raise SetupError("Give the catalog as a file's path, or as a postgresql:// URL.")
    return url.set(drivername="postgresql+psycopg")


def _with_hosts_in_query(location: str) -> str:
    """PostgreSQL's own form for several hosts, HOST:PORT,HOST:PORT, as SQLAlchemy wants it."""
    if not (match := _HOSTS.fullmatch(location)):
        return location
    start, hosts, database, query = match.groups("")
    places = [urlsplit(f"//{host}") for host in hosts.split(",")]
    names = ",".join(unquote(place.hostname or "") for place in places)
    ports = ",".join(str(place.port or 5432) for place in places)
    return f"{start}{database or '/'}?host={names}&port={ports}&{query}"


def name_of(url: URL) -> str:
    """Without any password."""
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    shown = url.set(drivername="postgresql").difference_update_query(["password", "sslpassword"])
    return shown.render_as_string()


def connect(url: URL, pool_size: int, *, create: bool) -> Engine:
    if url.get_backend_name() == "sqlite":
        return _sqlite(url, pool_size, create)
    return _postgresql(url, pool_size)


def is_engine_s(dialect: Dialect, error: Exception) -> bool:
    """Whether the database has failed. No retry mends a mistake of our own."""
    cause, driver = getattr(error, "orig", error), dialect.loaded_dbapi
    is_denied = getattr(cause, "sqlstate", None) == "42501"
    is_ours = isinstance(cause, driver.IntegrityError | driver.ProgrammingError | driver.DataError)
    return isinstance(cause, driver.Error) and (is_denied or not is_ours)


def code_of(error: BaseException | None) -> int:
    """SQLite's primary code for an error, or 0."""
    return int(getattr(getattr(error, "orig", error), "sqlite_errorcode", 0)) & 0xFF


def is_corruption(error: Exception) -> bool:
    cause, code = getattr(error, "orig", error), code_of(error)
    return (
        code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        or (code == sqlite3.SQLITE_ERROR and bool(_ROTTED_SCHEMA.match(str(cause))))
        or getattr(cause, "sqlstate", None) in ("XX001", "XX002")
    )


def begin(db: Connection, *, writing: bool) -> None:
    """For SQLite, whose own wait for the lock sleeps ever longer, even while that is free."""
    run = db.connection.cursor().execute
    if not writing:
        run("BEGIN")
        return
    run(f"PRAGMA busy_timeout={_EAGER_MS}")
    try:
        for _ in range(_EAGER_TRIES):
            try:
                run("BEGIN IMMEDIATE")
                return
            except sqlite3.OperationalError as error:
                if code_of(error) != sqlite3.SQLITE_BUSY:
                    raise
    finally:
        run(f"PRAGMA busy_timeout={_LOCK_WAIT_S * 1000}")
    run("BEGIN IMMEDIATE")


def end_hung_writers(db: Connection) -> None:
    """For PostgreSQL, which then undoes their transactions."""
    (cursor := db.connection.cursor()).execute(_HUNG)
    for session in cursor.fetchall():
        cursor.execute("SELECT pg_terminate_backend(%s)", session)


def checkpoint_if_due(engine: Engine) -> None:
    """Copies SQLite's WAL into its file, while a second connection holds the write lock.

    Before 3.51.3, a checkpoint that begins just as another connection resets the WAL can later skip
    pages (sqlite.org/wal.html#walresetbug). Only a writer resets it, so none may run meanwhile.
    """
    with contextlib.suppress(OSError, sqlite3.Error, exc.SQLAlchemyError):  # then the next may do
        if Path(f"{engine.url.database}-wal").stat().st_size > _WAL_BYTES:
            with engine.connect() as writer, writer.begin(), engine.connect() as other:
                writer.connection.cursor().execute("BEGIN IMMEDIATE")
                other.connection.cursor().execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


def _sqlite(url: URL, pool_size: int, create: bool) -> Engine:
    if sqlite3.sqlite_version_info < (3, 35):
        raise SetupError(f"SQLite {sqlite3.sqlite_version} is too old. Use 3.35 or later.")
    path = Path(str(url.database))
    if create:
        # Private from the start: SQLite gives its side files the same mode.
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    elif not path.is_file():
        raise SetupError(f"The catalog {path} is missing. {LOSS_ADVICE}")
    engine = create_engine(
        url,
        pool_size=pool_size,
        json_deserializer=load_json,
        hide_parameters=True,
        connect_args={"isolation_level": None, "timeout": _LOCK_WAIT_S, "factory": _Connection},
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        try:
            for setting in _SETTINGS:
                connection.execute(f"PRAGMA {setting}")
        except UnicodeDecodeError:  # SQLite's own message quotes the rotted schema
            error = sqlite3.DatabaseError("malformed database schema")
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error from None

    return engine


def _postgresql(url: URL, pool_size: int) -> Engine:
    # It would print a traceback for a cursor whose server has gone, which we report ourselves.
    logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)
    try:
        engine = create_engine(
            url,
            pool_size=pool_size,
            pool_pre_ping=True,
            hide_parameters=True,
            isolation_level="READ COMMITTED",
            connect_args={name: it for name, it in _CONNECTING.items() if name not in url.query},
        )
    except ImportError:
        raise SetupError(
            "A PostgreSQL catalog needs its driver. Install Nacre with `[postgresql]`."
        ) from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, record: Any) -> None:
        record.info["server"] = connection.execute("SELECT pg_postmaster_start_time()").fetchone()
        connection.execute(
            "SELECT set_config('synchronous_commit', 'on', false) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.execute(f"SET lock_timeout = '{_LOCK_WAIT_S}s'")
        connection.execute(f"SET idle_in_transaction_session_timeout = '{_PAUSE_S_MAX}s'")
        connection.execute("SET jit = off")
        connection.commit()

    return engine
