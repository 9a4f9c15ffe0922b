"""The totals that the catalog keeps beside its rows, and counts anew to check them."""

from typing import NamedTuple

from sqlalchemy import Connection, Table, func, select

from nacre_store.catalog.schema import buckets, cluster, fragments, nodes, objects, segments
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
    found = []
    for table, names, query in [
        (buckets, ("object_count", "size"), of_objects.group_by(objects.c.bucket_id)),
        (nodes, ("fragment_count", "held_bytes"), of_fragments.group_by(fragments.c.node_id)),
        (cluster, ("segment_count",), of_segments),
    ]:
        true = {owner: counts for owner, *counts in db.execute(query)}
        # Adding 0 makes a number of whatever SQLite holds.
        for owner, *kept in db.execute(select(table.c.id, *(table.c[it] + 0 for it in names))):
            for name, count, right in zip(names, kept, true.get(owner, (0, 0)), strict=False):
                if count != right:
                    found.append(Miscount(table, owner, name, count - int(right)))
    return found


def correct(db: Connection, wrong: list[Miscount]) -> None:
    for table, owner, name, error in wrong:
        db.execute(table.update().where(table.c.id == owner).values({name: table.c[name] - error}))
