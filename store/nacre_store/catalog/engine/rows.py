"""The one way to write a row that may or may not exist."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Table


def save(db: Connection, table: Table, values: Mapping[str, Any]) -> None:
    """`values` include the primary key. Writes take turns, so no other can come in between."""
    named = [column == values[column.name] for column in table.primary_key]
    if not db.execute(table.update().where(*named), values).rowcount:
        db.execute(table.insert(), values)
