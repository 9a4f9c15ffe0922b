"""The cluster's own record."""

import secrets
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.crypto.keys import KEY_ID_BYTES
from nacre_store.catalog.schema import cluster
from nacre_store.catalog.upkeep import monitor

ID_BYTES = 16
RECOVERING = "A recovery is under way."  # as a hold
# A node is not trusted, so one acceptance cannot move the sequence number near its limit.
_SEQUENCE_JUMP_MAX = 2**40


class ClusterRecord(NamedTuple):
    id: bytes
    sequence: int
    master_key_id: bytes
    token_salt: bytes
    default_profile: str
    hold: str | None


def new_id() -> bytes:
    return secrets.token_bytes(ID_BYTES)


def create(db: Connection, master_key_id: bytes, default_profile: str) -> ClusterRecord:
    record = ClusterRecord(new_id(), 0, master_key_id, new_id(), default_profile, hold=None)
    audit_key = {"tag_key_id": secrets.token_bytes(KEY_ID_BYTES), "tagged_blocks": 0}
    db.execute(cluster.insert(), record._asdict() | audit_key)
    monitor.create(db)
    return record


def find(db: Connection) -> ClusterRecord | None:
    row = db.execute(select(*cluster.c[ClusterRecord._fields])).one_or_none()
    return None if row is None else ClusterRecord(*row)


def get(db: Connection) -> ClusterRecord:
    return ClusterRecord(*db.execute(select(*cluster.c[ClusterRecord._fields])).one())


def set_default_profile(db: Connection, profile: str) -> None:
    db.execute(cluster.update().values(default_profile=profile))


def hold(db: Connection, reason: str) -> None:
    """Stops all deletion from nodes, until an operator accepts this catalog."""
    db.execute(cluster.update().where(cluster.c.hold.is_(None)).values(hold=reason))


def accept(db: Connection, sequence_seen: int) -> None:
    own = get(db).sequence
    sequence = max(own, min(sequence_seen, own + _SEQUENCE_JUMP_MAX))
    db.execute(cluster.update().values(hold=None, sequence=sequence))
