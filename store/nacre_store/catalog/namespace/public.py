"""What anonymous callers may reach. They learn nothing of the rest, not even that it exists."""

from collections.abc import Collection

from sqlalchemy import ColumnElement, Connection, Table, select

from nacre_core.wire.errors import ForbiddenError, NotFoundError, ObjectNotFoundError
from nacre_core.wire.sharing import Publicity
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets, objects, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Sharing
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.errors import AclsOffError, MarkerError

SHOWN_MAX = 100

_TABLES = schema.objects, schema.versions


def closed() -> ForbiddenError:
    return ForbiddenError(
        "This is not public, and the request is not signed. Use an access key from "
        "`nacre key create`. The console is at /ui/, and REST at /v1/."
    )


def is_open(sharing: Sharing, record: ObjectRecord, *, by_id: bool) -> bool:
    if record.state == "undo":
        return False
    by_acl = record.extras.is_public and sharing.heeds_acls
    return by_acl or sharing.allows("old-versions" if by_id else "read", record.info.key)


def get(db: Connection, bucket: str, key: str, version: str | None) -> ObjectRecord:
    sharing = _sharing_of(db, bucket)
    try:
        record = objects.get(db, bucket, key, version)
    except (NotFoundError, MarkerError):
        if version is None and sharing.allows("list", key):
            raise ObjectNotFoundError(f"Bucket {bucket} has no object {key!r}.") from None
        raise closed() from None
    if not is_open(sharing, record, by_id=version is not None):
        raise closed()
    return record


def require_list(db: Connection, bucket: str, prefix: str) -> None:
    if not _sharing_of(db, bucket).allows("list", prefix):
        raise closed()


def require_acls(sharing: Sharing) -> None:
    """Before a public one is set."""
    if not sharing.has_acls:
        raise AclsOffError("This bucket has ACLs turned off. Use a policy, or `nacre public open`.")
    if sharing.switches.refuses_acls:
        raise blocked()


def blocked() -> ForbiddenError:
    return ForbiddenError(
        "This bucket blocks public access. The administrator can lift that, with "
        "`nacre public unblock BUCKET`."
    )


def by_acl(db: Connection, bucket: BucketRecord, keys: KeyRange, limit: int) -> list[ObjectRecord]:
    """The current versions first. What only undo keeps is never public."""
    found = list[ObjectRecord]()
    for table in _TABLES:
        among = *_is_public(table), table.c.bucket_id == bucket.id, keys.holds(table.c.key)
        for row in rows.where(db, table, *among, limit=limit - len(found)):
            is_current = table is schema.objects
            name = bucket.info.name
            found.append(
                objects.record_of(db, row, name) if is_current else versions.record_of(row, name)
            )
    return found


def of_bucket(db: Connection, bucket: BucketRecord, prefix: str = "") -> Publicity:
    sharing = bucket.extras.sharing
    records = by_acl(db, bucket, KeyRange.below(prefix), SHOWN_MAX) if sharing.heeds_acls else []
    return Publicity(
        bucket=bucket.info.name,
        openings=sharing.in_force,
        keys=sorted({it.info.key for it in records}),
        is_blocked=all(dict(sharing.switches).values()),
    )


def of_cluster(db: Connection, among: Collection[str] | None = None) -> list[Publicity]:
    found = {it.id: it for it in buckets.with_setting(db, "sharing") if it.info.openings}
    for table in _TABLES:
        query = select(table.c.bucket_id).where(*_is_public(table)).distinct()
        found |= {it.id: it for own in db.scalars(query) if (it := buckets.by_id(db, own))}
    wanted = (it for it in found.values() if among is None or it.info.name in among)
    first = sorted(wanted, key=lambda it: it.info.name)[:SHOWN_MAX]
    return [own for it in first if (own := of_bucket(db, it)).sentences]


def _is_public(table: Table) -> list[ColumnElement[bool]]:
    kept = [table.c.dropped_at.is_(None)] if table is schema.versions else []
    return [table.c.is_public.is_not(None), *kept]


def _sharing_of(db: Connection, name: str) -> Sharing:
    if (bucket := buckets.find(db, name)) is None or bucket.info.deleted_at:
        raise closed()
    return bucket.extras.sharing
