"""The totals that the catalog keeps beside its rows, and counts anew to check them."""

from typing import NamedTuple

from sqlalchemy import Connection, Table, func, select

from nacre_store.catalog.schema import (
    buckets,
    cluster,
    fragments,
    nodes,
    objects,
    segments,
    versions,
)
from nacre_store.catalog.storage.segments import HELD


class Miscount(NamedTuple):
    table: Table
    id: bytes
    column: str
    error: int  # as a difference, which stays right while writes go on


def miscounts(db: Connection) -> list[Miscount]:
    of_objects = select(objects.c.bucket_id, func.count(), func.sum(objects.c.size))
    of_fragments = select(fragments.c.node_id, func.count(), func.sum(fragments.c.size)).where(HELD)
    of_segments = select(cluster.c.id, select(func.count()).select_from(segments).scalar_subquery())
    own = versions.c
    of_versions = select(
        own.bucket_id,
        func.count() - func.count(own.dropped_at),
        func.count(own.uptime_s),
        func.coalesce(func.sum(own.own_bytes).filter(own.uptime_s.is_not(None)), 0),
        func.count(own.dropped_at) - func.count(own.uptime_s),
    ).group_by(own.bucket_id)
    stored = select(segments.c.bucket_id, func.sum(segments.c.stored_bytes))
    found = []
    for table, names, query in [
        (buckets, ("object_count", "size"), of_objects.group_by(objects.c.bucket_id)),
        (buckets, ("version_count", "undo_count", "undo_bytes", "deposited_count"), of_versions),
        (buckets, ("stored_bytes",), stored.group_by(segments.c.bucket_id)),
        (nodes, ("fragment_count", "held_bytes"), of_fragments.group_by(fragments.c.node_id)),
        (cluster, ("segment_count",), of_segments),
    ]:
        true = {owner: counts for owner, *counts in db.execute(query)}
        # Adding 0 makes a number of whatever SQLite holds.
        for owner, *kept in db.execute(select(table.c.id, *(table.c[it] + 0 for it in names))):
            for name, count, right in zip(names, kept, true.get(owner, (0, 0, 0, 0)), strict=False):
                if count != right:
                    found.append(Miscount(table, owner, name, count - int(right)))
    return found


def correct(db: Connection, wrong: list[Miscount]) -> None:
    for table, owner, name, error in wrong:
        db.execute(table.update().where(table.c.id == owner).values({name: table.c[name] - error}))
