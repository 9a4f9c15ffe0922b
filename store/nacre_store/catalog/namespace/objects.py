"""Objects: a key in a bucket, and the body that it names."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, bindparam, func, select

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import ObjectNotFoundError
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import schema
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Extras
from nacre_store.catalog.schema import extents, fragments, logs, moment, objects, repairs
from nacre_store.catalog.storage import bodies, pages, segments
from nacre_store.catalog.storage.pages import Log

# Raises if the object as it is now, or its absence, forbids a change.
Precondition = Callable[[ObjectInfo | None], None]

_RECORDS = (
    select(objects, schema.buckets.c.name, *logs.c[Log._fields])
    .join_from(objects, schema.buckets)
    .outerjoin(logs, logs.c.body_id == objects.c.body_id)
)
_BY_NAME = Prepared(
    _RECORDS.where(schema.buckets.c.name == bindparam("bucket"), objects.c.key == bindparam("key"))
)
_ADD = Prepared(objects.insert())


class Stored(NamedTuple):
    info: ObjectInfo
    extras: Extras


class ObjectRecord(NamedTuple):
    bucket_id: bytes
    body_id: bytes
    info: ObjectInfo
    extras: Extras
    log: Log

    @property
    def stored(self) -> Stored:
        return Stored(self.info, self.extras)


class Storage(NamedTuple):
    """How an object is kept, as far as the catalog knows."""

    segment_count: int
    stored_bytes: int
    node_ids: set[bytes]
    awaits_repair: bool
    lost: bool
    checked_at: float | None


def find(db: Connection, bucket: str, key: str) -> ObjectRecord | None:
    return _record(_BY_NAME.first(db, bucket=bucket, key=key.encode()))


def owning(db: Connection, body_id: bytes) -> ObjectRecord | None:
    return _record(db.execute(_RECORDS.where(_with_body(body_id))).one_or_none())


def get(db: Connection, bucket: str, key: str) -> ObjectRecord:
    found = find(db, bucket, key)
    if found is None:
        buckets.get(db, bucket)
        raise ObjectNotFoundError(
            f"Bucket {bucket} has no object {key!r}. See what it has with `nacre ls {bucket}`."
        )
    return found


def commit(
    db: Connection, bucket: BucketRecord, stored: Stored, body_id: bytes, require: Precondition
) -> bool:
    """Makes an open body the object's. Returns whether the key is new."""
    info = stored.info
    if buckets.get(db, info.bucket).id != bucket.id:
        raise buckets.not_found(info.bucket)
    old = find(db, info.bucket, info.key)
    require(old.info if old else None)
    if old is None:
        bodies.make_live(db, body_id)
        described = _attributes(stored) | {"metadata": json.dumps(info.metadata)}
        _ADD.run(db, bucket_id=bucket.id, key=info.key.encode(), body_id=body_id, **described)
        buckets.count_in(db, bucket.id, 1, info.size)
    else:
        revise(db, old, stored)
        swap_body(db, old, body_id)
    return old is None


def revise(db: Connection, old: ObjectRecord, stored: Stored) -> None:
    db.execute(objects.update().where(_with_body(old.body_id)), _attributes(stored))
    buckets.count_in(db, old.bucket_id, 0, stored.info.size - old.info.size)


def swap_body(db: Connection, old: ObjectRecord, body_id: bytes) -> None:
    bodies.make_live(db, body_id)
    db.execute(objects.update().where(_with_body(old.body_id)).values(body_id=body_id))
    _retire_body(db, old)


def delete(db: Connection, bucket: str, key: str, require: Precondition) -> None:
    old = get(db, bucket, key)
    require(old.info)
    db.execute(objects.delete().where(_with_body(old.body_id)))
    _retire_body(db, old)
    buckets.count_in(db, old.bucket_id, -1, -old.info.size)


def storage(db: Connection, body_id: bytes) -> Storage:
    used = select(extents.c.segment_id).where(extents.c.body_id == body_id)
    sizes = select(func.count(), func.sum(schema.segments.c.stored_bytes))
    unaudited = func.count().filter(~schema.segments.c.audited)
    sizes = sizes.add_columns(unaudited, func.min(schema.segments.c.checked_at))
    count, size, never, oldest = db.execute(sizes.where(schema.segments.c.id.in_(used))).one()
    holders = select(fragments.c.node_id).distinct().where(fragments.c.segment_id.in_(used))
    node_ids = set(db.execute(holders.where(fragments.c.state != segments.DEAD)).scalars())
    queued = select(repairs.c.lost).distinct().where(repairs.c.segment_id.in_(used))
    lost = set(db.execute(queued).scalars())
    return Storage(
        count, int(size or 0), node_ids, bool(lost), True in lost, None if never else oldest
    )


def troubled(db: Connection, body_id: bytes, mended_since: float) -> list[tuple[range, int | None]]:
    """Where in a body damage is known, each with its margin, or None if it is mended."""
    queued = repairs.c.segment_id.is_not(None)
    query = select(extents.c.start, extents.c.length, repairs.c.margin).join_from(
        extents, schema.segments
    )
    query = query.outerjoin(repairs, repairs.c.segment_id == extents.c.segment_id).where(
        extents.c.body_id == body_id, queued | (schema.segments.c.mended_at > mended_since)
    )
    return [(range(start, start + length), margin) for start, length, margin in db.execute(query)]


def using(db: Connection, segment_id: bytes, limit: int) -> list[ObjectName]:
    users = select(extents.c.body_id).where(extents.c.segment_id == segment_id)
    query = select(schema.buckets.c.name, objects.c.key).join_from(objects, schema.buckets)
    rows = db.execute(query.where(objects.c.body_id.in_(users)).limit(limit))
    return [ObjectName(bucket=bucket, key=key.decode()) for bucket, key in sorted(map(tuple, rows))]


def stored_of(row: Row[Any], bucket: str) -> Stored:
    info = ObjectInfo(
        bucket=bucket,
        key=row.key.decode(),
        size=row.size,
        etag=row.etag,
        content_type=row.content_type,
        metadata=row.metadata,
        modified_at=moment(row.modified_at),
    )
    return Stored(info, Extras.load(row.extras))


def _record(row: Row[Any] | None) -> ObjectRecord | None:
    if row is None:
        return None
    log = Log(row.base_bytes, row.page_count, row.page_bytes) if row.page_count else Log(row.size)
    return ObjectRecord(row.bucket_id, row.body_id, *stored_of(row, row.name), log)


def _attributes(stored: Stored) -> dict[str, Any]:
    info, extras = stored
    plain = info.model_dump(include={"size", "etag", "content_type", "metadata"})
    return plain | {"modified_at": info.modified_at.timestamp(), "extras": extras.dump()}


def _retire_body(db: Connection, old: ObjectRecord) -> None:
    bodies.retire(db, old.body_id)
    if old.log.page_count:
        pages.drop(db, old.body_id)  # a running read has laid them out already


def _with_body(body_id: bytes) -> ColumnElement[bool]:
    return objects.c.body_id == body_id
