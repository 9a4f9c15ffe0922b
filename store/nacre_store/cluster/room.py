"""A write that finds the disks full asks the auditor to give up some undo, and waits for that."""

import asyncio
import time

from sqlalchemy import Connection

from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import duty
from nacre_store.catalog.namespace import buckets
from nacre_store.cluster.context import Cluster

_PATIENCE_S = 15.0
_POLL_S = 0.1


async def ask(cluster: Cluster, size: int) -> bool:
    """For so many bytes on each node. Whether another attempt is worth making."""
    catalog, give_up_at = cluster.catalog, time.monotonic() + _PATIENCE_S
    if not await catalog.read(_can_be_made):
        return False
    await catalog.write_aside(cluster_table.want_room, size)
    while (await catalog.read(cluster_table.state)).room_wanted:
        if time.monotonic() > give_up_at:
            return False
        await asyncio.sleep(_POLL_S)
    await cluster.roster.probe()
    return True


def _can_be_made(db: Connection) -> bool:
    """It may be under way already, and have taken the last of undo."""
    is_under_way = cluster_table.state(db).room_wanted
    has_auditor = not duty.current(db).is_free_for("")
    return has_auditor and bool(buckets.totals(db).undo_count or is_under_way)
