"""Buckets. A deleted one keeps its row for undo, and a later namesake takes that row over."""

import time
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, bindparam, func, select

from nacre_core.coding.profile import M_MAX, Profile
from nacre_core.wire.api import Bucket, BucketSettings
from nacre_core.wire.errors import BucketNotFoundError, ConflictError, InvalidRequestError
from nacre_core.wire.rules import DEFAULT_UNDO_S
from nacre_core.wire.words import counted
from nacre_store.catalog.admin import clock, grants
from nacre_store.catalog.admin.clock import Deadline
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace import uploads
from nacre_store.catalog.namespace.extras import BucketExtras
from nacre_store.catalog.schema import UNDO, buckets, moment, objects, versions
from nacre_store.errors import BucketStateError

_IS_LIVE = buckets.c.deleted_at.is_(None)
_TOTALS = (
    "object_count",
    "size",
    "version_count",
    "undo_count",
    "undo_bytes",
    "stored_bytes",
    "deposited_count",
)
_OF_ROW = {"profile", "grouping"}


def _counting(*names: str) -> Prepared:
    added = {name: buckets.c[name] + bindparam(f"by_{name}") for name in names}
    return Prepared(buckets.update().where(buckets.c.id == bindparam("bucket")).values(added))


_COUNT_IN = _counting("object_count", "size")
_COUNT_PAST = _counting("version_count", "undo_count", "undo_bytes", "deposited_count")
_COUNT_STORED = _counting("stored_bytes")


class BucketRecord(NamedTuple):
    id: bytes
    info: Bucket
    extras: BucketExtras

    @property
    def tolerance(self) -> int:
        """The nodes that any of its data may lose, old or new."""
        return min(Profile.parse(self.info.profile).m, self.extras.older_tolerance or M_MAX)

    @property
    def has_past(self) -> bool:
        return bool(self.info.version_count or self.info.undo_count or self.info.deposited_count)

    @property
    def can_be_undeleted(self) -> bool:
        return self.extras.deleted_uptime_s is not None

    def within(self, prefix: str) -> "BucketRecord":
        """As a key sees it that is limited to this prefix: openings name other keys."""
        old = self.extras.sharing
        if not (prefix and old.openings):
            return self
        own = [it for it in old.openings if it.path.startswith(prefix) or it.covers(prefix)]
        sharing = old.model_copy(update={"openings": own, "policy": ""})
        info = self.info.model_copy(update={"openings": sharing.in_force})
        return BucketRecord(self.id, info, self.extras.model_copy(update={"sharing": sharing}))

    def is_seen_by(self, viewer: float) -> bool:
        at = self.info.deleted_at
        return at is None or (self.can_be_undeleted and at.timestamp() >= viewer)


class Totals(NamedTuple):
    bucket_count: int
    object_count: int
    size: int
    undo_count: int
    undo_bytes: int


def not_found(name: str) -> BucketNotFoundError:
    return BucketNotFoundError(
        f"There is no bucket {name}. Check the name with `nacre ls`, or make it with `nacre mb`. "
        "If it was deleted, see `nacre ls --deleted`."
    )


def find(db: Connection, name: str) -> BucketRecord | None:
    """Also one that is deleted."""
    row = rows.find(db, buckets, name=name)
    return None if row is None else _record(row)


def get(db: Connection, name: str, *, or_deleted: bool = False) -> BucketRecord:
    found = find(db, name)
    if found is None or (found.info.deleted_at and not or_deleted):
        raise not_found(name)
    return found


def seen(db: Connection, name: str, viewer: float) -> BucketRecord:
    """Also a deleted one, if undo keeps it and this viewer may see it."""
    if not (found := get(db, name, or_deleted=True)).is_seen_by(viewer):
        raise not_found(name)
    return found


def again(db: Connection, earlier: BucketRecord) -> BucketRecord:
    """As it is now. A write that began earlier must not land in a later namesake."""
    now = by_id(db, earlier.id)
    if now is None or now.info.deleted_at or now.info.created_at != earlier.info.created_at:
        raise not_found(earlier.info.name)
    return now


def by_id(db: Connection, bucket_id: bytes) -> BucketRecord | None:
    row = rows.find(db, buckets, id=bucket_id)
    return None if row is None else _record(row)


