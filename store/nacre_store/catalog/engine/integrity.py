"""The database's own check of its files."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import Connection, text

from nacre_store.catalog import migrations

_STEPS_BETWEEN_CALLS = 1_000_000
_HAS_AMCHECK = (
    "SELECT 1 FROM pg_proc WHERE proname = 'verify_heapam' "
    "AND has_function_privilege(oid, 'execute')"
)
_OWN = (
    "FROM pg_class c WHERE relnamespace = current_schema()::regnamespace AND relpersistence = 'p'"
)
_AMCHECK = (
    f"SELECT (verify_heapam(c.oid)).msg {_OWN} AND relkind = 'r' LIMIT 1",
    f"SELECT bt_index_check(c.oid, true) {_OWN} AND relkind = 'i'",
)


def fault(db: Connection, is_called_off: Callable[[], bool] = bool) -> str | None:
    """The first that it finds. PostgreSQL has a check only with the extension `amcheck`."""
    if db.dialect.name == "sqlite":
        driver: Any = db.connection.driver_connection
        driver.set_progress_handler(is_called_off, _STEPS_BETWEEN_CALLS)
        try:
            found = str(db.scalar(text("PRAGMA integrity_check(1)")))
        finally:
            driver.set_progress_handler(None, 0)
        return None if found == "ok" else found.splitlines()[-1]
    if not db.scalar(text(_HAS_AMCHECK)):
        return None
    return next((it for query in _AMCHECK for it in db.scalars(text(query)).all() if it), None)


@contextlib.contextmanager
def scanning(db: Connection) -> Iterator[None]:
    """For reading whole tables, which takes long and must get past any rotten value."""
    migrations.allow_pauses(db)
    if db.dialect.name != "sqlite":
        yield
        return
    driver: Any = db.connection.driver_connection
    driver.text_factory = lambda raw: raw.decode(errors="replace")
    try:
        yield
    finally:
        driver.text_factory = str
