"""Access keys: who may read or write which buckets."""

import time

from sqlalchemy import Connection, select

from nacre_core.wire.access_keys import AccessKey, AccessKeyPage, AccessKeyRequest
from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.events import ADMINISTRATOR
from nacre_store.catalog.engine import events, rows
from nacre_store.catalog.schema import access_keys, moment

_LIMITS = ("add_only", "prefix", "bypass_governance")


def add(db: Connection, key: AccessKey) -> None:
    values = key.model_dump(include={"label", "read_only", "buckets"})
    named = {"id": key.access_key, "created_at": key.created_at.timestamp()}
    limits = key.model_dump(include=set(_LIMITS), exclude_defaults=True)
    expires_at = key.expires_at.timestamp() if key.expires_at else None
    rows.add(db, access_keys, **named, **values, **limits, expires_at=expires_at)
    rights = key.model_dump_json(include=set(AccessKeyRequest.model_fields), exclude_defaults=True)
    events.note(db, ADMINISTRATOR, "key-created", detail=f"{key.access_key} {rights}")


def find(db: Connection, access_key: str) -> AccessKey | None:
    row = rows.find(db, access_keys, id=access_key)
    return None if row is None else _key(row)


def revoke(db: Connection, access_key: str) -> AccessKey:
    if (row := rows.find(db, access_keys, id=access_key)) and row.revoked_at is None:
        rows.change(db, access_keys, row, revoked_at=time.time())
        events.note(db, ADMINISTRATOR, "key-revoked", detail=access_key)
    key = find(db, access_key)
    if key is None:
        # Not quoted, since it may be a secret that was given by mistake.
        raise NotFoundError("There is no such access key. List them with `nacre key ls`.")
    return key


def page(db: Connection, after: str, limit: int) -> AccessKeyPage:
    query = select(access_keys).where(access_keys.c.id > after).order_by(access_keys.c.id)
    found = [_key(rows.checked(db, access_keys, row)) for row in db.execute(query.limit(limit + 1))]
    more = len(found) > limit
    return AccessKeyPage(keys=found[:limit], next=found[limit - 1].access_key if more else None)


def _key(row: rows.Row) -> AccessKey:
    return AccessKey(
        access_key=row.id,
        label=row.label,
        read_only=row.read_only,
        buckets=row.buckets,
        created_at=moment(row.created_at),
        revoked_at=None if row.revoked_at is None else moment(row.revoked_at),
        expires_at=None if row.expires_at is None else moment(row.expires_at),
        **{name: it for name in _LIMITS if (it := getattr(row, name))},
    )
