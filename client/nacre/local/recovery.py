"""`nacre recover`, which for a cluster's directory first starts the nodes that it finds there."""

import asyncio
import contextlib
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from sqlalchemy import exc

from nacre.local.directory import LOCAL_ZONE, Layout
from nacre.local.processes import NODE_MODULES, Children, preload
from nacre_auditor.catalog.recovery import Recovered, recover
from nacre_core.crypto import key_file
from nacre_core.runtime.process.startup import listen
from nacre_core.wire.errors import SetupError, UnavailableError
from nacre_node import identity
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.engine.database import Catalog
from nacre_store.cluster.context import identify


def run(
    layout: Layout, key_path: Path, urls: Sequence[str], *, starts_own: bool, forwarded: bool
) -> Recovered:
    with contextlib.ExitStack() as stack:
        own = stack.enter_context(_own_nodes(layout, needed=not urls)) if starts_own else []
        master = key_file.load(key_path)  # only now, with the nodes started
        notes = (
            []
            if "://" in layout.location
            else _set_aside_if_destroyed(Path(layout.location), key_path)
        )
        borrowed = dict.fromkeys(own, LOCAL_ZONE)
        # Named ones first: a directory here may be only the empty original of one of them.
        done = asyncio.run(
            recover(layout.location, master, [*urls, *own], borrowed, forwarded=forwarded)
        )
    return done.model_copy(update={"notes": [*notes, *done.notes]})


@contextlib.contextmanager
def _own_nodes(layout: Layout, *, needed: bool) -> Iterator[list[str]]:
    directories = sorted(path.parent for path in layout.nodes.glob(f"*/{identity.FILE_NAME}"))
    if needed and not directories:
        raise SetupError(f"{layout.nodes} holds no node. Mount their disks, or give --node URL.")
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, layout.lock())
        preload(*NODE_MODULES)
        children = stack.enter_context(contextlib.closing(Children(None)))
        for directory in directories:
            arguments = ["node", "--data", str(directory), "--manual", "--no-tls"]
            children.start(directory.name, arguments, listen("127.0.0.1", 0))
        yield [child.url for child in children.all.values() if child.comes_up()]


def _set_aside_if_destroyed(path: Path, key_path: Path) -> list[str]:
    """Returns a note, if it did."""
    if path.is_file() and _is_beyond_use(path, key_path):
        mark = f".damaged-{time.time():.0f}"
        for side in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{path}{side}").rename(f"{path}{mark}{side}")
        return [f"The damaged catalog is kept as {path}{mark}."]
    return []


def _is_beyond_use(path: Path, key_path: Path) -> bool:
    """Whether services refuse it, and name `nacre recover` as the way out."""
    try:
        with contextlib.closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
        ) as db:
            db.text_factory = bytes
            if db.execute("PRAGMA integrity_check(1)").fetchall() != [(b"ok",)]:
                return True
    except sqlite3.Error as error:
        return error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    except UnicodeDecodeError:  # in a message that quotes a rotten schema
        return True
    try:
        with contextlib.closing(Catalog(str(path))) as catalog:
            identify(catalog, key_path)
            return catalog.read_now(cluster.state).hold not in (None, holds.TWO_HISTORIES)
    except SetupError as error:
        return "`nacre recover`" in error.detail and path.stat().st_size > 0
    except (UnavailableError, exc.DatabaseError, sqlite3.DatabaseError):  # its schema has rotted
        return True
