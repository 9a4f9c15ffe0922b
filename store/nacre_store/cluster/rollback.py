"""Notices a node that has been restored from an old copy, without waiting for an audit.

After each start, a node tells the sequence number that it found on its disk. If it has been given
fragments since that number, it is asked for them, and those that it lacks are queued for repair.
"""

import contextlib
from collections import Counter
from collections.abc import Mapping
from functools import partial

from nacre_core.nodes.client import NodeClient, NodeError
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.node import BATCH_FRAGMENTS_MAX, FragmentName, NodeStatus
from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.storage import segments
from nacre_store.catalog.upkeep import repairs


async def check(
    catalog: Catalog, node: NodeRecord, status: NodeStatus, clients: Mapping[bytes, NodeClient]
) -> None:
    """Once for each run of a node, whichever process sees it first. `clients` are by node id."""
    checked_run, given_at = await catalog.read(nodes.last_check, node.id)
    if checked_run == status.run:
        return
    after, lacking = b"", 0
    while status.resumed_at < given_at and (
        names := await catalog.read(
            segments.given_since, node.id, status.resumed_at, after, BATCH_FRAGMENTS_MAX
        )
    ):
        if absent := await _lacking(clients[node.id], names):
            await _queue(catalog, absent, clients)
        after, lacking = names[-1].segment_id, lacking + len(absent)
    if status.resumed_at < given_at:  # then it may lack entries of the journal too
        await catalog.write_aside(partial(cluster.set_state, lacks_copies=True))
    if lacking:
        log.warning("node lacks files that it had", node=node.name, count=lacking)
    await catalog.write_aside(nodes.set_checked, node.id, status.run)


async def _lacking(client: NodeClient, names: list[FragmentName]) -> list[FragmentName]:
    return [name for name, size in zip(names, await client.sizes(names), strict=True) if not size]


async def _queue(
    catalog: Catalog, absent: list[FragmentName], clients: Mapping[bytes, NodeClient]
) -> None:
    """Asks the other holders too, since the nodes of one machine are restored together."""
    found, gone = await catalog.read(segments.needed, [it.segment_id for it in absent]), {*absent}
    fragments = [fragment for placed in found.values() for fragment in placed.fragments]

    async def ask(node_id: bytes) -> None:
        with contextlib.suppress(NodeError):  # then it is away, which is counted elsewhere
            own = [it.name for it in fragments if it.node_id == node_id]
            gone.update(await _lacking(clients[node_id], own))

    await together(map(ask, {it.node_id for it in fragments} & clients.keys()))
    counts = Counter(name.segment_id for name in gone)
    margins = {it: placed.segment.geometry.margin(counts[it]) for it, placed in found.items()}
    await catalog.record(repairs.notice_all, margins)
