"""How far each scheduled pass over the segments has come, so that a restart resumes it."""

import time
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import passes

FULL, COHERENCE = "full", "coherence"
_NODE = "node-"


class Progress(NamedTuple):
    after: bytes | None = None  # the last segment id done; None between passes
    started_at: float = 0.0


def get(db: Connection, name: str) -> Progress:
    query = select(*passes.c[Progress._fields]).where(passes.c.name == name)
    return Progress(*db.execute(query).one_or_none() or ())


def save(db: Connection, name: str, progress: Progress) -> None:
    rows.save(db, passes, {"name": name, **progress._asdict()})


def over_node(node_id: bytes) -> str:
    return _NODE + node_id.hex()


def ask_for(db: Connection, name: str) -> None:
    """Begins a pass, unless one is under way."""
    if get(db, name).after is None:
        save(db, name, Progress(b"", time.time()))
