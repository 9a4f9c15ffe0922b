"""Whether an object's rows are all there, and fit together."""

from collections.abc import Iterator

from sqlalchemy import ColumnElement, Connection, Table, select

from nacre_core.format.segment import parse_header
from nacre_store.catalog import schema
from nacre_store.catalog.engine import integrity, ledger, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets, joined_parts, objects, versions
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.storage import bodies, pages
from nacre_store.errors import DamagedRowError

_ROWS_PER_BATCH = 500


def is_sound(db: Connection, bucket: str, keys: KeyRange) -> bool:
    try:
        owner = buckets.get(db, bucket)
        among = schema.objects.c.bucket_id == owner.id, keys.holds(schema.objects.c.key)
        count = 0
        for row in _rows(db, schema.objects, *among):
            count += 1
            if not rows.holds(db, schema.objects, row) or (
                not row.broken and _flaw(db, schema.objects, row)
            ):
                return False
    except DamagedRowError:
        return False
    return keys != KeyRange() or count == owner.info.object_count


def mark_all(catalog: Catalog) -> None:
    """Marks as broken each version whose rows are true, and yet do not fit together."""
    with catalog.transaction(writing=False) as db, integrity.scanning(db):
        for table in (schema.objects, schema.versions):
            for row in _rows(db, table, table.c.broken.is_(None), table.c.body_id.is_not(None)):
                if rows.holds(db, table, row) and _flaw(db, table, row):
                    catalog.write_aside_now(_mark, table, row)
        ledger.of(db).met_damage = False


def require_extents(
    db: Connection, body_id: bytes, size: int, bucket_id: bytes, *, may_go_on: bool = False
) -> None:
    """An old version's body `may_go_on` with the pages of later ones."""
    end = 0
    for extent in bodies.covering(db, body_id, range(size)):
        row, end = rows.get(db, schema.segments, id=extent.segment_id), extent.end
        fits = (
            0 <= extent.offset < extent.offset + extent.length <= parse_header(row.header)[0].size
        )
        if not fits or extent.start < 0 or row.bucket_id != bucket_id:
            rows.refuse(db, schema.extents)
    if end != size or (not may_go_on and bodies.extents_over(db, body_id, range(size, 2**62), 2)):
        rows.refuse(db, schema.extents)


def _rows(db: Connection, table: Table, *among: ColumnElement[bool]) -> Iterator[rows.Row]:
    query = select(table).where(*among).execution_options(yield_per=_ROWS_PER_BATCH)
    with db.execute(query) as result:
        yield from result


def _flaw(db: Connection, table: Table, row: rows.Row) -> str | None:
    try:
        bodies.require_live(db, row.body_id)
        is_old = table is schema.versions
        record = versions.record_of(row, "") if is_old else objects.record_of(db, row, "")
        require_extents(db, row.body_id, record.log.end, row.bucket_id, may_go_on=is_old)
        if count := record.extras.part_count:
            joined_parts.page(db, row.body_id, range(1, count + 1))
        if _pages_fit(db, record):
            return None
    except DamagedRowError:
        pass
    return "the catalog's record of where its bytes are is incomplete, or contradicts itself"


def _pages_fit(db: Connection, record: ObjectRecord) -> bool:
    size, log = record.log.base_bytes, record.log
    found = pages.read(db, record.body_id, log)
    for page in found:
        is_stored = not page.length or log.base_bytes <= page.start <= log.end - page.length
        if min(page) < 0 or page.offset + page.removed > size or not is_stored:
            return False
        size += page.length - page.removed
    return (size, sum(page.length for page in found)) == (record.info.size, log.page_bytes)


def _mark(db: Connection, table: Table, seen: rows.Row) -> None:
    """Its body is kept in any case."""
    key = {column.name: getattr(seen, column.name) for column in table.primary_key}
    if row := rows.find(db, table, **key):
        body = rows.get(db, schema.bodies, id=row.body_id)
        rows.change(db, schema.bodies, body, state=bodies.LIVE)
        if why := _flaw(db, table, row):
            rows.change(db, table, row, broken=why)
        ledger.of(db).met_damage = False
