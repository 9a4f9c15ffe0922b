"""How far each scheduled pass over the segments has come, so that a restart resumes it."""

import re
import time
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_store.catalog.admin.cluster import ID_BYTES
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import passes

FULL, COHERENCE, NODE = "full", "coherence", "node"
_STRETCH = re.compile(FULL + r"-([0-9]{1,3})/([1-9][0-9]{0,2})")


class Progress(NamedTuple):
    after: bytes | None = None  # the last segment id done; None between passes
    started_at: float = 0.0


class Stretch(NamedTuple):
    """One of so many equal parts of the segment ids, into which auditors divide the full pass."""

    number: int = 0
    of: int = 1

    @classmethod
    def named(cls, name: str) -> "Stretch":
        match = _STRETCH.fullmatch(name)
        found = cls(*map(int, match.groups())) if match else cls()
        return found if found.number < found.of else cls()  # its name may have rotted

    @property
    def name(self) -> str:
        return FULL if self.of == 1 else f"{FULL}-{self.number}/{self.of}"

    @property
    def after(self) -> bytes:
        return self._edge(self.number) if self.number else b""

    @property
    def last(self) -> bytes | None:
        """None if it goes to the end."""
        return self._edge(self.number + 1) if self.number + 1 < self.of else None

    def _edge(self, number: int) -> bytes:
        return ((number << 8 * ID_BYTES) // self.of).to_bytes(ID_BYTES)


def get(db: Connection, name: str) -> Progress:
    query = select(*passes.c[Progress._fields]).where(passes.c.name == name)
    return Progress(*db.execute(query).one_or_none() or ())


def of_kind(db: Connection, kind: str) -> dict[str, Progress]:
    """By name."""
    found = db.execute(select(passes).where(passes.c.name.startswith(kind)))
    return {row.name: Progress(row.after, row.started_at) for row in found}


def under_way(db: Connection, kind: str) -> list[str]:
    return sorted(name for name, it in of_kind(db, kind).items() if it.after is not None)


def save(db: Connection, name: str, progress: Progress) -> None:
    rows.save(db, passes, {"name": name, **progress._asdict()})


def over_node(node_id: bytes) -> str:
    return f"{NODE}-{node_id.hex()}"


def ask_for(db: Connection, name: str) -> None:
    """Begins a pass, unless one is under way."""
    if get(db, name).after is None:
        save(db, name, Progress(b"", time.time()))


def begin_full(db: Connection, stretch_count: int) -> None:
    """Unless one is under way."""
    if not under_way(db, FULL):
        db.execute(passes.delete().where(passes.c.name.startswith(FULL)))
        for stretch in (Stretch(at, stretch_count) for at in range(stretch_count)):
            save(db, stretch.name, Progress(stretch.after, time.time()))
