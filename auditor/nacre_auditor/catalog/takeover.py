"""Makes one change of another history in this catalog. No version of an object is given up."""

from collections.abc import Sequence
from functools import partial

from sqlalchemy import Connection

from nacre_core.format.segment import parse_header
from nacre_core.wire.errors import DataLostError
from nacre_core.wire.names import KEY_BYTES_MAX
from nacre_store.catalog import schema
from nacre_store.catalog.backup import restore
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.catalog.namespace import buckets, history, locks, objects, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.history import Draft
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.storage import bodies, pages
from nacre_store.journal.replica import Replica

_TAKEN = "taken over"
_LEFT = {
    "uploads": "left out; begin the upload again",
    "parts": "left out; send the part again",
    "reports": "left out, since it is of another chain",
    "deposits": "left out; make or end the deposit again",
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
        steps = {"objects": self._take_object, "versions": self._take_version}
        step = partial(steps[change.table], other) if change.table in steps else _take_row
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
            if current := objects.find_in(db, own, key):
                history.delete(db, own, key, current)
            return _TAKEN
        bucket = _bucket_for(db, other, bucket_id)
        theirs = objects.get(
            other, rows.get(other, schema.buckets, id=bucket_id).name, key
        ).require_whole()
        ours = objects.find(db, bucket.info.name, key)
        if ours and ours.info.etag != theirs.info.etag and (is_contested or bucket.id != bucket_id):
            key = _renamed(theirs)
        elif ours and is_contested:
            _take_guards(db, bucket, ours, theirs)
            return "kept, since it has the same bytes here"
        if (
            ours
            and ours.id == theirs.id
            and ours.body_id == theirs.body_id
            and ours.extras != theirs.extras
        ):
            history.annotate(db, ours, tags=theirs.extras.tags)
            _take_guards(db, bucket, objects.get(db, bucket.info.name, key), theirs)
        else:
            _commit(db, bucket, key, theirs, self._copy_body(db, other, theirs, bucket))
        return (
            _TAKEN if key == theirs.info.key else f"{_TAKEN} as {key}, since both have written it"
        )

    def _take_version(
        self, other: Connection, db: Connection, change: Change, _is_contested: bool
    ) -> str:
        if change.rest is None:
            return "kept; remove it again, if you wish"
        bucket = _bucket_for(db, other, change.key[0])
        row = rows.get(other, schema.versions, bucket_id=change.key[0], place=change.key[1])
        theirs, key = versions.record_of(row, bucket.info.name), row.key.decode()
        ours = objects.find_version(db, bucket, key, theirs.id, 0)
        if ours and ours.state == "undo" and not ours.is_held and theirs.extras.lock:
            # Undo would not keep it.
            history.forget(db, ours.row)
        elif ours:
            if ours.state != "undo":
                _take_guards(db, bucket, ours, theirs)
            return "kept, since this history has it too"
        latest = objects.find_in(db, bucket, key) or versions.newest(db, bucket, key)
        if not theirs.body_id:
            return "left out, since it is a delete marker"
        body_id = self._copy_body(db, other, theirs.require_whole(), bucket)
        if latest and latest.id > theirs.id and theirs.info.version:
            bodies.make_live(db, body_id)
            pages.close(db, body_id)
            stored = theirs.stored.with_extras(deposits=[])
            copy = theirs._replace(bucket_id=bucket.id, body_id=body_id, stored=stored)
            versions.add(db, schema.KEPT, copy, theirs.info.size)
            locks.note(db, bucket, theirs.extras.lock)
            return _TAKEN
        _commit(db, bucket, _renamed(theirs), theirs, body_id)
        return f"{_TAKEN} as {_renamed(theirs)}"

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
                buckets.count_stored(db, bucket.id, row.stored_bytes)
        return history.clone(db, theirs, source=other)


def owner_if_unchanged(own: Connection, other: Connection, extent: Change) -> Change | None:
    """The row of the extent's object, if that is the same in both."""
    ours, theirs = (rows.find(it, schema.objects, body_id=extent.key[0]) for it in (own, other))
    table = JOURNALLED["objects"]
    return table.change(table.values_of(theirs)) if ours and ours == theirs else None


def name_of(catalogs: Sequence[Connection], change: Change) -> str:
    table = JOURNALLED[change.table]
    key = dict(zip(table.names, change.key, strict=False))
    db, row = next((db, row) for db in catalogs if (row := rows.find(db, table.table, **key)))
    if change.table in ("objects", "versions", "uploads"):
        return f"{rows.get(db, schema.buckets, id=row.bucket_id).name}/{row.key.decode()}"
    return str(getattr(row, "name", None) or " ".join(map(str, change.key)))


def _bucket_for(db: Connection, other: Connection, bucket_id: bytes) -> BucketRecord:
    """Both histories may have made a bucket of that name, or this one may have deleted it."""
    row = rows.get(other, schema.buckets, id=bucket_id)
    if not rows.find(db, schema.buckets, name=row.name):
        table = JOURNALLED["buckets"]
        rows.add(db, schema.buckets, **restore.values_by_name(table.change(table.values_of(row))))
    own = buckets.get(db, row.name, or_deleted=True)
    return buckets.undelete(db, own) if own.info.deleted_at else own


def _renamed(theirs: ObjectRecord) -> str:
    suffix = f".other-history-{theirs.id[-8:]}"
    return theirs.info.key.encode()[: KEY_BYTES_MAX - len(suffix)].decode(errors="ignore") + suffix


def _commit(
    db: Connection, bucket: BucketRecord, key: str, theirs: ObjectRecord, body_id: bytes
) -> None:
    info = theirs.info.model_copy(update={"bucket": bucket.info.name, "key": key})
    stored = Stored(info, theirs.extras)
    if key != theirs.info.key:  # nobody has opened that name
        stored = stored.with_extras(is_public=False)
    draft = Draft(stored, theirs.log.page_count, id=theirs.id)
    history.commit(db, bucket, draft, body_id)
    _take_guards(db, bucket, objects.get(db, bucket.info.name, key), theirs)


def _take_guards(
    db: Connection, bucket: BucketRecord, ours: ObjectRecord, theirs: ObjectRecord
) -> None:
    """The stricter lock, and the more private ACL."""
    lock, is_public = ours.extras.lock, ours.extras.is_public and theirs.extras.is_public
    if theirs.extras.lock:
        locks.note(db, bucket, lock := locks.stricter(theirs.extras.lock, lock))
    if (lock, is_public) != (ours.extras.lock, ours.extras.is_public):
        history.annotate(db, ours, lock=lock, is_public=is_public)


def _take_row(db: Connection, change: Change, is_contested: bool) -> str:
    table, values = JOURNALLED[change.table].table, restore.values_by_name(change)
    if change.rest is None or values.get("deleted_at"):
        return "kept; remove it again, if you wish"
    is_there = rows.find(db, table, id=values["id"]) is not None
    if is_contested and is_there and not values.get("revoked_at"):
        return "kept as this history has it"
    if isinstance(ledger.whole_or_not(db, lambda db: rows.save(db, table, values)), Exception):
        return "left out, since this history has another of that name"
    return _TAKEN
