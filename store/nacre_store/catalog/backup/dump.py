"""All of a catalog's rows as a stream, which either engine and any later release can load."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import msgpack
from sqlalchemy import Connection, LargeBinary, MetaData, Table, select, text

from nacre_core.wire.errors import IntegrityError, SetupError
from nacre_store.catalog import holds, migrations, schema
from nacre_store.catalog.engine import integrity, ledger, rows

_VERSION = 2
_ROWS_PER_BATCH = 500
_ROWS_PER_COMMIT = 200_000
_FIRST = schema.cluster, schema.nodes
TABLES = [*_FIRST, *(it for it in schema.metadata.sorted_tables if it not in _FIRST)]


class Batch(NamedTuple):
    table: str
    columns: list[str]
    rows: list[list[Any]]


class Dump(NamedTuple):
    version: int
    revision: str
    batches: Iterator[Batch]


def in_order(db: Connection, table: Table) -> Iterator[list[rows.Row]]:
    """By key, a batch at a time. Call it within `integrity.scanning`."""
    # A report may be megabytes long.
    step = 1 if "document" in table.c or table is schema.outbox else _ROWS_PER_BATCH
    query = select(table).order_by(*table.primary_key).execution_options(yield_per=step)
    with db.execute(query) as result:
        yield from map(list, result.partitions())


def write(db: Connection, *, is_snapshot: bool) -> Iterator[bytes]:
    """A snapshot has no outbox, and leaves out the rows that fail."""
    yield rows.pack({"version": _VERSION, "revision": migrations.REVISIONS[-1]})
    with integrity.scanning(db):
        for table in (it for it in TABLES if not (is_snapshot and it is schema.outbox)):
            yield rows.pack({"table": table.name, "columns": table.c.keys()})
            for batch in in_order(db, table):
                is_checked = is_snapshot and table.name in rows.JOURNALLED
                yield rows.pack(
                    [*map(tuple, rows.sound(db, table, batch) if is_checked else batch)]
                )
    yield rows.pack({"end": True})


def read(chunks: Iterable[bytes]) -> Dump:
    first = next(rest := iter(chunks))
    items = (_json_lines if first.startswith(b"{") else _unpacked)(chain([first], rest))
    opening = next(items)
    if opening["version"] > _VERSION or opening["revision"] not in migrations.REVISIONS:
        raise SetupError("The snapshot is from a newer Nacre. Upgrade to use it.")

    def batches() -> Iterator[Batch]:
        item, heading = None, dict[str, Any]()
        for item in items:
            if isinstance(item, dict):
                heading = item
            elif item:
                yield Batch(heading["table"], heading["columns"], item)
        if item != {"end": True}:
            raise IntegrityError("The catalog's rows end too soon, so they were not used.")

    return Dump(opening["version"], opening["revision"], batches())


def load(
    begin: Callable[[], contextlib.AbstractContextManager[Connection]],
    name: str,
    dump: Dump,
    *,
    hold: bool = False,
) -> dict[str, int]:
    """Into an empty database, which ends at this release's revision.

    Returns how many rows of each table did not fit. With `hold`, it is marked as being recovered,
    and takes many transactions, since one would slow down as it grew.
    """
    tables, refused, is_held, count = MetaData(), dict[str, int](), False, 0
    with contextlib.ExitStack() as stack:
        db = stack.enter_context(begin())
        migrations.take_turn(db)
        require_empty(db, name)
        migrations.upgrade(db, dump.revision)
        tables.reflect(db)
        for batch in dump.batches:
            table = tables.tables[batch.table]
            values = [_row(table, batch.columns, it, dump.version) for it in batch.rows]
            if hold and table.name == schema.cluster.name:
                values, is_held = [it | {"hold": holds.RECOVERING} for it in values], True
            if left := _insert(db, table, values):
                refused[table.name] = refused.get(table.name, 0) + left
            if (count := count + len(values)) >= _ROWS_PER_COMMIT and is_held:
                stack.close()
                db, count = stack.enter_context(begin()), 0
                migrations.allow_pauses(db)
        migrations.upgrade(db, migrations.REVISIONS[-1])
        if db.dialect.name == "postgresql":
            db.execute(text(f"ANALYZE {', '.join(schema.metadata.tables)}"))
    return refused


def require_empty(db: Connection, name: str) -> None:
    if migrations.revision_of(db) is not None:
        raise SetupError(
            f"{name} holds a catalog already, which is never overwritten. Move it away, or name "
            "an empty database."
        )


def _insert(db: Connection, table: Table, values: list[dict[str, Any]]) -> int:
    if not isinstance(
        ledger.whole_or_not(db, lambda db: db.execute(table.insert(), values)), Exception
    ):
        return 0
    return 1 if len(values) == 1 else sum(_insert(db, table, [it]) for it in values)


def _unpacked(chunks: Iterable[bytes]) -> Iterator[Any]:
    unpacker = msgpack.Unpacker(unicode_errors="surrogatepass", max_buffer_size=0)
    for chunk in chunks:
        unpacker.feed(chunk)
        yield from unpacker


def _json_lines(chunks: Iterable[bytes]) -> Iterator[Any]:
    """Version 1."""
    begun = b""
    for chunk in chunks:
        *whole, begun = (begun + chunk).split(b"\n")
        yield from map(json.loads, whole)


def _row(table: Table, columns: list[str], values: list[Any], version: int) -> dict[str, Any]:
    row = dict(zip(columns, values, strict=True))
    for name in columns if version == 1 else ():
        if isinstance(row[name], str) and isinstance(table.c[name].type, LargeBinary):
            with contextlib.suppress(ValueError):  # it had rotted, and will not fit
                row[name] = bytes.fromhex(row[name])
    return row
