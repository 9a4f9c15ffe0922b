"""Each node's history, from which its standing follows."""

from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import histories


class History(NamedTuple):
    fault_count: int = 0  # fragments, ever
    score: float = 0.0  # as it stood at `fault_at`
    fault_at: float | None = None
    away_since: float | None = None
    alerted: bool = False  # of this absence


def of_all(db: Connection) -> dict[bytes, History]:
    """A node to which nothing has happened has no entry."""
    found = db.execute(select(histories.c.node_id, *histories.c[History._fields]))
    return {node_id: History(*values) for node_id, *values in found}


def of(db: Connection, node_id: bytes) -> History:
    query = select(*histories.c[History._fields]).where(histories.c.node_id == node_id)
    return History(*db.execute(query).one_or_none() or ())


def save(db: Connection, node_id: bytes, history: History) -> None:
    rows.save(db, histories, {"node_id": node_id, **history._asdict()})
