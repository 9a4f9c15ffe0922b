"""Multipart uploads. Each part is a live body of its own, and so is audited and repaired."""

import secrets
import time
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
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
    times = {"created_at": now, "touched_at": now, "uptime_s": clock.uptime_s(db)}
    rows.add(db, uploads, id=upload_id, plan=plan.dump(), **name, **times)
    return UploadRecord(upload_id, key, plan, moment(now))


def place(key: str, upload_id: str) -> bytes:
    return f"{key}\0{upload_id}".encode()


def find(db: Connection, bucket_id: bytes, key: str, upload_id: str) -> UploadRecord | None:
    row = rows.find(db, uploads, bucket_id=bucket_id, place=place(key, upload_id))
    return None if row is None else record_of(row)


def record_of(row: rows.Row) -> UploadRecord:
    return UploadRecord(row.id, row.key.decode(), UploadPlan.load(row.plan), moment(row.created_at))


def make_private(db: Connection, bucket_id: bytes, chosen: ColumnElement[bool]) -> None:
    among = uploads.c.bucket_id == bucket_id, chosen
    for row in rows.where(db, uploads, *among, uploads.c.plan.contains('"is_public":')):
        plan = UploadPlan.load(row.plan)
        private = plan.description.model_copy(update={"is_public": False})
        rows.change(db, uploads, row, plan=plan.model_copy(update={"description": private}).dump())


def commit_part(db: Connection, upload_id: str, part: Part) -> None:
    """Makes an open body the part, in the place of any that was sent before."""
    bodies.make_live(db, part.body_id)
    _drop_parts(db, rows.matching(db, parts, upload_id=upload_id, number=part.number))
    rows.add(db, parts, upload_id=upload_id, **part._asdict())
    touched = {"touched_at": time.time(), "uptime_s": clock.uptime_s(db)}
    rows.change(db, uploads, rows.get(db, uploads, id=upload_id), **touched)


def parts_of(db: Connection, upload_id: str, after: int, limit: int) -> list[Part]:
    query = select(parts).where(parts.c.upload_id == upload_id, parts.c.number > after)
    found = [
        rows.checked(db, parts, it)
        for it in db.execute(query.order_by(parts.c.number).limit(limit))
    ]
    return [Part(it.number, it.body_id, it.size, it.digests, it.modified_at) for it in found]


def remove(db: Connection, upload_ids: Sequence[str]) -> None:
    for upload_id in upload_ids:
        _remove(db, rows.matching(db, uploads, id=upload_id))


def remove_all(db: Connection, bucket_id: bytes) -> None:
    _remove(db, rows.matching(db, uploads, bucket_id=bucket_id))


def abandoned(db: Connection, idle_s: float, limit: int = 16) -> list[str]:
    query = select(uploads.c.id).where(
        uploads.c.touched_at < time.time() - idle_s, clock.has_run_for(idle_s, uploads.c.uptime_s)
    )
    return list(db.execute(query.limit(limit)).scalars())


def expire(db: Connection, idle_s: float) -> None:
    remove(db, abandoned(db, idle_s))


def _remove(db: Connection, gone: list[rows.Row]) -> None:
    for upload in gone:
        _drop_parts(db, rows.matching(db, parts, upload_id=upload.id))
    rows.remove(db, uploads, gone)


def _drop_parts(db: Connection, gone: list[rows.Row]) -> None:
    for part in gone:
        bodies.release(db, part.body_id)
    rows.remove(db, parts, gone)