def create(
    db: Connection, name: str, settings: BucketSettings, default_profile: str
) -> tuple[Bucket, bool]:
    """The bucket, and whether it is new. Asking again for what exists is no error."""
    old = find(db, name)
    if old and not old.info.deleted_at:
        is_same = all(getattr(old.info, name) == it for name, it in _of_row(settings).items())
        if not is_same or _ruled(db, old.extras, settings).dump() != old.extras.dump():
            grouping = f" and {old.info.grouping} grouping" if settings.grouping else ""
            raise ConflictError(
                f"Bucket {name} exists, with profile {old.info.profile}{grouping}. Choose another "
                "name, or change this bucket with `nacre mb --change` (over REST, PATCH)."
            )
        return old.info, False
    values = {"profile": default_profile, "grouping": "shell", "created_at": time.time()}
    values |= _of_row(settings)
    grants.revoke_for_namesake(db, name)
    if old is None:
        extras = _ruled(db, BucketExtras(), settings).dump()
        rows.add(db, buckets, id=new_id(), name=name, **values, extras=extras)
    else:
        _take_over(db, old, values, settings)
    return get(db, name).info, True


def _take_over(
    db: Connection, old: BucketRecord, values: dict[str, Any], settings: BucketSettings
) -> None:
    """Else a key could shed its quota, or shorten undo, by making the bucket anew."""
    is_guarded = old.info.undo_count or old.extras.quota_bytes
    kept = BucketExtras(
        undo_s=max(old.extras.undo_s if is_guarded else 0, DEFAULT_UNDO_S),
        quota_bytes=old.extras.quota_bytes,
        namesakes=old.extras.namesakes + 1,
        older_tolerance=old.tolerance if old.info.undo_count else None,
    )
    _set(db, old, **values, deleted_at=None, extras=_ruled(db, kept, settings).dump())
    # So that a grant for the old bucket is of no use against the new.
    db.execute(buckets.update().where(buckets.c.id == old.id).values(tag_key_id=b""))


def change(db: Connection, name: str, settings: BucketSettings) -> Bucket:
    old = get(db, name)
    extras = _ruled(db, old.extras, settings)
    if _of_row(settings) and (old.info.object_count or old.has_past):
        extras = extras.model_copy(update={"older_tolerance": old.tolerance})
    _set(db, old, **_of_row(settings), extras=extras.dump())
    return get(db, name).info


def _ruled(db: Connection, old: BucketExtras, settings: BucketSettings) -> BucketExtras:
    given = settings.model_dump(exclude=_OF_ROW, exclude_none=True)
    if settings.object_lock:
        given.setdefault("versioning", "enabled")
    new = BucketExtras.model_validate(dict(old) | given)
    if new.object_lock and new.versioning != "enabled":
        raise BucketStateError("A bucket with object lock needs versioning. Leave that on.")
    if len({rule.id for rule in new.lifecycle}) < len(new.lifecycle):
        raise InvalidRequestError("Two lifecycle rules have the same id. Give each its own.")
    if new.lifecycle != old.lifecycle:
        return new.model_copy(update={"lifecycle_set": Deadline.of(db, time.time())})
    return new


def set_extras(db: Connection, bucket: BucketRecord, **changed: object) -> None:
    _set(db, bucket, extras=bucket.extras.model_copy(update=changed).dump())


def _set(db: Connection, bucket: BucketRecord, **changed: object) -> None:
    rows.change(db, buckets, rows.get(db, buckets, id=bucket.id), **changed)


def set_recoded(db: Connection, bucket_id: bytes) -> None:
    if bucket := by_id(db, bucket_id):
        set_extras(db, bucket, older_tolerance=None)


def least_tolerance(db: Connection) -> int | None:
    """None if nothing is stored."""
    kinds = select(buckets.c.profile, buckets.c.extras, func.min(buckets.c.name).label("name"))
    own = buckets.c
    holds_data = own.size + own.version_count + own.undo_bytes + own.deposited_count > 0
    kinds = kinds.where(holds_data).group_by(buckets.c.profile, buckets.c.extras)
    found = (get(db, row.name, or_deleted=True) for row in db.execute(kinds).all())
    return min((it.tolerance for it in found), default=None)


def delete(db: Connection, name: str, default_profile: str) -> None:
    bucket = get(db, name)
    if count := bucket.info.object_count:
        raise ConflictError(
            f"Bucket {name} is not empty: its object count is {count}. "
            f"Delete the objects first, with `nacre rm -r {name}`."
        )
    if count := bucket.info.version_count:
        raise ConflictError(
            f"Bucket {name} is not empty: it has {counted(count, 'old version')}, with its delete "
            f"markers. Delete them first, with `nacre rm -r --all-versions {name}`."
        )
    if _has_any(db, objects, bucket) or _has_any(db, versions, bucket, versions.c.place < UNDO):
        rows.refuse(db, buckets)  # its count is wrong
    uploads.remove_all(db, bucket.id)
    # Else a key could make it public again by restoring it.
    sharing = bucket.extras.sharing.model_copy(
        update={"openings": [], "policy": "", "lists_by_acl": False}
    )
    changed = {"deleted_uptime_s": clock.uptime_s(db), "sharing": sharing}
    extras = bucket.extras.model_copy(update=changed)
    _set(db, bucket, deleted_at=time.time(), extras=extras.dump())
    if not extras.undo_s:
        forget(db, get(db, name, or_deleted=True), default_profile)


