"""All of a catalog's rows as lines of JSON, which either engine and any later release can load."""

import json
from collections.abc import Iterable, Iterator

from sqlalchemy import Connection, LargeBinary, MetaData, Table, select, text

from nacre_core.wire.errors import IntegrityError, SetupError
from nacre_store.catalog import migrations, schema

_VERSION = 1
_ROWS_PER_LINE = 500


def lines(db: Connection) -> Iterator[bytes]:
    migrations.allow_pauses(db)
    yield _line({"version": _VERSION, "revision": migrations.REVISIONS[-1]})
    for table in schema.metadata.sorted_tables:
        yield _line({"table": table.name, "columns": table.c.keys()})
        # A report may be megabytes long.
        step = 1 if table is schema.reports else _ROWS_PER_LINE
        for rows in db.execute(select(table).execution_options(yield_per=step)).partitions():
            yield _line([tuple(row) for row in rows])
    yield _line({"end": True})


def load(db: Connection, name: str, dumped: Iterable[bytes]) -> None:
    """Into an empty database. It ends at this release's revision."""
    migrations.take_turn(db)
    require_empty(db, name)
    entries = map(json.loads, dumped)
    opening = next(entries)
    if opening["version"] != _VERSION or opening["revision"] not in migrations.REVISIONS:
        raise SetupError("The snapshot is from a newer Nacre. Upgrade to use it.")
    migrations.upgrade(db, opening["revision"])
    (tables := MetaData()).reflect(db)
    entry, table, columns = None, schema.cluster, list[str]()
    for entry in entries:
        if isinstance(entry, list):
            db.execute(table.insert(), [_row(table, columns, values) for values in entry])
        elif "table" in entry:
            table, columns = tables.tables[entry["table"]], entry["columns"]
    if entry != {"end": True}:
        raise IntegrityError("The catalog's rows end too soon, so none was kept.")
    migrations.upgrade(db, migrations.REVISIONS[-1])
    if db.dialect.name == "postgresql":
        db.execute(text(f"ANALYZE {', '.join(schema.metadata.tables)}"))


def require_empty(db: Connection, name: str) -> None:
    if migrations.revision_of(db) is not None:
        raise SetupError(
            f"{name} holds a catalog already, which is never overwritten. Move it away, or name "
            "an empty database."
        )


def _line(value: object) -> bytes:
    return json.dumps(value, default=bytes.hex, separators=(",", ":")).encode() + b"\n"


def _row(table: Table, columns: list[str], values: list[object]) -> dict[str, object]:
    return {
        name: bytes.fromhex(value)
        if isinstance(value, str) and isinstance(table.c[name].type, LargeBinary)
        else value
        for name, value in zip(columns, values, strict=True)
    }
