"""Objects: a key in a bucket, and the body that it names."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, bindparam, func, select

from nacre_core.catalog import bodies, buckets, schema, segments
from nacre_core.catalog.buckets import BucketRecord
from nacre_core.catalog.schema import extents, fragments, moment, objects, repairs
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import ObjectNotFoundError
from nacre_core.wire.reports import ObjectName

# Raises if the object as it is now, or its absence, forbids a change.
Precondition = Callable[[ObjectInfo | None], None]

_BY_NAME = (
    select(objects)
    .join(schema.buckets)
    .where(schema.buckets.c.name == bindparam("bucket"), objects.c.key == bindparam("key"))
)


class ObjectRecord(NamedTuple):
    bucket_id: bytes
    body_id: bytes
    info: ObjectInfo


class Storage(NamedTuple):
    """How an object is kept, as far as the catalog knows."""

    segment_count: int
    stored_bytes: int
    node_ids: set[bytes]
    awaits_repair: bool
    lost: bool


def find(db: Connection, bucket: str, key: str) -> ObjectRecord | None:
    row = db.execute(_BY_NAME, {"bucket": bucket, "key": key.encode()}).one_or_none()
    return None if row is None else ObjectRecord(row.bucket_id, row.body_id, info_of(row, bucket))


def get(db: Connection, bucket: str, key: str) -> ObjectRecord:
    found = find(db, bucket, key)
    if found is None:
        buckets.get(db, bucket)
        raise ObjectNotFoundError(
            f"Bucket {bucket} has no object {key!r}. See what it has with `nacre ls {bucket}`."
        )
    return found


def commit(
    db: Connection, bucket: BucketRecord, info: ObjectInfo, body_id: bytes, require: Precondition
) -> bool:
    """Makes an open body the object's. Returns whether the key is new."""
    if buckets.get(db, info.bucket).id != bucket.id:
        raise buckets.not_found(info.bucket)
    old = find(db, info.bucket, info.key)
    require(old.info if old else None)
    bodies.make_live(db, body_id)
    values = {
        "body_id": body_id,
        "size": info.size,
        "etag": info.etag,
        "content_type": info.content_type,
        "metadata": info.metadata,
        "modified_at": info.modified_at.timestamp(),
    }
    if old is None:
        db.execute(objects.insert(), {"bucket_id": bucket.id, "key": info.key.encode(), **values})
        buckets.count_in(db, bucket.id, 1, info.size)
    else:
        db.execute(objects.update().where(_owning(old.body_id)), values)
        bodies.retire(db, old.body_id)
        buckets.count_in(db, bucket.id, 0, info.size - old.info.size)
    return old is None


def delete(db: Connection, bucket: str, key: str, require: Precondition) -> None:
    old = get(db, bucket, key)
    require(old.info)
    db.execute(objects.delete().where(_owning(old.body_id)))
    bodies.retire(db, old.body_id)
    buckets.count_in(db, old.bucket_id, -1, -old.info.size)


def storage(db: Connection, body_id: bytes) -> Storage:
    used = select(extents.c.segment_id).where(extents.c.body_id == body_id)
    sizes = select(func.count(), func.sum(schema.segments.c.stored_bytes))
    count, stored_bytes = db.execute(sizes.where(schema.segments.c.id.in_(used))).one()
    holders = select(fragments.c.node_id).distinct().where(fragments.c.segment_id.in_(used))
    node_ids = set(db.execute(holders.where(fragments.c.state != segments.DEAD)).scalars())
    queued = select(repairs.c.lost).distinct().where(repairs.c.segment_id.in_(used))
    lost = set(db.execute(queued).scalars())
    return Storage(count, int(stored_bytes or 0), node_ids, bool(lost), True in lost)


def using(db: Connection, segment_id: bytes, limit: int) -> list[ObjectName]:
    users = select(extents.c.body_id).where(extents.c.segment_id == segment_id)
    query = select(schema.buckets.c.name, objects.c.key).join_from(objects, schema.buckets)
    rows = db.execute(query.where(objects.c.body_id.in_(users)).limit(limit))
    return [ObjectName(bucket=bucket, key=key.decode()) for bucket, key in sorted(map(tuple, rows))]


def info_of(row: Row[Any], bucket: str) -> ObjectInfo:
    return ObjectInfo(
        bucket=bucket,
        key=row.key.decode(),
        size=row.size,
        etag=row.etag,
        content_type=row.content_type,
        metadata=row.metadata,
        modified_at=moment(row.modified_at),
    )


def _owning(body_id: bytes) -> ColumnElement[bool]:
    return objects.c.body_id == body_id
