"""Access keys: who may read or write which buckets."""

import time
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from nacre_core.wire.access_keys import AccessKey, AccessKeyPage
from nacre_core.wire.errors import NotFoundError
from nacre_store.catalog.schema import access_keys, moment

_BY_ID = select(access_keys).where(access_keys.c.id == bindparam("id"))


def add(db: Connection, key: AccessKey) -> None:
    values = key.model_dump(include={"label", "read_only", "buckets"})
    named = {"id": key.access_key, "created_at": key.created_at.timestamp()}
    db.execute(access_keys.insert(), named | values)


def find(db: Connection, access_key: str) -> AccessKey | None:
    row = db.execute(_BY_ID, {"id": access_key}).one_or_none()
    return None if row is None else _key(row)


def revoke(db: Connection, access_key: str) -> AccessKey:
    valid = (access_keys.c.id == access_key) & access_keys.c.revoked_at.is_(None)
    db.execute(access_keys.update().where(valid).values(revoked_at=time.time()))
    key = find(db, access_key)
    if key is None:
        # Not quoted, since it may be a secret that was given by mistake.
        raise NotFoundError("There is no such access key. List them with `nacre key ls`.")
    return key


def page(db: Connection, after: str, limit: int) -> AccessKeyPage:
    query = select(access_keys).where(access_keys.c.id > after).order_by(access_keys.c.id)
    found = [_key(row) for row in db.execute(query.limit(limit + 1))]
    more = len(found) > limit
    return AccessKeyPage(keys=found[:limit], next=found[limit - 1].access_key if more else None)


def _key(row: Row[Any]) -> AccessKey:
    return AccessKey(
        access_key=row.id,
        label=row.label,
        read_only=row.read_only,
        buckets=row.buckets,
        created_at=moment(row.created_at),
        revoked_at=None if row.revoked_at is None else moment(row.revoked_at),
    )
