"""Broken rows that cannot be mended. They are taken out of use, and kept for the operator."""

import json
from typing import Any

from sqlalchemy import Connection, Table, func, select

from nacre_core.wire.errors import SetupError
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import quarantine

# Without one of these, far more would be out of reach than the row itself.
_VITAL = schema.cluster, schema.nodes, schema.buckets, schema.monitor


def add(db: Connection, table: Table, row: rows.Row) -> None:
    """The rows that depend on it go too."""
    document = json.dumps(row._asdict(), default=bytes.hex)
    if table in _VITAL:
        raise SetupError(
            f"A row in the catalog's table of {table.name} is broken, and no true copy of it is at "
            "hand. Rebuild the catalog with `nacre recover`, or restore a backup."
        )
    for child in schema.metadata.sorted_tables:
        for link in (it for it in child.foreign_keys if it.references(table)):
            named = link.parent == getattr(row, link.column.name)
            if child.name not in rows.JOURNALLED:
                db.execute(child.delete().where(named))
            for each in db.execute(select(child).where(named)).all():
                add(db, child, each)
    rows.remove(db, table, [row])
    number = 1 + (db.scalar(select(func.max(quarantine.c.number))) or 0)
    db.execute(quarantine.insert(), {"number": number, "source": table.name, "document": document})


def unreported(db: Connection, limit: int) -> list[Any]:
    query = select(quarantine).where(~quarantine.c.is_reported).order_by(quarantine.c.number)
    return list(db.execute(query.limit(limit)))


def set_reported(db: Connection) -> None:
    db.execute(quarantine.update().where(~quarantine.c.is_reported).values(is_reported=True))
