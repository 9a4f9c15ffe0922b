"""Multipart uploads. Each part is a live body of its own, and so is audited and repaired."""

import secrets
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, select

from nacre_store.catalog import schema
from nacre_store.catalog.admin import clock
from nacre_store.catalog.namespace.extras import DigestTexts, UploadPlan
from nacre_store.catalog.schema import moment, parts, uploads
from nacre_store.catalog.storage import bodies


class UploadRecord(NamedTuple):
    id: str
    key: str
    plan: UploadPlan
    created_at: datetime


class Part(NamedTuple):
    number: int
    body_id: bytes
    size: int
    digests: DigestTexts
    modified_at: float


def create(db: Connection, bucket_id: bytes, key: str, plan: UploadPlan) -> UploadRecord:
    now = time.time()
    upload_id = f"{int(now * 1e6):014x}{secrets.token_hex(16)}"
    name = {"bucket_id": bucket_id, "key": key.encode(), "place": place(key, upload_id)}
    times = {"created_at": now, "touched_at": now}
    db.execute(
        uploads.insert().values(uptime_s=clock.UPTIME_S),
        {"id": upload_id, "plan": plan.dump(), **name, **times},
    )
    return UploadRecord(upload_id, key, plan, moment(now))


def place(key: str, upload_id: str) -> bytes:
    return f"{key}\0{upload_id}".encode()


def find(db: Connection, bucket_id: bytes, key: str, upload_id: str) -> UploadRecord | None:
    named = (uploads.c.bucket_id == bucket_id) & (uploads.c.place == place(key, upload_id))
    row = db.execute(select(uploads).where(named)).one_or_none()
    return None if row is None else record_of(row)


def record_of(row: Row[Any]) -> UploadRecord:
    return UploadRecord(row.id, row.key.decode(), UploadPlan.load(row.plan), moment(row.created_at))


def commit_part(db: Connection, upload_id: str, part: Part) -> None:
    """Makes an open body the part, in the place of any that was sent before."""
    bodies.make_live(db, part.body_id)
    _drop_parts(db, (parts.c.upload_id == upload_id) & (parts.c.number == part.number))
    db.execute(parts.insert(), {"upload_id": upload_id, **part._asdict()})
    db.execute(
        uploads.update()
        .where(uploads.c.id == upload_id)
        .values(touched_at=time.time(), uptime_s=clock.UPTIME_S)
    )


def parts_of(db: Connection, upload_id: str, after: int, limit: int) -> list[Part]:
    query = select(*parts.c[Part._fields]).where(parts.c.upload_id == upload_id)
    rows = db.execute(query.where(parts.c.number > after).order_by(parts.c.number).limit(limit))
    return [Part(*row) for row in rows]


def remove(db: Connection, upload_ids: Sequence[str]) -> None:
    _remove(db, uploads.c.id.in_(upload_ids))


def remove_all(db: Connection, bucket_id: bytes) -> None:
    _remove(db, uploads.c.bucket_id == bucket_id)


def abandoned(db: Connection, idle_s: float, limit: int = 16) -> list[str]:
    query = select(uploads.c.id).where(
        uploads.c.touched_at < time.time() - idle_s, clock.has_run_for(idle_s, uploads.c.uptime_s)
    )
    return list(db.execute(query.limit(limit)).scalars())


def expire(db: Connection, idle_s: float) -> None:
    remove(db, abandoned(db, idle_s))


def _remove(db: Connection, chosen: ColumnElement[bool]) -> None:
    _drop_parts(db, parts.c.upload_id.in_(select(uploads.c.id).where(chosen)))
    db.execute(uploads.delete().where(chosen))


def _drop_parts(db: Connection, chosen: ColumnElement[bool]) -> None:
    theirs = schema.bodies.c.id.in_(select(parts.c.body_id).where(chosen))
    db.execute(schema.bodies.update().where(theirs).values(state=bodies.RETIRED))
    db.execute(parts.delete().where(chosen))
