"""Listing a bucket. A page costs the same however many keys lie under one prefix."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from nacre_core.catalog import buckets
from nacre_core.catalog.objects import info_of
from nacre_core.catalog.schema import objects
from nacre_core.wire.api import ObjectPage

# No UTF-8 text holds this byte, so `prefix + _PAST` follows every key that begins with `prefix`.
_PAST = b"\xff"
_ROWS_MIN = 8

_BETWEEN = (
    select(objects)
    .where(objects.c.bucket_id == bindparam("bucket"))
    .where(objects.c.key > bindparam("after"), objects.c.key < bindparam("before"))
    .order_by(objects.c.key)
    .limit(bindparam("limit"))
)
_EXACTLY = select(objects).where(
    objects.c.bucket_id == bindparam("bucket"), objects.c.key == bindparam("key")
)

# A key and its row, or a shared prefix and None.
_Entry = tuple[bytes, Row[Any] | None]


def page(
    db: Connection, bucket: str, prefix: str, delimiter: str, after: str, limit: int
) -> ObjectPage:
    bucket_id = buckets.get(db, bucket).id
    walk = _entries(db, bucket_id, prefix.encode(), delimiter.encode(), after.encode(), limit + 1)
    entries = list(islice(walk, limit + 1))
    shown = entries[:limit]
    return ObjectPage(
        objects=[info_of(row, bucket) for _, row in shown if row is not None],
        prefixes=[name.decode() for name, row in shown if row is None],
        next=shown[-1][0].decode() if len(entries) > limit else None,
    )


def _entries(
    db: Connection, bucket_id: bytes, prefix: bytes, delimiter: bytes, after: bytes, rows_max: int
) -> Iterator[_Entry]:
    if prefix > after:
        yield from (
            (prefix, row) for row in db.execute(_EXACTLY, {"bucket": bucket_id, "key": prefix})
        )
    passed = max(prefix, after)
    row_count = _ROWS_MIN if delimiter else rows_max
    while True:
        bounds = {"after": passed, "before": prefix + _PAST}
        rows = db.execute(_BETWEEN, {"bucket": bucket_id, "limit": row_count, **bounds}).all()
        useful = 0
        for row in rows:
            if row.key < passed:
                continue
            useful += 1
            cut = row.key.find(delimiter, len(prefix)) if delimiter else -1
            if cut < 0:
                passed = row.key
                yield row.key, row
                continue
            shared = row.key[: cut + len(delimiter)]
            passed = shared + _PAST
            if shared > after:
                yield shared, None
        if len(rows) < row_count:
            return
        # Rows under a shared prefix are read in vain, so read about as many as were of use.
        row_count = min(max(2 * useful, _ROWS_MIN), rows_max)
