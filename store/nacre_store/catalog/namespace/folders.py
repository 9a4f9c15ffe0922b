"""Questions about all the files of a folder."""

import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple, Self

from sqlalchemy import ColumnElement, Connection, Table, exists, func, select

from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.listing import PAST
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.schema import extents, repairs, segments
from nacre_store.catalog.storage.segments import HELD

_OWN = schema.objects.c
_IS_FILE = (_OWN.size > 0) | (func.substr(_OWN.key, func.length(_OWN.key)) != b"/")
_SPELLINGS_MAX = 8


class KeyRange(NamedTuple):
    first: bytes = b""
    before: bytes = PAST

    @classmethod
    def below(cls, prefix: str) -> Self:
        return cls(prefix.encode(), prefix.encode() + PAST)

    @classmethod
    def only(cls, key: str) -> Self:
        return cls(key.encode(), key.encode() + b"\0")

    def after(self, key: bytes) -> Self:
        return self._replace(first=key + b"\0")

    def within(self, other: "KeyRange") -> Self:
        return self._replace(
            first=max(self.first, other.first), before=min(self.before, other.before)
        )

    def has(self, key: bytes) -> bool:
        return self.first <= key < self.before

    @property
    def is_empty(self) -> bool:
        return self.first >= self.before

    def holds(self, column: ColumnElement[bytes]) -> ColumnElement[bool]:
        return (column >= self.first) & (column < self.before)


class Totals(NamedTuple):
    file_count: int = 0
    size: int = 0


class Condition(NamedTuple):
    checked_at: float | None  # None if some of it has never been audited
    damaged: int
    lost: int


def page(db: Connection, bucket: BucketRecord, keys: KeyRange, limit: int) -> list[ObjectRecord]:
    """Current versions, with the markers of folders."""
    query = select(schema.objects).where(*_among(bucket.id, keys)).order_by(_OWN.key).limit(limit)
    found = db.execute(query).all()
    for row in found:
        if rows.checked(db, schema.objects, row).bucket_id != bucket.id or not keys.has(row.key):
            rows.refuse(db, schema.objects)
    return [objects.record_of(db, row, bucket.info.name) for row in found]


def has_any(db: Connection, bucket_id: bytes, keys: KeyRange) -> bool:
    return db.execute(select(_OWN.key).where(*_among(bucket_id, keys)).limit(1)).first() is not None


def totals(db: Connection, bucket_id: bytes | None, keys: KeyRange) -> Totals:
    query = select(func.count(), func.sum(_OWN.size)).where(_IS_FILE, *_among(bucket_id, keys))
    count, size = db.execute(query).one()
    return Totals(count, int(size or 0))


def shares_in(
    db: Connection, segment_ids: Collection[bytes], keys: KeyRange
) -> list[tuple[bytes, int, int]]:
    """Each file that uses these segments: its body, its size, and how much of it they hold."""
    query = select(extents.c.body_id, _OWN.size, func.sum(extents.c.length))
    query = query.join_from(extents, schema.objects, _OWN.body_id == extents.c.body_id)
    query = query.where(extents.c.segment_id.in_(segment_ids), keys.holds(_OWN.key))
    found = db.execute(query.group_by(extents.c.body_id, _OWN.size))
    return [(body_id, size, min(int(held), size)) for body_id, size, held in found]


def bodies(
    db: Connection, table: Table, bucket_id: bytes, places: KeyRange, limit: int
) -> list[tuple[bytes, bytes | None]]:
    """Of current or old versions, each after its place in the table."""
    place = _OWN.key if table is schema.objects else table.c.place
    query = select(place, table.c.body_id).where(
        table.c.bucket_id == bucket_id, places.holds(place)
    )
    return [(at, body_id) for at, body_id in db.execute(query.order_by(place).limit(limit))]


def condition(db: Connection, bucket_id: bytes, keys: KeyRange) -> Condition:
    def over_extents(*columns: Any) -> Any:
        query = select(*columns).where(*_among(bucket_id, keys))
        return query.join_from(schema.objects, extents, extents.c.body_id == _OWN.body_id)

    checks = over_extents(func.count().filter(~segments.c.audited), func.min(segments.c.checked_at))
    unaudited, oldest = db.execute(
        checks.join(segments, segments.c.id == extents.c.segment_id)
    ).one()
    files = func.count(_OWN.key.distinct())
    queued = over_extents(files, files.filter(repairs.c.lost))
    waiting, lost = db.execute(
        queued.join(repairs, repairs.c.segment_id == extents.c.segment_id)
    ).one()
    broken = select(func.count()).where(*_among(bucket_id, keys), _OWN.broken.is_not(None))
    return Condition(
        None if unaudited else oldest, waiting - lost, lost + db.execute(broken).scalar_one()
    )


def has_part_on(db: Connection, bucket_id: bytes, keys: KeyRange, node_id: bytes) -> bool:
    own = schema.fragments.c
    is_held = exists().where(own.segment_id == extents.c.segment_id, own.node_id == node_id, HELD)
    query = select(_OWN.key).join_from(schema.objects, extents, extents.c.body_id == _OWN.body_id)
    return db.execute(query.where(*_among(bucket_id, keys), is_held).limit(1)).first() is not None


def similar(db: Connection, bucket_id: bytes, name: str, *, is_prefix: bool) -> str | None:
    """A key or a prefix that exists, and differs only in how its accents are encoded.

    Each folder may have been named on another machine, so each is tried in both forms.
    """
    if name.isascii():
        return None
    found, parts = [""], name.split("/")
    for left, part in zip(range(len(parts) - 1, -1, -1), parts, strict=True):
        forms = {part, unicodedata.normalize("NFC", part), unicodedata.normalize("NFD", part)}
        tried = sorted(start + form + "/" * bool(left) for start in found for form in forms)
        span = KeyRange.below if left or is_prefix else KeyRange.only
        found = [it for it in tried if has_any(db, bucket_id, span(it))][:_SPELLINGS_MAX]
    return next((it for it in found if it != name), None)


def _among(bucket_id: bytes | None, keys: KeyRange) -> list[ColumnElement[bool]]:
    return [] if bucket_id is None else [_OWN.bucket_id == bucket_id, keys.holds(_OWN.key)]