def undelete(db: Connection, bucket: BucketRecord) -> BucketRecord:
    extras = bucket.extras.model_copy(update={"deleted_uptime_s": None})
    _set(db, bucket, deleted_at=None, extras=extras.dump())
    return get(db, bucket.info.name)


def forget(db: Connection, bucket: BucketRecord, default_profile: str) -> None:
    """Of a deleted bucket, once undo has none of its versions. Only its quota stays."""
    if _has_any(db, versions, bucket):
        return
    if quota := bucket.extras.quota_bytes:
        kept = bucket.extras.model_dump(include={"undo_s", "namesakes"})
        extras = BucketExtras(quota_bytes=quota, **kept).dump()
        _set(db, bucket, profile=default_profile, extras=extras)
    else:
        rows.remove(db, buckets, [rows.get(db, buckets, id=bucket.id)])


def _has_any(
    db: Connection, table: Table, bucket: BucketRecord, *among: ColumnElement[bool]
) -> bool:
    query = select(table.c.key).where(table.c.bucket_id == bucket.id, *among).limit(1)
    return db.execute(query).first() is not None


def count_in(db: Connection, bucket_id: bytes, object_count: int, size: int) -> None:
    _COUNT_IN.run(db, bucket=bucket_id, by_object_count=object_count, by_size=size)


def count_past(
    db: Connection, bucket_id: bytes, kept: int, undo: int, undo_bytes: int, held: int
) -> None:
    counts = {"by_version_count": +kept, "by_undo_count": +undo, "by_deposited_count": +held}
    _COUNT_PAST.run(db, bucket=bucket_id, by_undo_bytes=undo_bytes, **counts)


def count_stored(db: Connection, bucket_id: bytes, stored_bytes: int) -> None:
    _COUNT_STORED.run(db, bucket=bucket_id, by_stored_bytes=stored_bytes)


def with_undo(db: Connection) -> list[BucketRecord]:
    """Those that undo keeps, or keeps versions of."""
    found = rows.where(db, buckets, (buckets.c.undo_count > 0) | ~_IS_LIVE)
    return [it for it in map(_record, found) if it.info.undo_count or it.can_be_undeleted]


def with_setting(db: Connection, name: str) -> list[BucketRecord]:
    found = rows.where(db, buckets, _IS_LIVE, buckets.c.extras.contains(f'"{name}":'))
    return [it for it in map(_record, found) if getattr(it.extras, name)]


def page(
    db: Connection,
    after: str,
    limit: int,
    prefix: str = "",
    among: Collection[str] | None = None,
    *,
    deleted: bool = False,
) -> list[BucketRecord]:
    """With `deleted`, only those that can be restored."""
    # No name holds a tilde, and it sorts after all that they do hold.
    # Not BETWEEN, in whose lower bound PostgreSQL refuses the COLLATE that SQLAlchemy adds.
    name = buckets.c.name
    query = select(buckets).where(name > after, name >= prefix, name <= prefix + "~")
    query = query.where(buckets.c.extras.contains('"deleted_uptime_s":') if deleted else _IS_LIVE)
    if among is not None:
        query = query.where(buckets.c.name.in_(among))
    found = db.execute(query.order_by(buckets.c.name).limit(limit))
    return [_record(rows.checked(db, buckets, row)) for row in found]


def profiles(db: Connection) -> set[str]:
    return set(db.scalars(select(buckets.c.profile).where(_IS_LIVE).distinct()))


def totals(db: Connection) -> Totals:
    sums = map(func.sum, buckets.c[Totals._fields[1:]])
    query = select(func.count().filter(_IS_LIVE), *sums)
    return Totals(*(int(value or 0) for value in db.execute(query).one()))


def _of_row(settings: BucketSettings) -> dict[str, Any]:
    return settings.model_dump(include=_OF_ROW, exclude_none=True)


def _record(row: rows.Row) -> BucketRecord:
    extras, profile = BucketExtras.load(row.extras), Profile.parse(row.profile)
    # The totals have no MAC, and an audit counts them anew. Until then, rot must stop nothing.
    counts = {name: it if isinstance(it := getattr(row, name), int) else 0 for name in _TOTALS}
    info = Bucket(
        name=row.name,
        profile=row.profile,
        grouping=row.grouping,
        created_at=moment(row.created_at),
        deleted_at=row.deleted_at and moment(row.deleted_at),
        used_bytes=counts.pop("stored_bytes") * profile.k // profile.n,
        **counts,
        undo_s=extras.undo_s,
        quota_bytes=extras.quota_bytes or None,
        versioning=extras.versioning,
        object_lock=extras.object_lock,
        lifecycle=extras.lifecycle,
        openings=extras.sharing.in_force,
    )
    return BucketRecord(row.id, info, extras)
