"""Connecting to SQLite or PostgreSQL, set up so that a commit is durable."""

import contextlib
import os
import shutil
import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Engine, create_engine, event, exc, make_url

from nacre_core.buffers import MIB
from nacre_core.wire.errors import SetupError
from nacre_store.catalog.migrations import LOSS_ADVICE

_LOCK_WAIT_S = 30
_BALLAST_BYTES = 8 * MIB
# A process that hangs inside a write must not hold the others up for longer.
_PAUSE_S_MAX = 10
_CONNECTING = {
    "connect_timeout": 10,
    "tcp_user_timeout": 20_000,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
}


def url_of(location: str) -> URL:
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


class Ballast:
    """Room beside an SQLite file, given up when its disk is full so that deletes can go on."""

    def __init__(self, url: URL) -> None:
        self._path = Path(f"{url.database}-room")

    def fill(self) -> None:
        with contextlib.suppress(OSError):
            roomy = shutil.disk_usage(self._path.parent).free > 4 * _BALLAST_BYTES
            if roomy and not self._path.exists():
                self._path.touch(mode=0o600)
                self._path.write_bytes(os.urandom(_BALLAST_BYTES))

    def drop(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()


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
        paramstyle="named",
        hide_parameters=True,
        connect_args={"isolation_level": None, "timeout": _LOCK_WAIT_S},
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        for setting in ("journal_mode=WAL", "synchronous=FULL", "fullfsync=ON", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {setting}")

    return engine


def _postgresql(url: URL, pool_size: int) -> Engine:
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
    def configure(connection: Any, _record: object) -> None:
        connection.execute(
            "SELECT set_config('synchronous_commit', 'on', false) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.execute(f"SET lock_timeout = '{_LOCK_WAIT_S}s'")
        connection.execute(f"SET idle_in_transaction_session_timeout = '{_PAUSE_S_MAX}s'")
        connection.execute("SET jit = off")
        connection.commit()

    return engine
