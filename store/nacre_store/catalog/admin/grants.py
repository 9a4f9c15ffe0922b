"""The grants that were made. Their secrets are derived, and never stored."""

import time

from sqlalchemy import Connection, select

from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.events import ADMINISTRATOR
from nacre_core.wire.grants import GrantInfo, GrantPage
from nacre_store.catalog.engine import events, rows
from nacre_store.catalog.schema import grants, moment


def add(db: Connection, info: GrantInfo) -> None:
    times = {"created_at": info.created_at.timestamp(), "expires_at": info.expires_at.timestamp()}
    rows.add(db, grants, **dict(info) | times)
    events.note(
        db, ADMINISTRATOR, "grant-created", info.bucket, detail=f"{info.id} {info.label}".strip()
    )


def revoke(db: Connection, grant_id: str) -> GrantInfo:
    if (row := rows.find(db, grants, id=grant_id)) and row.revoked_at is None:
        rows.change(db, grants, row, revoked_at=time.time())
        events.note(db, ADMINISTRATOR, "grant-revoked", row.bucket, detail=grant_id)
    row = rows.find(db, grants, id=grant_id)
    if row is None:
        raise NotFoundError(f"There is no grant {grant_id!r}. List them with `nacre grant ls`.")
    return _info(row)


def revoked(db: Connection) -> list[str]:
    """Also those whose rows fail, since they may have been."""
    found = db.execute(select(grants)).all()
    valid = {row.id for row in rows.sound(db, grants, found) if row.revoked_at is None}
    return [str(row.id) for row in found if row.id not in valid]


def page(db: Connection, after: str, limit: int) -> GrantPage:
    query = select(grants).where(grants.c.id > after).order_by(grants.c.id).limit(limit + 1)
    found = [_info(rows.checked(db, grants, row)) for row in db.execute(query)]
    return GrantPage(grants=found[:limit], next=found[limit - 1].id if len(found) > limit else None)


def _info(row: rows.Row) -> GrantInfo:
    return GrantInfo(
        id=row.id,
        bucket=row.bucket,
        label=row.label,
        created_at=moment(row.created_at),
        expires_at=moment(row.expires_at),
        revoked_at=None if row.revoked_at is None else moment(row.revoked_at),
    )
