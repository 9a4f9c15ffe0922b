"""Keeps every entry of the journal on enough nodes, and drops those that no snapshot needs."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.format.entry import volume_of
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import every, together
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.engine import outbox
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.journal.sources import Sources
from nacre_store.journal.spool import Spool

_BATCH_ENTRIES = 64
_RETRY_S = 2.0


class TopUp(NamedTuple):
    short: int  # entries that had too few copies
    left: int  # and still have


async def top_up(cluster: Cluster, spool: Spool | None = None, *, repair: bool = True) -> TopUp:
    """Only true copies count, and only those on active nodes that answer.

    With `spool`, all entries that the nodes have go there as they are read.
    """
    shipper, catalog = cluster.shipper, cluster.catalog
    active = {node.record.id: node for node in cluster.roster.active}
    is_shipped, copies, short, left = await shipper.ship_fully(), shipper.copies, 0, 0
    # Later ones may be on their way.
    last = max(catalog.epoch.shipped, catalog.epoch.head.shipped)
    wanted = range((await catalog.peek(cluster_table.state)).floor + 1, last + 1)
    own = await catalog.peek(_newest, cluster.id, wanted)
    sources = spool.sources if spool else Sources.of(cluster)

    async def lacking() -> AsyncIterator[tuple[bytes, list[Node]]]:
        async for volume in spool.fetching(0) if spool else sources.volumes(wanted.start, last):
            for stored, entry, holder_ids in volume:
                own.pop(stored, None)
                if entry.number in wanted:
                    yield stored, [active[it] for it in holder_ids if it in active]
        for stored in own:  # which no node has
            yield stored, []

    async for batch, holders in _batches(lacking(), cluster):
        held = await shipper.send(batch, _apart(holders, cluster)) if repair else holders
        if len(holders) < copies:
            short, left = short + len(batch), left + len(batch) * (len(held) < copies)
    is_sure = sum(it not in sources.answering for it in active) < copies
    is_done = repair and is_shipped and is_sure and not left and copies == shipper.copies
    if (left or is_done) and bool(left) != (await catalog.peek(cluster_table.state)).lacks_copies:
        await catalog.write_aside(partial(cluster_table.set_state, lacks_copies=bool(left)))
    return TopUp(short, left)


async def top_up_if_short(cluster: Cluster) -> bool:
    """False if it has tried in vain."""
    state = await cluster.catalog.peek(cluster_table.state)
    is_possible = sum(not it.problem for it in cluster.roster.active) >= cluster.shipper.copies
    if not (state.lacks_copies and cluster.catalog.epoch.is_compared and is_possible):
        return True
    await top_up(cluster)
    return not (await cluster.catalog.peek(cluster_table.state)).lacks_copies


async def keep_topping_up(cluster: Cluster) -> None:
    async def attempt() -> None:
        began = time.monotonic()
        if not await top_up_if_short(cluster):  # each attempt reads the whole journal
            await asyncio.sleep(_RETRY_S + 10 * (time.monotonic() - began))

    await every(1, attempt, "topping up the journal")


async def move_off_inactive(cluster: Cluster) -> None:
    """Before a node that has been drained is let go."""
    await cluster.roster.probe()
    if (await top_up(cluster)).left:
        raise UnavailableError(
            f"The journal needs {cluster.shipper.copies} other nodes that are up and have room. "
            "See `nacre status`."
        )


async def trim(cluster: Cluster) -> None:
    """Only once the entry that raised the floor is safe. A node that is away waits for the next."""

    async def trim_one(node: Node) -> None:
        with contextlib.suppress(NodeError):
            await node.client.trim(volume_of(record.floor))

    record, sources = await cluster.catalog.read(cluster_table.get), Sources.of(cluster)
    # A second history is known by its numbers being ours too, so ours stay until it could be seen.
    async for volume in sources.volumes(0, record.floor):
        numbers = [it.entry.number for it in volume if it.entry.number > record.settled]
        if len(set(numbers)) < len(numbers):
            await cluster.catalog.write_aside(cluster_table.hold, holds.TWO_HISTORIES)
    absent = sum(node.record.id not in sources.answering for node in cluster.roster.active)
    is_safe = absent < cluster.shipper.copies and await cluster.shipper.ship_fully()
    if is_safe and not (await cluster.catalog.peek(cluster_table.state)).hold:
        await together(
            trim_one(it) for it in cluster.roster.nodes if it.record.id in sources.answering
        )


def _newest(db: Connection, cluster_id: bytes, wanted: range) -> dict[bytes, None]:
    """Those that the catalog itself still has."""
    found, after = [], max(wanted.start, wanted.stop - 2 * outbox.ENTRIES_KEPT) - 1
    while after < wanted.stop - 1:
        some, after = outbox.between(db, cluster_id, after, wanted.stop - 1)
        found += some
    return dict.fromkeys(found)


def _apart(holders: list[Node], cluster: Cluster) -> list[Node]:
    """Without those that share a zone, for each zone that could have a copy and has none."""
    zones = {node.record.zone: node for node in holders}
    unused = {it.record.zone for it in cluster.roster.active if not it.problem} - zones.keys()
    extra = [node for node in holders if node not in zones.values()]
    return [*zones.values(), *extra][: max(len(zones), cluster.shipper.copies - len(unused))]


async def _batches(
    entries: AsyncIterator[tuple[bytes, list[Node]]], cluster: Cluster
) -> AsyncIterator[tuple[list[bytes], list[Node]]]:
    """Runs of those that have the same holders, and too few in distinct zones."""
    batch, shared = list[bytes](), list[Node]()
    async for stored, holders in entries:
        if batch and (set(holders) != set(shared) or len(batch) == _BATCH_ENTRIES):
            yield batch, shared
            batch = []
        if len(_apart(holders, cluster)) < cluster.shipper.copies:
            batch, shared = [*batch, stored], holders
    if batch:
        yield batch, shared
