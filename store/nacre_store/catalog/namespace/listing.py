"""Listing a bucket. A page costs the same however many keys lie under one prefix."""

import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Column, Connection, Row, Select, Table, bindparam, select

from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets, objects, uploads
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.namespace.uploads import UploadRecord

T = TypeVar("T")

# No UTF-8 text holds this byte, so `prefix + PAST` follows every key that begins with `prefix`.
PAST = b"\xff"
_ROWS_MIN = 8

SEARCHED_KEYS_MAX = 10_000


class Query(NamedTuple):
    prefix: str
    delimiter: str
    after: str
    limit: int
    within: str = ""  # no key outside this prefix is seen, whatever `prefix` is

    def bounds(self, first: bytes = b"") -> tuple[bytes, bytes]:
        """The first position to look at, and the one before which to stop."""
        starts = self.prefix.encode(), self.within.encode()
        return max(first, *starts), min(start + PAST for start in starts)

    def folder_of(self, key: bytes) -> bytes | None:
        delimiter = self.delimiter.encode()
        cut = key.find(delimiter, len(self.prefix.encode())) if delimiter else -1
        return None if cut < 0 else key[: cut + len(delimiter)]


class Listing(NamedTuple, Generic[T]):
    entries: list[T]
    prefixes: list[str]
    next: str | None  # the last key or prefix, if more follow


def _in_order_of(column: Column[bytes]) -> Select[Any]:
    table = column.table
    return (
        select(table, column.label("position"))
        .where(table.c.bucket_id == bindparam("bucket"))
        .where(column >= bindparam("first"), column < bindparam("before"))
        .order_by(column)
        .limit(bindparam("limit"))
    )


_IN_ORDER = {it.table: _in_order_of(it) for it in (schema.objects.c.key, schema.uploads.c.place)}
_KEYS = _IN_ORDER[schema.objects].with_only_columns(schema.objects.c.key)


def of_objects(db: Connection, bucket: str, query: Query) -> Listing[Stored]:
    after = query.after.encode()
    return _page(db, schema.objects, bucket, query, after, lambda row: Stored.of(row, bucket))


def search(db: Connection, bucket: str, query: Query, text: str) -> Listing[Stored]:
    """Keys that hold `text`, in any case and either form of accents.

    It reads only so many, and `next` says how far it got.
    """
    (first, before), wanted = query.bounds(query.after.encode() + b"\0"), _folded(text)
    bounds = {"first": first, "before": before}
    asked = {"bucket": buckets.get(db, bucket).id, "limit": SEARCHED_KEYS_MAX, **bounds}
    keys = [key.decode(errors="replace") for key in db.scalars(_KEYS, asked)]
    found = list(islice((key for key in keys if wanted in _folded(key)), query.limit))
    more = keys[-1] if len(keys) == SEARCHED_KEYS_MAX else None
    entries = [objects.get(db, bucket, key).stored for key in found]
    return Listing(entries, [], found[-1] if len(found) == query.limit else more)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


def of_uploads(db: Connection, bucket: str, query: Query, after_id: str) -> Listing[UploadRecord]:
    """With `after_id`, it goes on among the uploads of the key `query.after`."""
    after = uploads.place(query.after, after_id) + (b"" if after_id else PAST)
    return _page(db, schema.uploads, bucket, query, after, uploads.record_of)


def _page(
    db: Connection,
    table: Table,
    bucket: str,
    query: Query,
    after: bytes,
    entry_of: Callable[[Row[Any]], T],
) -> Listing[T]:
    bucket_id = buckets.get(db, bucket).id
    found = list(islice(walk(db, table, bucket_id, query, after), query.limit + 1))
    shown = found[: query.limit]
    return Listing(
        [entry_of(row) for _, row in shown if row is not None],
        [name.decode() for name, row in shown if row is None],
        shown[-1][0].decode() if len(found) > query.limit > 0 else None,
    )


def walk(
    db: Connection, table: Table, bucket_id: bytes, query: Query, after: bytes
) -> Iterator[tuple[bytes, Row[Any] | None]]:
    """Each key with its row, or a shared prefix with None."""
    statement, rows_max = _IN_ORDER[table], query.limit + 1
    first, before = query.bounds(after + b"\0")
    row_count = _ROWS_MIN if query.delimiter else rows_max
    while True:
        bounds = {"first": first, "before": before}
        found = db.execute(statement, {"bucket": bucket_id, "limit": row_count, **bounds}).all()
        useful = 0
        for row in found:
            if rows.checked(db, table, row).bucket_id != bucket_id:
                rows.refuse(db, table)
            if row.position < first:
                continue
            useful += 1
            if (shared := query.folder_of(row.key)) is None:
                first = row.position + b"\0"
                yield row.key, row
                continue
            first = shared + PAST
            if shared > after:
                yield shared, None
        if len(found) < row_count:
            return
        # Rows under a shared prefix are read in vain, so read about as many as were of use.
        row_count = min(max(2 * useful, _ROWS_MIN), rows_max)
