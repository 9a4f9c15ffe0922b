"""Objects: a key in a bucket, and the body that it names."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import DataLostError, ObjectNotFoundError
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Extras
from nacre_store.catalog.schema import extents, fragments, moment, objects, repairs
from nacre_store.catalog.storage import bodies, pages, segments
from nacre_store.catalog.storage.pages import Log

# Raises if the object as it is now, or its absence, forbids a change.
Precondition = Callable[[ObjectInfo | None], None]

_OBJECT, _BUCKET = rows.JOURNALLED[objects.name], rows.JOURNALLED[schema.buckets.name]
_OF_OBJECT = _OBJECT.columns("key")
_BY_NAME = Prepared(
    select(*_OF_OBJECT, *(it.label(f"its_{it.name}") for it in _BUCKET.columns("id", "name")))
    .join_from(objects, schema.buckets)
    .where(schema.buckets.c.name == bindparam("bucket"), objects.c.key == bindparam("key"))
)


class Stored(NamedTuple):
    info: ObjectInfo
    extras: Extras


class ObjectRecord(NamedTuple):
    bucket_id: bytes
    body_id: bytes
    info: ObjectInfo
    extras: Extras
    log: Log
    row: rows.Row

    @property
    def stored(self) -> Stored:
        return Stored(self.info, self.extras)

    def require_whole(self) -> "ObjectRecord":
        """Before its bytes are read, shared or edited. It can always be replaced or deleted."""
        if self.row.broken:
            raise DataLostError(
                f"{self.info.bucket}/{self.info.key} cannot be read, since {self.row.broken}. "
                "Upload it again, or delete it."
            )
        return self


class Storage(NamedTuple):
    """How an object is kept, as far as the catalog knows."""

    segment_count: int
    stored_bytes: int
    node_ids: set[bytes]
    awaits_repair: bool
    lost: bool
    checked_at: float | None


def find(db: Connection, bucket: str, key: str) -> ObjectRecord | None:
    found = _BY_NAME.first(db, bucket=bucket, key=key.encode())
    if found is None:
        return None
    # The MACs are held against the names that were asked for, so no other row can pass.
    row = rows.checked(
        db, objects, _OBJECT.row(found[0], key.encode(), *found[1 : len(_OF_OBJECT)])
    )
    rows.checked(db, schema.buckets, _BUCKET.row(row.bucket_id, bucket, *found[len(_OF_OBJECT) :]))
    return record_of(db, row, bucket)


def owning(db: Connection, body_id: bytes) -> ObjectRecord | None:
    row = rows.find(db, objects, body_id=body_id)
    return record_of(db, row, rows.get(db, schema.buckets, id=row.bucket_id).name) if row else None


def get(db: Connection, bucket: str, key: str) -> ObjectRecord:
    found = find(db, bucket, key)
    if found is None:
        buckets.get(db, bucket)
        raise ObjectNotFoundError(
            f"Bucket {bucket} has no object {key!r}. See what it has with `nacre ls {bucket}`."
        )
    return found


def commit(
    db: Connection,
    bucket: BucketRecord,
    stored: Stored,
    body_id: bytes,
    require: Precondition,
    page_count: int = 0,
) -> bool:
    """Makes an open body the object's. Returns whether the key is new."""
    info = stored.info
    old = _find(db, bucket.id, info.bucket, info.key)
    growth = int(old is None), info.size - (old.info.size if old else 0)
    if not buckets.count_in(db, bucket.id, *growth):
        raise buckets.not_found(info.bucket)
    require(old.info if old else None)
    bodies.make_live(db, body_id)
    values = _attributes(stored) | {"body_id": body_id, "page_count": page_count}
    if old is None:
        rows.add(db, objects, bucket_id=bucket.id, key=info.key.encode(), **values)
    else:
        rows.change(db, objects, old.row, **values, broken=None)
        _retire_body(db, old)
    return old is None


def require_current(db: Connection, record: ObjectRecord, pages_added: int = 0) -> None:
    """Before a row is built on. A stale one has a true MAC, but its body has moved on."""
    bodies.require_live(db, record.body_id)
    due = record.row.page_count + pages_added
    if not record.row.broken and pages.count(db, record.body_id) != due:
        rows.refuse(db, objects)


def revise(db: Connection, old: ObjectRecord, stored: Stored, pages_added: int = 0) -> None:
    require_current(db, old, pages_added)
    page_count = old.row.page_count + pages_added
    rows.change(db, objects, old.row, **_attributes(stored), page_count=page_count)
    buckets.count_in(db, old.bucket_id, 0, stored.info.size - old.info.size)


def swap_body(db: Connection, old: ObjectRecord, body_id: bytes) -> None:
    bodies.make_live(db, body_id)
    rows.change(db, objects, old.row, body_id=body_id, page_count=pages.count(db, body_id))
    _retire_body(db, old)


def delete(db: Connection, bucket: str, key: str, require: Precondition) -> None:
    old = get(db, bucket, key)
    require(old.info)
    rows.remove(db, objects, [old.row])
    _retire_body(db, old)
    buckets.count_in(db, old.bucket_id, -1, -old.info.size)


def set_broken(db: Connection, row: rows.Row, why: str) -> None:
    rows.change(db, objects, row, broken=why)


def broken(db: Connection, limit: int, *among: ColumnElement[bool]) -> list[ObjectName]:
    return _names(db, limit, objects.c.broken.is_not(None), *among)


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
    return _names(db, limit, objects.c.body_id.in_(users))


def stored_of(row: rows.Row, bucket: str) -> Stored:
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


def record_of(db: Connection, row: rows.Row, bucket: str) -> ObjectRecord:
    log = pages.log_of(db, row.body_id, row.size, 0 if row.broken else row.page_count)
    return ObjectRecord(row.bucket_id, row.body_id, *stored_of(row, bucket), log, row)


def _find(db: Connection, bucket_id: bytes, bucket: str, key: str) -> ObjectRecord | None:
    row = rows.find(db, objects, bucket_id=bucket_id, key=key.encode())
    return record_of(db, row, bucket) if row else None


def _names(db: Connection, limit: int, *among: ColumnElement[bool]) -> list[ObjectName]:
    query = select(schema.buckets.c.name, objects.c.key).join_from(objects, schema.buckets)
    found = sorted(map(tuple, db.execute(query.where(*among).limit(limit))))
    return [ObjectName(bucket=bucket, key=key.decode(errors="replace")) for bucket, key in found]


def _attributes(stored: Stored) -> dict[str, Any]:
    info, extras = stored
    plain = {name: getattr(info, name) for name in ("size", "etag", "content_type", "metadata")}
    return plain | {"modified_at": info.modified_at.timestamp(), "extras": extras.dump()}


def _retire_body(db: Connection, old: ObjectRecord) -> None:
    bodies.retire(db, old.body_id)
    pages.drop(db, old.body_id)  # a running read has laid them out already
