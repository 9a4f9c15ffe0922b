"""The cluster's own record, and the state of its catalog."""

import secrets
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.wire.events import ADMINISTRATOR
from nacre_core.wire.names import DEFAULT_PROFILE
from nacre_store.catalog.engine import events, outbox, rows
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.schema import cluster
from nacre_store.catalog.upkeep import monitor

ID_BYTES = 16


class ClusterRecord(NamedTuple):
    id: bytes
    master_key_id: bytes
    token_salt: bytes
    default_profile: str
    floor: int = 0
    settled: int = 0


class State(NamedTuple):
    """Unchecked, so that a catalog in any state can say how it is."""

    sequence: int = 0
    hold: str | None = None
    is_damaged: bool = True
    lacks_copies: bool = False
    floor: int = 0
    settled: int = 0
    room_wanted: int = 0
    undo_cut_at: float | None = None


def new_id() -> bytes:
    return secrets.token_bytes(ID_BYTES)


def create(db: Connection, cluster_id: bytes, master_key_id: bytes, default_profile: str) -> None:
    record = ClusterRecord(cluster_id, master_key_id, new_id(), default_profile)
    rows.add(db, cluster, **record._asdict())
    outbox.set_head(db, Head())
    monitor.create(db)


def identity(db: Connection) -> tuple[bytes, bytes] | None:
    """Its id and its master key's, unchecked."""
    row = db.execute(select(cluster.c.id, cluster.c.master_key_id)).first()
    return None if row is None else (row.id, row.master_key_id)


def get(db: Connection) -> ClusterRecord:
    row = rows.get(db, cluster)
    return ClusterRecord(*(getattr(row, name) for name in ClusterRecord._fields))


def default_profile(db: Connection) -> str:
    """For status, which must get by without the row."""
    found = rows.sound(db, cluster, db.execute(select(cluster)))
    return found[0].default_profile if found else DEFAULT_PROFILE


def change(db: Connection, **changed: object) -> None:
    rows.change(db, cluster, rows.get(db, cluster), **changed)


def renew_salt(db: Connection) -> bytes:
    change(db, token_salt=(salt := new_id()))
    events.note(db, ADMINISTRATOR, "token-rotated")
    return salt


def state(db: Connection) -> State:
    return State(*db.execute(select(*cluster.c[State._fields])).first() or ())


def set_state(db: Connection, **changed: object) -> None:
    db.execute(cluster.update().values(changed))


def want_room(db: Connection, size: int) -> None:
    db.execute(cluster.update().values(room_wanted=cluster.c.room_wanted + size))


def hold(db: Connection, reason: str) -> None:
    """Unless it is on hold already."""
    db.execute(cluster.update().where(cluster.c.hold.is_(None)).values(hold=reason))
