"""The one way to read and write the rows of journalled tables.

A row is handed out only if its MAC holds. Each write gives it a new MAC, and goes into the ledger.
"""

import hmac
import json
import threading
from collections import namedtuple
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from operator import attrgetter
from typing import Any, NoReturn

import msgpack
from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    ColumnElement,
    Connection,
    Double,
    Table,
    bindparam,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite

from nacre_core.crypto.keys import MasterKey
from nacre_store.catalog import schema
from nacre_store.catalog.engine import ledger
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.errors import DamagedRowError

# A tuple with an attribute for each column.
Row = Any


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.packer = msgpack.Packer(unicode_errors="surrogatepass")  # slow to make


_own = _PerThread()


def pack(value: object) -> bytes:
    packed: bytes = _own.packer.pack(value)
    return packed


def unpack(packed: bytes) -> Any:
    return msgpack.unpackb(packed, unicode_errors="surrogatepass")


def _is_same(column: Column[Any], parameter: str) -> ColumnElement[bool]:
    given = bindparam(parameter, type_=column.type)
    return column.is_not_distinct_from(given) if column.nullable else column == given


class Journalled:
    """A table's journalled columns. *Values* are those of `names`, in that order."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.initial = {it.name: it.info["initial"] for it in table.c if "initial" in it.info}
        key = [column.name for column in table.primary_key]
        rest = [it.name for it in table.c if it.name not in (*key, *self.initial, "mac")]
        self.names, self.key_length = [*key, *rest], len(key)
        self.row: Any = namedtuple("Row", [*self.names, "mac"])  # type: ignore[misc]
        self._values_of = attrgetter(*self.names)
        self._flags, self._floats, self._documents = (
            [at for at, name in enumerate(self.names) if isinstance(table.c[name].type, kind)]
            for kind in (Boolean, Double, JSON)
        )
        named = [column == bindparam(f"old_{column.name}") for column in table.primary_key]
        changed: dict[str, Any] = {name: bindparam(name) for name in (*rest, "mac")}
        self.insert = Prepared(table.insert())
        self.update = Prepared(table.update().where(*named).values(changed))
        self.old_names = [f"old_{name}" for name in (*self.names, "mac")]
        same = [_is_same(table.c[it.removeprefix("old_")], it) for it in self.old_names]
        self.replace = Prepared(table.update().where(*same).values(changed))
        self.delete = Prepared(table.delete().where(*named))
        self.upsert = Prepared(
            *(
                it.on_conflict_do_update(
                    index_elements=key, set_={name: it.excluded[name] for name in changed}
                )
                for it in (sqlite.insert(table), postgresql.insert(table))
            )
        )

    def columns(self, *known: str) -> list[ColumnElement[Any]]:
        """To select for a `row`, but for those that the caller knows."""
        return [self.table.c[name] for name in self.row._fields if name not in known]

    def values_of(self, row: Row) -> list[Any]:
        values = list(self._values_of(row))
        for at in self._flags:  # which SQLite gives as numbers
            values[at] = None if values[at] is None else bool(values[at])
        return values

    def values_in(self, given: Mapping[str, Any]) -> list[Any]:
        values: list[Any] = [given.get(name) for name in self.names]
        for at in self._floats:
            values[at] = None if values[at] is None else float(values[at])
        return values

    def mac(self, master: MasterKey, values: Sequence[Any]) -> bytes:
        """Without nulls at the end, so that a new column leaves the old MACs right."""
        covered = [self.table.name, *values]
        while covered[-1] is None:
            covered.pop()
        return master.row_mac(pack(covered))

    def holds(self, master: MasterKey, row: Row) -> bool:
        return isinstance(row.mac, bytes) and hmac.compare_digest(
            row.mac, self.mac(master, self.values_of(row))
        )

    def parameters(self, master: MasterKey, values: Sequence[Any]) -> dict[str, Any]:
        found = dict(zip(self.names, values, strict=True), mac=self.mac(master, values))
        for at in self._documents:
            found[self.names[at]] = json.dumps(values[at])
        return found

    def naming(self, key: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.old_names, key, strict=False))

    def change(self, values: list[Any]) -> Change:
        return Change(self.table.name, values[: self.key_length], values[self.key_length :])


# Parents come before their children.
JOURNALLED = {it.name: Journalled(it) for it in schema.metadata.sorted_tables if "mac" in it.c}


def refuse(db: Connection, table: Table) -> NoReturn:
    ledger.of(db).met_damage = True
    raise DamagedRowError(table.name)


def holds(db: Connection, table: Table, row: Row) -> bool:
    return JOURNALLED[table.name].holds(ledger.of(db).key, row)


def checked(db: Connection, table: Table, row: Row) -> Row:
    return row if holds(db, table, row) else refuse(db, table)


def sound(db: Connection, table: Table, found: Iterable[Row]) -> list[Row]:
    """Leaves out those that fail, for work that must go on so that they can be mended."""
    rows = list(found)
    kept = [row for row in rows if holds(db, table, row)]
    ledger.of(db).met_damage |= len(kept) < len(rows)
    return kept


def matching(db: Connection, table: Table, **wanted: Any) -> list[Row]:
    """In order of key."""
    own, master = JOURNALLED[table.name], ledger.of(db).key
    found = _by(table.name, *wanted).rows(db, **wanted)
    for row in found:
        # A damaged index could lead to a row that is true, but another.
        if not own.holds(master, row) or {it: getattr(row, it) for it in wanted} != wanted:
            refuse(db, table)
    return found


def find(db: Connection, table: Table, **wanted: Any) -> Row | None:
    return next(iter(matching(db, table, **wanted)), None)


def get(db: Connection, table: Table, **wanted: Any) -> Row:
    """For a row that must exist."""
    return find(db, table, **wanted) or refuse(db, table)


def where(
    db: Connection, table: Table, *conditions: ColumnElement[bool], limit: int | None = None
) -> list[Row]:
    found = db.execute(select(table).where(*conditions).limit(limit))
    return [checked(db, table, row) for row in found]


def add(db: Connection, table: Table, **given: Any) -> None:
    add_all(db, table, [given])


def add_all(db: Connection, table: Table, added: Sequence[dict[str, Any]]) -> None:
    own, book = JOURNALLED[table.name], ledger.of(db)
    valued = [(given, own.values_in(given)) for given in added]
    own.insert.run_for_each(
        db, (own.initial | given | own.parameters(book.key, values) for given, values in valued)
    )
    book.changes += (own.change(values) for _, values in valued)


def change(db: Connection, table: Table, old: Row, **changed: Any) -> None:
    """`old` has been checked. Neither its key nor a working column can be changed so."""
    own, book = JOURNALLED[table.name], ledger.of(db)
    before = own.values_of(old)
    values = own.values_in(dict(zip(own.names, before, strict=True)) | changed)
    if not changed.keys() <= set(own.names[own.key_length :]):
        raise KeyError(f"{table.name} cannot have {sorted(changed)} changed")
    if values != before or old.mac is None:
        named = own.naming(values[: own.key_length])
        own.update.run(db, **named, **own.parameters(book.key, values))
        book.changes.append(own.change(values))


def replace(db: Connection, table: Table, old: list[Any], new: list[Any]) -> bool:
    """In one statement, and only if the row is there with the values `old` and their MAC."""
    own, book = JOURNALLED[table.name], ledger.of(db)
    seen = dict(zip(own.old_names, (*old, own.mac(book.key, old)), strict=True))
    if done := bool(own.replace.run(db, **seen, **own.parameters(book.key, new))):
        book.changes.append(own.change(new))
    return done


def remove(db: Connection, table: Table, gone: Iterable[Row]) -> None:
    """They have been checked."""
    own = JOURNALLED[table.name]
    if keys := [own.values_of(row)[: own.key_length] for row in gone]:
        own.delete.run_for_each(db, map(own.naming, keys))
        ledger.of(db).changes += (Change(table.name, key, None) for key in keys)


def save(db: Connection, table: Table, values: Mapping[str, Any]) -> None:
    """Writes a row of any table, which may exist or not. `values` include the primary key."""
    key = {column.name: values[column.name] for column in table.primary_key}
    named = [table.c[name] == value for name, value in key.items()]
    if (own := JOURNALLED.get(table.name)) is None:
        if not db.execute(table.update().where(*named), values).rowcount:
            db.execute(table.insert(), values)
    elif old := find(db, table, **key):
        change(
            db, table, old, **{it: values[it] for it in values.keys() - key - own.initial.keys()}
        )
        if working := {name: values[name] for name in values.keys() & own.initial}:
            db.execute(table.update().where(*named), working)
    else:
        add(db, table, **values)


@cache
def _by(table_name: str, *names: str) -> Prepared:
    table = JOURNALLED[table_name].table
    query = select(table).where(*(table.c[name] == bindparam(name) for name in names))
    return Prepared(query.order_by(*table.primary_key))
