"""The grants that were made. Their secrets are derived, and never stored."""

import time
from typing import Any

from sqlalchemy import Connection, Row, select

from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.grants import GrantInfo, GrantPage
from nacre_store.catalog.schema import grants, moment


def add(db: Connection, info: GrantInfo) -> None:
    times = {"created_at": info.created_at.timestamp(), "expires_at": info.expires_at.timestamp()}
    db.execute(grants.insert(), dict(info) | times)


def revoke(db: Connection, grant_id: str) -> GrantInfo:
    named = grants.c.id == grant_id
    first_time = grants.update().where(named, grants.c.revoked_at.is_(None))
    db.execute(first_time.values(revoked_at=time.time()))
    row = db.execute(select(grants).where(named)).one_or_none()
    if row is None:
        raise NotFoundError(f"There is no grant {grant_id!r}. List them with `nacre grant ls`.")
    return _info(row)


def revoked(db: Connection) -> list[str]:
    return list(db.execute(select(grants.c.id).where(grants.c.revoked_at.is_not(None))).scalars())


def page(db: Connection, after: str, limit: int) -> GrantPage:
    query = select(grants).where(grants.c.id > after).order_by(grants.c.id).limit(limit + 1)
    found = [_info(row) for row in db.execute(query)]
    return GrantPage(grants=found[:limit], next=found[limit - 1].id if len(found) > limit else None)


def _info(row: Row[Any]) -> GrantInfo:
    return GrantInfo(
        id=row.id,
        bucket=row.bucket,
        label=row.label,
        created_at=moment(row.created_at),
        expires_at=moment(row.expires_at),
        revoked_at=None if row.revoked_at is None else moment(row.revoked_at),
    )
