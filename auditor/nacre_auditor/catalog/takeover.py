"""Makes one change of another history in this catalog. No version of an object is given up."""

from collections.abc import Sequence
from functools import partial

from sqlalchemy import Connection

from nacre_core.format.segment import parse_header
from nacre_core.wire.errors import DataLostError
from nacre_core.wire.names import KEY_BYTES_MAX
from nacre_store.catalog import schema
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.backup import restore
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.catalog.namespace import buckets, joined_parts, objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.objects import ObjectRecord
from nacre_store.catalog.storage import bodies, pages
from nacre_store.journal.replica import Replica

_TAKEN = "taken over"
_LEFT = {
    "uploads": "left out; begin the upload again",
    "parts": "left out; send the part again",
    "reports": "left out, since it is of another chain",
}


class Takeover:
    def __init__(self, catalog: Catalog, replica: Replica) -> None:
        self._catalog = catalog
        self._replica = replica
        self.is_whole = True

    def take(self, other: Connection, change: Change, *, is_contested: bool) -> str:
        """Says what became of it. `is_contested` means that this history changed the row too."""
        if change.table in _LEFT:
            return _LEFT[change.table]
        step = partial(self._take_object, other) if change.table == "objects" else _take_row
        try:
            return self._catalog.write_aside_now(step, change, is_contested)
        except DataLostError as error:
            self.is_whole = False
            return f"NOT taken over: {error.detail}"

    def _take_object(
        self, other: Connection, db: Connection, change: Change, is_contested: bool
    ) -> str:
        bucket_id, key = change.key[0], change.key[1].decode()
        if change.rest is None:
            own = buckets.by_id(db, bucket_id)
            if is_contested or own is None:
                return "kept, since this history has written it"
            objects.delete(db, own.info.name, key, lambda _old: None)
            return _TAKEN
        bucket = _bucket_for(db, other, bucket_id)
        theirs = objects.get(
            other, rows.get(other, schema.buckets, id=bucket_id).name, key
        ).require_whole()
        ours = objects.find(db, bucket.info.name, key)
        if ours and ours.info.etag != theirs.info.etag and (is_contested or bucket.id != bucket_id):
            suffix = f".other-history-{theirs.body_id.hex()[:8]}"
            key = key.encode()[: KEY_BYTES_MAX - len(suffix)].decode(errors="ignore") + suffix
        elif ours and is_contested:
            return "kept, since it has the same bytes here"
        body_id = self._copy_body(db, other, theirs, bucket)
        info = theirs.info.model_copy(update={"bucket": bucket.info.name, "key": key})
        objects.commit(
            db,
            bucket,
            objects.Stored(info, theirs.extras),
            body_id,
            lambda _old: None,
            theirs.log.page_count,
        )
        return (
            _TAKEN if key == theirs.info.key else f"{_TAKEN} as {key}, since both have written it"
        )

    def _copy_body(
        self, db: Connection, other: Connection, theirs: ObjectRecord, bucket: BucketRecord
    ) -> bytes:
        for extent in bodies.covering(other, theirs.body_id, range(theirs.log.end)):
            row = rows.get(other, schema.segments, id=extent.segment_id)
            shape, copies = (
                parse_header(row.header)[0].geometry,
                self._replica.search.copies([row.id])[row.id],
            )
            if shape.margin(shape.n - len({copy.name.number for copy in copies})) < 0:
                raise DataLostError("too few of its fragments are on the nodes that answer")
            if not rows.find(db, schema.segments, id=row.id):
                rows.add(
                    db, schema.segments, **row._asdict() | {"bucket_id": bucket.id, "users": 0}
                )
        bodies.begin(db, body_id := new_id(), 0)
        pages.copy(db, theirs.body_id, theirs.log, body_id, other)
        numbers = range(1, theirs.extras.part_count + 1)
        joined_parts.copy(db, joined_parts.page(other, theirs.body_id, numbers), body_id)
        return body_id


def owner_if_unchanged(own: Connection, other: Connection, extent: Change) -> Change | None:
    """The row of the extent's object, if that is the same in both."""
    ours, theirs = (rows.find(it, schema.objects, body_id=extent.key[0]) for it in (own, other))
    table = JOURNALLED["objects"]
    return table.change(table.values_of(theirs)) if ours and ours == theirs else None


def name_of(catalogs: Sequence[Connection], change: Change) -> str:
    table = JOURNALLED[change.table]
    key = dict(zip(table.names, change.key, strict=False))
    db, row = next((db, row) for db in catalogs if (row := rows.find(db, table.table, **key)))
    if change.table in ("objects", "uploads"):
        return f"{rows.get(db, schema.buckets, id=row.bucket_id).name}/{row.key.decode()}"
    return str(getattr(row, "name", None) or " ".join(map(str, change.key)))


def _bucket_for(db: Connection, other: Connection, bucket_id: bytes) -> BucketRecord:
    """Both histories may have made a bucket of that name, or this one may have deleted it."""
    row = rows.get(other, schema.buckets, id=bucket_id)
    if not rows.find(db, schema.buckets, name=row.name):
        table = JOURNALLED["buckets"]
        rows.add(db, schema.buckets, **restore.values_by_name(table.change(table.values_of(row))))
    return buckets.get(db, row.name)


def _take_row(db: Connection, change: Change, is_contested: bool) -> str:
    table, values = JOURNALLED[change.table].table, restore.values_by_name(change)
    if change.rest is None:
        return "kept; remove it again, if you wish"
    is_there = rows.find(db, table, id=values["id"]) is not None
    if is_contested and is_there and not values.get("revoked_at"):
        return "kept as this history has it"
    if isinstance(ledger.whole_or_not(db, lambda db: rows.save(db, table, values)), Exception):
        return "left out, since this history has another of that name"
    return _TAKEN
