"""Statements that run for every request: compiled once, and then handed straight to the driver.

SQLAlchemy's own way of running a statement costs ten times what SQLite takes to look up a row.
Python's driver for SQLite gives up the GIL for each named parameter, and for each column of each
row. So parameters go by position, and a statement that runs often selects few columns.
"""

import json
from collections import namedtuple
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import JSON, Connection, Delete, Dialect, Insert, Select, Update

_Statement = Select[Any] | Insert | Update | Delete


def load_json(text: Any) -> Any:
    """What has rotted comes as it is, and then fails its row's MAC."""
    try:
        return json.loads(text)
    except (TypeError, ValueError):
        return repr(text).encode()


class _Compiled(NamedTuple):
    text: str
    constants: dict[str, Any]
    order: list[str] | None  # of its parameters, if they go by position

    def bound(self, values: Mapping[str, Any]) -> Any:
        given = {**self.constants, **values} if self.constants else values
        return given if self.order is None else [given[name] for name in self.order]


class Prepared:
    """Its parameters are plain values: JSON goes in as text. An insert takes every column."""

    def __init__(self, statement: _Statement, on_postgresql: _Statement | None = None) -> None:
        self._statements = {
            "sqlite": statement,
            "postgresql": statement if on_postgresql is None else on_postgresql,
        }
        self._compiled: dict[str, _Compiled] = {}
        columns = statement.exported_columns
        self._row: Any = namedtuple("Row", [it.name for it in columns], rename=True)  # type: ignore[misc]
        self._documents = [at for at, it in enumerate(columns) if isinstance(it.type, JSON)]

    def rows(self, db: Connection, **values: Any) -> list[Any]:
        found = self._execute(db, values).fetchall()
        if self._documents and db.dialect.name == "sqlite":
            found = map(self._with_documents, found)
        return list(map(self._row._make, found))

    def first(self, db: Connection, **values: Any) -> Any:
        """None if there is no row."""
        return next(iter(self.rows(db, **values)), None)

    def run(self, db: Connection, **values: Any) -> int:
        """How many rows it has changed."""
        return int(self._execute(db, values).rowcount)

    def run_for_each(self, db: Connection, rows: Iterable[Mapping[str, Any]]) -> None:
        compiled = self._for(db.dialect)
        if len(bound := list(map(compiled.bound, rows))) == 1:
            self._cursor(db).execute(compiled.text, *bound)
        else:
            self._cursor(db).executemany(compiled.text, bound)

    def _execute(self, db: Connection, values: dict[str, Any]) -> Any:
        compiled, cursor = self._for(db.dialect), self._cursor(db)
        cursor.execute(compiled.text, compiled.bound(values))
        return cursor

    def _cursor(self, db: Connection) -> Any:
        """PostgreSQL's driver works out the types anew for each cursor, so that one is kept."""
        if db.dialect.name == "sqlite":
            return db.connection.cursor()
        if self not in (kept := db.info):
            kept[self] = db.connection.cursor()
        return kept[self]

    def _for(self, dialect: Dialect) -> _Compiled:
        if dialect.name not in self._compiled:
            compiled = self._statements[dialect.name].compile(dialect=dialect)
            given = {name: it.value for it, name in compiled.bind_names.items() if not it.required}
            self._compiled[dialect.name] = _Compiled(str(compiled), given, compiled.positiontup)
        return self._compiled[dialect.name]

    def _with_documents(self, row: tuple[Any, ...]) -> list[Any]:
        values = list(row)
        for at in self._documents:
            values[at] = load_json(values[at])
        return values
