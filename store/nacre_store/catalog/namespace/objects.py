"""Looking objects up: the current version of a key, or one that is named."""

import math

from sqlalchemy import Connection, bindparam, select

from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import buckets, lifecycle, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import BucketExtras
from nacre_store.catalog.namespace.records import ObjectRecord, Outlook, Stored
from nacre_store.catalog.schema import KEPT, UNDO, objects
from nacre_store.catalog.storage import bodies, pages
from nacre_store.errors import HiddenError, MarkerError, NoSuchKeyError, VersionNotFoundError

# A *viewer* is the time since which a caller has had its rights. This one sees no undo.
WITHOUT_UNDO = math.inf

_OBJECT, _BUCKET = rows.JOURNALLED[objects.name], rows.JOURNALLED[schema.buckets.name]
_OF_OBJECT = _OBJECT.columns("key")
_OF_BUCKET = _BUCKET.columns("id", "name", "deleted_at")
_BY_NAME = Prepared(
    select(*_OF_OBJECT, *(it.label(f"its_{it.name}") for it in _OF_BUCKET))
    .join_from(objects, schema.buckets)
    .where(schema.buckets.c.name == bindparam("bucket"), objects.c.key == bindparam("key"))
)


def find(db: Connection, bucket: str, key: str) -> ObjectRecord | None:
    found = _BY_NAME.first(db, bucket=bucket, key=key.encode())
    if found is None:
        return None
    # The MACs are held against the names that were asked for, so no other row can pass.
    row = rows.checked(
        db, objects, _OBJECT.row(found[0], key.encode(), *found[1 : len(_OF_OBJECT)])
    )
    owner = _BUCKET.row(row.bucket_id, bucket, *found[len(_OF_OBJECT) : -1], None, found[-1])
    settings = BucketExtras.load(rows.checked(db, schema.buckets, owner).extras)
    return record_of(db, row, bucket, settings)


def find_in(db: Connection, bucket: BucketRecord, key: str) -> ObjectRecord | None:
    row = rows.find(db, objects, bucket_id=bucket.id, key=key.encode())
    return record_of(db, row, bucket.info.name, bucket.extras) if row else None


def owning(db: Connection, body_id: bytes) -> ObjectRecord | None:
    row = rows.find(db, objects, body_id=body_id)
    return record_of(db, row, rows.get(db, schema.buckets, id=row.bucket_id).name) if row else None


def get(
    db: Connection, bucket: str, key: str, version: str | None = None, viewer: float = WITHOUT_UNDO
) -> ObjectRecord:
    """Never a delete marker."""
    if version is not None:
        owner = buckets.seen(db, bucket, viewer)
        if (named := get_version(db, owner, key, version, viewer)).body_id:
            return named
        raise MarkerError(named.stored.s3_id, named.info.modified_at)
    if found := find(db, bucket, key):
        return found
    detail = f"Bucket {bucket} has no object {key!r}. See what it has with `nacre ls {bucket}`."
    detail += " If it was deleted, add --deleted."
    if marker := versions.newest(db, buckets.get(db, bucket), key):
        raise HiddenError(detail, marker.stored.s3_id)
    raise NoSuchKeyError(detail, bucket, key)


def find_version(
    db: Connection, bucket: BucketRecord, key: str, version: str, viewer: float
) -> ObjectRecord | None:
    def is_named(it: ObjectRecord | None) -> bool:
        if it is None or not is_seen(it, bucket, viewer):
            return False
        return version == it.stored.s3_id or (version == it.id and viewer != WITHOUT_UNDO)

    if is_named(found := find_in(db, bucket, key)):
        return found
    for shelf in (KEPT, UNDO):
        if is_named(found := versions.find(db, bucket, shelf, key, version)) and found:
            outlook = Outlook(bucket.extras.versioning is not None)
            return found._replace(stored=found.stored._replace(outlook=outlook))
    return None


def get_version(
    db: Connection, bucket: BucketRecord, key: str, version: str, viewer: float
) -> ObjectRecord:
    if found := find_version(db, bucket, key, version, viewer):
        return found
    raise VersionNotFoundError(
        f"{bucket.info.name}/{key} has no version {version}. See `nacre versions` for those it has."
    )


def is_seen(record: ObjectRecord, bucket: BucketRecord, viewer: float) -> bool:
    """A key does not see into a bucket that was deleted before the key was made."""
    if record.state != "undo":
        return True
    is_of_this_bucket = record.row.dropped_at >= bucket.info.created_at.timestamp()
    if viewer == WITHOUT_UNDO:
        return False
    return (is_of_this_bucket and not bucket.info.deleted_at) or record.row.dropped_at >= viewer


def require_current(db: Connection, record: ObjectRecord, pages_added: int = 0) -> None:
    """Before a row is built on. A stale one has a true MAC, but its body has moved on."""
    bodies.require_live(db, record.body_id)
    due = record.row.page_count + pages_added
    if (
        record.state == "current"
        and not record.row.broken
        and pages.count(db, record.body_id) != due
    ):
        rows.refuse(db, objects)


def record_of(
    db: Connection, row: rows.Row, bucket: str, settings: BucketExtras | None = None
) -> ObjectRecord:
    log = pages.log_of(db, row.body_id, row.size, 0 if row.broken else row.page_count)
    stored = Stored.of(row, bucket)
    stored = with_outlook(stored, settings) if settings else stored
    return ObjectRecord(row.bucket_id, row.body_id, stored, log, row)


def with_outlook(stored: Stored, settings: BucketExtras) -> Stored:
    """For a current version."""
    if not (settings.versioning or settings.lifecycle):
        return stored
    expiry = lifecycle.expiry(settings.lifecycle, stored)
    return stored._replace(outlook=Outlook(settings.versioning is not None, expiry))
