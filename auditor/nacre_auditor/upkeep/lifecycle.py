"""Passes of the buckets' lifecycle rules."""

import asyncio
import time

from sqlalchemy import Connection

from nacre_core.wire.rules import DAY_S
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.upkeep import expiry, monitor
from nacre_store.cluster.context import Cluster

# The shares of the time that it may take unasked: while it runs, and in all.
SHARE_WITHIN_MAX, _SHARE_MAX = 0.05, 0.005


async def pass_and_rest(cluster: Cluster) -> None:
    await asyncio.sleep(min(await one_pass(cluster, SHARE_WITHIN_MAX) / _SHARE_MAX, DAY_S / 4))


async def one_pass(cluster: Cluster, share: float = 1.0) -> float:
    """Returns the time that it has worked."""
    catalog, worked_s = cluster.catalog, 0.0
    if (await catalog.read(cluster_table.state)).hold:
        return worked_s
    for scan in await catalog.read(expiry.scans):
        first: bytes | None = b""
        while first is not None:
            began = time.monotonic()
            due, first = await catalog.read(expiry.due, scan, first)
            if due:
                await catalog.record(_expire, scan, due)
            worked_s += (took_s := time.monotonic() - began)
            await asyncio.sleep(took_s / share - took_s)
    return worked_s


def _expire(db: Connection, scan: expiry.Scan, due: list[bytes]) -> None:
    monitor.add(db, "expired", expiry.expire(db, scan, due))
