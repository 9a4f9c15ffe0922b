"""Between versions and what stores them: how a body is kept, and who needs a segment."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, and_, bindparam, func, select

from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.schema import extents, fragments, repairs
from nacre_store.catalog.storage import packs, pages, segments
from nacre_store.pages import piece_table

_LOST = Prepared(
    select(extents.c.start, extents.c.length)
    .join_from(extents, repairs, repairs.c.segment_id == extents.c.segment_id)
    .where(extents.c.body_id == bindparam("body"), repairs.c.lost)
)


class Storage(NamedTuple):
    """How an object is kept, as far as the catalog knows."""

    segment_count: int
    stored_bytes: int
    node_ids: set[bytes]
    awaits_repair: bool
    lost: bool
    checked_at: float | None


def storage(db: Connection, body_id: bytes) -> Storage:
    used = select(extents.c.segment_id).where(extents.c.body_id == body_id)
    sizes = select(func.count(), func.sum(schema.segments.c.stored_bytes))
    unaudited = func.count().filter(~schema.segments.c.audited)
    sizes = sizes.add_columns(unaudited, func.min(schema.segments.c.checked_at))
    count, size, never, oldest = db.execute(sizes.where(schema.segments.c.id.in_(used))).one()
    holders = select(fragments.c.node_id).distinct().where(fragments.c.segment_id.in_(used))
    node_ids = set(db.execute(holders.where(fragments.c.state != segments.DEAD)).scalars())
    queued = select(repairs.c.lost).distinct().where(repairs.c.segment_id.in_(used))
    lost = set(db.execute(queued).scalars())
    if count == 1:
        size = _share_of_pack(db, body_id, int(size))
    return Storage(
        count, int(size or 0), node_ids, bool(lost), True in lost, None if never else oldest
    )


def _share_of_pack(db: Connection, body_id: bytes, stored_bytes: int) -> int:
    own = rows.matching(db, extents, body_id=body_id)
    held, size = sum(row.length for row in own), segments.size_of(db, own[0].segment_id)
    return (
        stored_bytes * held // size if held <= min(size, packs.TENANT_BYTES_MAX) else stored_bytes
    )


def troubled(db: Connection, body_id: bytes, mended_since: float) -> list[tuple[range, int | None]]:
    """Where in a body damage is known, each with its margin, or None if it is mended."""
    queued = repairs.c.segment_id.is_not(None)
    query = select(extents.c.start, extents.c.length, repairs.c.margin).join_from(
        extents, schema.segments
    )
    query = query.outerjoin(repairs, repairs.c.segment_id == extents.c.segment_id).where(
        extents.c.body_id == body_id, queued | (schema.segments.c.mended_at > mended_since)
    )
    return [(range(start, start + length), margin) for start, length, margin in db.execute(query)]


def is_lost(db: Connection, record: ObjectRecord) -> bool:
    """Whether an audit has found bytes of this version beyond repair. Its body may have others."""
    if not (lost := _LOST.rows(db, body=record.body_id)):
        return False
    own = piece_table.pieces(pages.read(db, record.body_id, record.log), range(record.info.size))
    return any(
        it.start < start + length and start < it.stop for it in own for start, length in lost
    )


def lost_among(db: Connection, records: Collection[ObjectRecord]) -> set[bytes]:
    """The bodies of those that are known not to read."""
    found = {it.body_id for it in records if it.row.broken}
    if db.execute(select(repairs.c.segment_id).where(repairs.c.lost).limit(1)).first():
        found |= {it.body_id for it in records if is_lost(db, it)}
    return found


def using(db: Connection, segment_id: bytes, limit: int) -> list[ObjectName]:
    """Current versions come first."""

    def uses(table: Table) -> ColumnElement[bool]:
        own = select(extents.c.body_id).where(extents.c.segment_id == segment_id)
        if table is schema.objects:
            return table.c.body_id.in_(own)
        # Later pages of its body are none of an old version's business.
        end = table.c.base_bytes + table.c.page_bytes
        early = own.where(extents.c.body_id == table.c.body_id, extents.c.start < end)
        return table.c.body_id.in_(own) & early.correlate(table).exists()

    return _names(db, limit, uses)


def naming(db: Connection, body_ids: Collection[bytes], limit: int) -> list[ObjectName]:
    return _names(db, limit, lambda table: table.c.body_id.in_(body_ids))


def broken(db: Connection, limit: int, **among: bytes | None) -> list[ObjectName]:
    def is_broken(table: Table) -> ColumnElement[bool]:
        named = (table.c[name] == it for name, it in among.items() if it)
        return and_(table.c.broken.is_not(None), *named)

    return _names(db, limit, is_broken)


def _names(
    db: Connection, limit: int, chosen: Callable[[Table], ColumnElement[bool]]
) -> list[ObjectName]:
    """Also of rows that fail their check, as far as they can be read."""
    names = list[ObjectName]()
    for table in (schema.objects, schema.versions):
        query = select(table, schema.buckets.c.name).join_from(table, schema.buckets)
        found = db.execute(query.where(chosen(table)).limit(limit - len(names)))
        names += sorted((_name(db, table, row) for row in found.all()), key=str)
    return names


def _name(db: Connection, table: Table, row: rows.Row) -> ObjectName:
    if not rows.holds(db, table, row):
        return ObjectName(bucket=row.name, key=row.key.decode(errors="replace"))
    stored = Stored.of(row, row.name)
    version = stored.info.version if table is schema.objects else stored.version.id
    return ObjectName(bucket=row.name, key=stored.info.key, version=version)
