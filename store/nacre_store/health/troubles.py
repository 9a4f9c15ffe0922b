"""Which buckets, folders and files have known damage, for showing it from the top down."""

from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, select

from nacre_core.wire.names import Health
from nacre_store.catalog import schema
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.schema import extents, objects, repairs
from nacre_store.cluster.context import Cluster

_NAMES_MAX = 10_000


class Troubles(NamedTuple):
    names: dict[str, Health]
    is_cut: bool  # there are more
    nodes_away: int

    def of_folder(self, prefix: str) -> Health | None:
        found = {health for name, health in self.names.items() if name.startswith(prefix)}
        return "lost" if "lost" in found else "damaged" if found else None


async def below(cluster: Cluster, bucket: str, keys: KeyRange) -> Troubles:
    """By key."""

    def read(db: Connection) -> dict[str, Health]:
        own = objects.c.bucket_id == buckets.get(db, bucket).id
        found = _search(db, select(objects.c.key).where(own, keys.holds(objects.c.key)))
        return {key.decode(errors="replace"): health for key, health in found.items()}

    return _troubles(cluster, await cluster.catalog.read(read))


async def of_buckets(cluster: Cluster, among: Collection[str] | None, keys: KeyRange) -> Troubles:
    query = select(schema.buckets.c.name).join_from(objects, schema.buckets)
    query = query.where(keys.holds(objects.c.key))
    query = query if among is None else query.where(schema.buckets.c.name.in_(among))
    return _troubles(cluster, await cluster.catalog.read(_search, query))


def _search(db: Connection, names: Select[Any]) -> dict[Any, Health]:
    """It starts from the damage, so a healthy bucket of any size costs nothing."""
    found: dict[Any, Health] = {}
    if db.execute(select(objects.c.key).where(objects.c.broken.is_not(None)).limit(1)).first():
        broken = names.where(objects.c.broken.is_not(None))
        found |= dict.fromkeys(db.scalars(broken.distinct().limit(_NAMES_MAX)), "lost")
    for is_lost in (True, False):
        queued = select(repairs.c.segment_id).where(repairs.c.lost == is_lost)
        if db.execute(queued.limit(1)).first():
            bodies = select(extents.c.body_id).where(extents.c.segment_id.in_(queued))
            query = names.where(objects.c.body_id.in_(bodies)).distinct().limit(_NAMES_MAX)
            for name in db.scalars(query):
                found.setdefault(name, "lost" if is_lost else "damaged")
    return found


def _troubles(cluster: Cluster, names: dict[str, Health]) -> Troubles:
    away = sum(bool(node.absence) for node in cluster.roster.active)
    return Troubles(names, len(names) >= _NAMES_MAX, away)
