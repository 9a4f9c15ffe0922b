"""Looks ahead of a long read for segments with too few fragments.

Once a reply has begun it can only be cut, and a cut cannot say why.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Sequence

from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.segments.reader import PATIENCE_S
from nacre_store.streams.read_plan import Stretch


async def doubtful(cluster: Cluster, stretches: Sequence[Stretch]) -> list[Stretch]:
    """One byte of each stretch that seems unreadable. Only reading it proves that."""
    held: dict[Node, list[FragmentName]] = defaultdict(list)
    for placed in {extent.segment_id: each for extent, each in stretches}.values():
        for fragment, node in zip(
            placed.fragments, await cluster.roster.holders(placed), strict=True
        ):
            held[node].append(fragment.name)
    found = await together(_present(node, names) for node, names in held.items())
    present = set().union(*found)
    return [
        Stretch(byte, placed)
        for extent, placed in stretches
        if (byte := _byte_without_source(extent, placed, present))
    ]


async def _present(node: Node, names: list[FragmentName]) -> set[FragmentName]:
    if not node.shunned:
        with contextlib.suppress(NodeError, TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                sizes = await node.client.sizes(names)
            return {name for name, size in zip(names, sizes, strict=True) if size}
    return set()


def _byte_without_source(
    extent: Extent, placed: PlacedSegment, present: set[FragmentName]
) -> Extent | None:
    geometry = placed.segment.geometry
    sources = {fragment.name.number for fragment in placed.fragments if fragment.name in present}
    if geometry.margin(geometry.n - len(sources)) >= 0:
        return None
    size = geometry.block_bytes
    for start in range(extent.start - extent.offset % size, extent.end, size):
        byte = extent.within(range(start, max(start, extent.start) + 1))
        if geometry.place(*geometry.position(byte.offset // size))[1] not in sources:
            return byte
    return None
