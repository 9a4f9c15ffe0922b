"""Finds the versions that still lack a SHA-256, smallest first."""

from typing import NamedTuple

from sqlalchemy import Connection, Table, select, tuple_

from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import objects, versions
from nacre_store.catalog.namespace.records import ObjectRecord


class Lane(NamedTuple):
    table: Table
    sizes: range


def page(db: Connection, lane: Lane, after: ObjectRecord | None, limit: int) -> list[ObjectRecord]:
    """What only undo keeps is left out: it would be read for nothing, once for every edit."""
    own = lane.table.c
    place = (after.info.size, after.body_id) if after else (lane.sizes.start, b"")
    query = select(lane.table).where(own.has_sha256.is_(None), own.size < lane.sizes.stop)
    query = query.where(tuple_(own.size, own.body_id) > place)
    if lane.table is schema.versions:
        query = query.where(own.dropped_at.is_(None), own.body_id.is_not(None))
    found = []
    for row in db.execute(query.order_by(own.size, own.body_id).limit(limit)).all():
        bucket = rows.get(db, schema.buckets, id=rows.checked(db, lane.table, row).bucket_id).name
        is_old = lane.table is schema.versions
        found.append(
            versions.record_of(row, bucket) if is_old else objects.record_of(db, row, bucket)
        )
    return found
