"""Gives the rows of a catalog from before the journal their MACs, and so their first entries.

It goes on from wherever it was cut short. The cluster's own row comes last, so a journal that has
that row has all the others.
"""

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import JSON, Connection, Table, select, tuple_

from nacre_core.coding.profile import Profile
from nacre_core.format.segment import parse_header
from nacre_core.wire.errors import InvalidRequestError
from nacre_store.catalog import schema
from nacre_store.catalog.backup import counts, quarantine, soundness
from nacre_store.catalog.engine import integrity, outbox, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.head import Head
from nacre_store.catalog.namespace.extras import BucketExtras, Extras, UploadPlan
from nacre_store.catalog.storage.packs import COPIED_BYTES_MAX
from nacre_store.errors import DamagedRowError

_ROWS_PER_COMMIT = 5000
_REPORTS_PER_COMMIT = 50
# Each raises, or gives a false value, if the row is broken.
_CHECKS: dict[Table, Callable[[rows.Row], object]] = {
    schema.buckets: lambda it: (Profile.parse(it.profile), BucketExtras.load(it.extras)),
    schema.objects: lambda it: (
        it.key.decode(),
        Extras.load(it.extras),
        schema.moment(it.modified_at),
        {**it.metadata},
    ),
    schema.uploads: lambda it: UploadPlan.load(it.plan),
    schema.segments: lambda it: parse_header(it.header)[0].id == it.id,
}


def seal_all(catalog: Catalog) -> None:
    if not catalog.read_now(_is_due):
        return
    catalog.write_aside_now(_begin)
    for own in rows.JOURNALLED.values():
        after: list[Any] | None = []
        while after is not None and own.table is not schema.cluster:
            after = catalog.write_aside_now(_seal_some, own.table, after)
    soundness.mark_all(catalog)
    catalog.write_aside_now(_finish)


def _is_due(db: Connection) -> bool:
    """By two marks, so that no rot can have rows blessed a second time."""
    row = db.execute(select(schema.cluster.c.is_upgrading, schema.cluster.c.mac)).first()
    return row is not None and row.is_upgrading and row.mac is None


def _begin(db: Connection) -> None:
    if _is_due(db) and outbox.find_head(db) is None:
        outbox.set_head(db, Head())


def _seal_some(db: Connection, table: Table, after: list[Any]) -> list[Any] | None:
    """Returns where to go on."""
    key, limit = (
        table.primary_key,
        _REPORTS_PER_COMMIT if table is schema.reports else _ROWS_PER_COMMIT,
    )
    query = select(table).where(table.c.mac.is_(None)).order_by(*key).limit(limit)
    found: Sequence[rows.Row] = []
    with integrity.scanning(db):
        if _is_due(db):
            found = db.execute(query.where(tuple_(*key) > tuple(after)) if after else query).all()
        after = []
        for row in found:
            if _is_broken(db, table, row):
                quarantine.add(db, table, row)
            else:
                _seal(db, table, row)
                after = [getattr(row, column.name) for column in key]
    return after if len(found) == limit else None


def _seal(db: Connection, table: Table, row: rows.Row) -> None:
    rows.change(db, table, row)
    if table is schema.segments and parse_header(row.header)[0].size <= COPIED_BYTES_MAX:
        size, own = parse_header(row.header)[0].size, schema.extents.c
        is_shared = select(own.start).where(own.segment_id == row.id, own.length < size).exists()
        if db.scalar(select(is_shared)):
            db.execute(schema.unchecked.insert(), {"segment_id": row.id})


def _is_broken(db: Connection, table: Table, row: rows.Row) -> bool:
    for column in (table.c[name] for name in rows.JOURNALLED[table.name].names):
        value = getattr(row, column.name)
        kind = dict | list | None if isinstance(column.type, JSON) else column.type.python_type
        if not (isinstance(value, kind) or (value is None and column.nullable)):
            return True
    try:
        for link in table.foreign_keys:
            rows.get(db, link.column.table, **{link.column.name: getattr(row, link.parent.name)})
        return not _CHECKS.get(table, bool)(row)
    except (ValueError, TypeError, OverflowError, InvalidRequestError, DamagedRowError):
        return True


def _finish(db: Connection) -> None:
    if not _is_due(db):
        return
    for part in db.execute(select(schema.parts)).all():
        bucket_id = rows.get(db, schema.uploads, id=part.upload_id).bucket_id
        try:
            soundness.require_extents(db, part.body_id, part.size, bucket_id)
        except DamagedRowError:
            quarantine.add(db, schema.parts, part)
    counts.correct(db, counts.miscounts(db))
    if _is_broken(db, schema.cluster, row := db.execute(select(schema.cluster)).one()):
        quarantine.add(db, schema.cluster, row)
    rows.change(db, schema.cluster, row)
    is_damaged = bool(quarantine.unreported(db, 1))  # so that an audit tells of it
    db.execute(schema.cluster.update().values(is_upgrading=False, is_damaged=is_damaged))
