"""Buckets."""

import time
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from nacre_core.coding.profile import M_MAX, Profile
from nacre_core.wire.api import Bucket, BucketSettings
from nacre_core.wire.errors import BucketNotFoundError, ConflictError
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import uploads
from nacre_store.catalog.namespace.extras import BucketExtras
from nacre_store.catalog.schema import buckets, moment, objects

_COUNT_IN = Prepared(
    buckets.update()
    .where(buckets.c.id == bindparam("bucket"))
    .values(
        object_count=buckets.c.object_count + bindparam("objects"),
        size=buckets.c.size + bindparam("bytes"),
    )
)


class BucketRecord(NamedTuple):
    id: bytes  # new for each creation, so that a write cannot land in a later namesake
    info: Bucket
    extras: BucketExtras

    @property
    def tolerance(self) -> int:
        """The nodes that any of its data may lose, old or new."""
        return min(Profile.parse(self.info.profile).m, self.extras.older_tolerance or M_MAX)


class Totals(NamedTuple):
    bucket_count: int
    object_count: int
    size: int


def not_found(name: str) -> BucketNotFoundError:
    return BucketNotFoundError(
        f"There is no bucket {name}. Check the name with `nacre ls`, or make it with `nacre mb`."
    )


def get(db: Connection, name: str) -> BucketRecord:
    row = rows.find(db, buckets, name=name)
    if row is None:
        raise not_found(name)
    return _record(row)


def by_id(db: Connection, bucket_id: bytes) -> BucketRecord | None:
    row = rows.find(db, buckets, id=bucket_id)
    return None if row is None else _record(row)


def create(
    db: Connection, name: str, settings: BucketSettings, default_profile: str
) -> tuple[Bucket, bool]:
    """The bucket, and whether it is new. Asking again for what exists is no error."""
    row = rows.find(db, buckets, name=name)
    if row is not None:
        if any(getattr(row, field) != value for field, value in _given(settings).items()):
            grouping = f" and {row.grouping} grouping" if settings.grouping else ""
            raise ConflictError(
                f"Bucket {name} exists, with profile {row.profile}{grouping}. Choose another "
                "name, or change this bucket with `nacre mb --change` (over REST, PATCH)."
            )
        return _record(row).info, False
    values = {"profile": default_profile, "grouping": "shell"} | _given(settings)
    rows.add(db, buckets, id=new_id(), name=name, created_at=time.time(), **values)
    return get(db, name).info, True


def change(db: Connection, name: str, settings: BucketSettings) -> Bucket:
    if (old := get(db, name)).info.object_count:
        set_extras(db, name, old.extras.model_copy(update={"older_tolerance": old.tolerance}))
    if values := _given(settings):
        rows.change(db, buckets, rows.get(db, buckets, name=name), **values)
    return get(db, name).info


def set_extras(db: Connection, name: str, extras: BucketExtras) -> None:
    rows.change(db, buckets, rows.get(db, buckets, name=name), extras=extras.dump())


def set_recoded(db: Connection, bucket_id: bytes) -> None:
    if bucket := by_id(db, bucket_id):
        set_extras(db, bucket.info.name, bucket.extras.model_copy(update={"older_tolerance": None}))


def least_tolerance(db: Connection) -> int | None:
    """None if nothing is stored."""
    kinds = select(buckets.c.profile, buckets.c.extras, func.min(buckets.c.name).label("name"))
    kinds = kinds.where(buckets.c.size > 0).group_by(buckets.c.profile, buckets.c.extras)
    return min((get(db, row.name).tolerance for row in db.execute(kinds).all()), default=None)


def delete(db: Connection, name: str) -> None:
    bucket = get(db, name)
    if count := bucket.info.object_count:
        raise ConflictError(
            f"Bucket {name} is not empty: its object count is {count}. "
            f"Delete the objects first, with `nacre rm -r {name}`."
        )
    if db.execute(select(objects.c.key).where(objects.c.bucket_id == bucket.id).limit(1)).first():
        rows.refuse(db, buckets)  # its count is wrong
    uploads.remove_all(db, bucket.id)
    rows.remove(db, buckets, [rows.get(db, buckets, id=bucket.id)])


def count_in(db: Connection, bucket_id: bytes, object_count: int, size: int) -> bool:
    """Whether the bucket is there."""
    return bool(_COUNT_IN.run(db, bucket=bucket_id, objects=object_count, bytes=size))


def page(
    db: Connection, after: str, limit: int, prefix: str = "", among: Collection[str] | None = None
) -> list[BucketRecord]:
    # No name holds a tilde, and it sorts after all that they do hold.
    # Not BETWEEN, in whose lower bound PostgreSQL refuses the COLLATE that SQLAlchemy adds.
    name = buckets.c.name
    query = select(buckets).where(name > after, name >= prefix, name <= prefix + "~")
    if among is not None:
        query = query.where(buckets.c.name.in_(among))
    found = db.execute(query.order_by(buckets.c.name).limit(limit))
    return [_record(rows.checked(db, buckets, row)) for row in found]


def profiles(db: Connection) -> set[str]:
    return set(db.scalars(select(buckets.c.profile).distinct()))


def totals(db: Connection) -> Totals:
    query = select(func.count(), func.sum(buckets.c.object_count), func.sum(buckets.c.size))
    return Totals(*(int(value or 0) for value in db.execute(query).one()))


def _given(settings: BucketSettings) -> dict[str, Any]:
    return settings.model_dump(exclude_none=True)


def _record(row: rows.Row) -> BucketRecord:
    info = Bucket(
        name=row.name,
        profile=row.profile,
        grouping=row.grouping,
        created_at=moment(row.created_at),
        object_count=row.object_count,
        size=row.size,
    )
    return BucketRecord(row.id, info, BucketExtras.load(row.extras))
