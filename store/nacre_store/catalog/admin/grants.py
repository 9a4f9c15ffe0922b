"""The grants that were made. Their secrets are derived, and never stored."""

import contextlib
import time

from pydantic import ValidationError
from sqlalchemy import ColumnElement, Connection, select

from nacre_core.wire.errors import NotFoundError
from nacre_core.wire.events import ADMINISTRATOR, NACRE
from nacre_core.wire.grants import GrantInfo, GrantPage, WitnessVerdict
from nacre_store.catalog.engine import events, rows
from nacre_store.catalog.schema import buckets, grants, moment

_WITNESSES_MAX = 1000


def add(db: Connection, info: GrantInfo) -> None:
    times = {"created_at": info.created_at.timestamp(), "expires_at": info.expires_at.timestamp()}
    rows.add(db, grants, **dict(info) | times, follows=True)
    until = buckets.c.tag_key_until
    later = buckets.c.name == info.bucket, until.is_(None) | (until > times["expires_at"])
    db.execute(buckets.update().where(*later).values(tag_key_until=times["expires_at"]))
    events.note(
        db, ADMINISTRATOR, "grant-created", info.bucket, detail=f"{info.id} {info.label}".strip()
    )


def find(db: Connection, grant_id: str) -> GrantInfo | None:
    return _info(row) if (row := rows.find(db, grants, id=grant_id)) else None


def revoke(db: Connection, grant_id: str, actor: str = ADMINISTRATOR) -> GrantInfo:
    if (row := rows.find(db, grants, id=grant_id)) and row.revoked_at is None:
        rows.change(db, grants, row, revoked_at=time.time())
        # Its holder keeps the grant key, and so could forge whatever that goes on to tag.
        db.execute(buckets.update().where(buckets.c.name == row.bucket).values(tag_key_id=b""))
        events.note(db, actor, "grant-revoked", row.bucket, detail=grant_id)
    if (info := find(db, grant_id)) is None:
        raise NotFoundError(f"There is no grant {grant_id!r}. List them with `nacre grant ls`.")
    return info


def revoke_for_namesake(db: Connection, bucket: str) -> None:
    """A grant for a deleted bucket must not follow a new one of that name."""
    for row in rows.where(db, grants, *_valid(bucket), grants.c.follows.is_not(None)):
        revoke(db, row.id, NACRE)


def has_any(db: Connection, bucket: str, *, following: bool) -> bool:
    """That is valid."""
    kind = grants.c.follows.is_not(None) if following else grants.c.follows.is_(None)
    return db.execute(select(grants.c.id).where(*_valid(bucket), kind).limit(1)).first() is not None


def first_expiry(db: Connection, bucket: str) -> float | None:
    query = select(grants.c.expires_at).where(*_valid(bucket)).order_by(grants.c.expires_at)
    return db.scalar(query.limit(1))


def set_witness(db: Connection, grant_id: str, said: WitnessVerdict) -> None:
    db.execute(
        grants.update().where(grants.c.id == grant_id).values(witness=said.model_dump_json())
    )


def witnessed(db: Connection) -> list[GrantInfo]:
    """The valid ones under which a witness has given a verdict."""
    among = *_valid(None), grants.c.witness.is_not(None)
    found = map(_info, rows.where(db, grants, *among, limit=_WITNESSES_MAX))
    return [it for it in found if it.witness]


def revoked(db: Connection) -> list[str]:
    """Also those whose rows fail, since they may have been."""
    found = db.execute(select(grants)).all()
    valid = {row.id for row in rows.sound(db, grants, found) if row.revoked_at is None}
    return [str(row.id) for row in found if row.id not in valid]


def page(db: Connection, after: str, limit: int) -> GrantPage:
    query = select(grants).where(grants.c.id > after).order_by(grants.c.id).limit(limit + 1)
    found = [_info(rows.checked(db, grants, row)) for row in db.execute(query)]
    return GrantPage(grants=found[:limit], next=found[limit - 1].id if len(found) > limit else None)


def _valid(bucket: str | None) -> list[ColumnElement[bool]]:
    named = [] if bucket is None else [grants.c.bucket == bucket]
    return [*named, grants.c.revoked_at.is_(None), grants.c.expires_at > time.time()]


def _info(row: rows.Row) -> GrantInfo:
    witness = None
    with contextlib.suppress(ValidationError):  # it has no MAC, and the next round renews it
        witness = WitnessVerdict.model_validate_json(row.witness) if row.witness else None
    return GrantInfo(
        witness=witness,
        id=row.id,
        bucket=row.bucket,
        label=row.label,
        created_at=moment(row.created_at),
        expires_at=moment(row.expires_at),
        revoked_at=None if row.revoked_at is None else moment(row.revoked_at),
    )
