"""Keeps every entry of the journal on enough nodes, and drops those that no snapshot needs."""

import contextlib
from collections import defaultdict
from functools import partial
from typing import NamedTuple

from nacre_core.format.entry import volume_of
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.engine import outbox
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.journal.sources import Sources
from nacre_store.journal.spool import Spool


class TopUp(NamedTuple):
    short: int  # entries that had too few copies
    left: int  # and still have


async def top_up(cluster: Cluster, spool: Spool | None = None, *, repair: bool = True) -> TopUp:
    """Only true copies count, and only those on active nodes that answer.

    With `spool`, the entries go there as they are read.
    """
    shipper, active = cluster.shipper, {node.record.id: node for node in cluster.roster.active}
    is_shipped = await shipper.ship_fully()
    epoch, copies, short, left = cluster.catalog.epoch, shipper.copies, 0, 0
    # Later ones may be on their way.
    first, last = (
        (await cluster.catalog.peek(cluster_table.state)).floor + 1,
        max(epoch.shipped, epoch.head.shipped),
    )
    sources = spool.sources if spool else Sources.of(cluster)
    async for volume in spool.fetching(first) if spool else sources.volumes(first, last):
        lacking: dict[frozenset[Node], list[bytes]] = defaultdict(list)
        for stored, entry, holder_ids in volume:
            holders = [active[it] for it in holder_ids if it in active]
            if first <= entry.number <= last and len(apart := _apart(holders, cluster)) < copies:
                lacking[frozenset(apart)].append(stored)
                short += len(holders) < copies
        for holders_now, entries in lacking.items():
            for batch in _batches(entries):
                held = await shipper.send(batch, holders_now) if repair else holders_now
                left += len(batch) * (len(held) < copies)
    is_sure = sum(it not in sources.answering for it in active) < copies
    if repair and is_shipped and is_sure and not left and copies == shipper.copies:
        if (await cluster.catalog.peek(cluster_table.state)).lacks_copies:
            await cluster.catalog.write_aside(partial(cluster_table.set_state, lacks_copies=False))
    elif left:
        await cluster.catalog.write_aside(partial(cluster_table.set_state, lacks_copies=True))
    return TopUp(short, min(left, short))


async def top_up_if_short(cluster: Cluster) -> None:
    state, up = (
        await cluster.catalog.peek(cluster_table.state),
        [not it.problem for it in cluster.roster.active],
    )
    if (
        state.lacks_copies
        and cluster.catalog.epoch.is_compared
        and sum(up) >= cluster.shipper.copies
    ):
        await top_up(cluster)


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
            await node.client.trim(volume_of(floor))

    floor = (await cluster.catalog.read(cluster_table.get)).floor
    if (
        await cluster.shipper.ship_fully()
        and not (await cluster.catalog.peek(cluster_table.state)).hold
    ):
        await together(trim_one(node) for node in cluster.roster.nodes if not node.problem)


def _apart(holders: list[Node], cluster: Cluster) -> list[Node]:
    """Without those that share a zone, for each zone that could have a copy and has none."""
    zones = {node.record.zone: node for node in holders}
    unused = {it.record.zone for it in cluster.roster.active if not it.problem} - zones.keys()
    extra = [node for node in holders if node not in zones.values()]
    return [*zones.values(), *extra][: max(len(zones), cluster.shipper.copies - len(unused))]


def _batches(entries: list[bytes]) -> list[list[bytes]]:
    batches, size = [list[bytes]()], 0
    for stored in entries:
        if size >= outbox.BATCH_BYTES:
            batches, size = [*batches, []], 0
        batches[-1].append(stored)
        size += len(stored)
    return batches
