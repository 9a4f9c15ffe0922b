"""Strays: copies of a segment's fragments that lie outside its placement.

A fragment that was rebuilt elsewhere leaves one, and so does an old disk that is put back. When
the placement has too few blocks, they may be all that is left.
"""

import contextlib
import secrets
from collections.abc import Callable

from nacre_core.crypto.tags import TagKeys
from nacre_core.nodes.client import FragmentMissingError, NodeError, Records
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.segments.assembly import Assembly

# A node that was away gets less, since it is likely to be so still.
_ASKING_S, _ASKING_ABSENT_S = 3.0, 1.0


async def find(cluster: Cluster, placed: PlacedSegment) -> list[tuple[FragmentName, Node]]:
    """By the nodes' own word. All are asked, since one may have come back just now."""
    segment, known = placed.segment, {(it.name, it.node_id) for it in placed.fragments}

    async def ask(node: Node) -> list[tuple[FragmentName, Node]]:
        try:
            deadline_s = _ASKING_ABSENT_S if node.problem else _ASKING_S
            names = await node.client.copies(segment.id, deadline_s)
        except NodeError:
            return []
        fitting = (name for name in names if name.number < segment.geometry.n)
        strays = [(name, node) for name in fitting if (name, node.record.id) not in known]
        return strays[: 2 * segment.geometry.n]  # a node is not trusted to end its list

    return [stray for own in await together(map(ask, cluster.roster.nodes)) for stray in own]


async def is_renamed(cluster: Cluster, placed: PlacedSegment, number: int, holder: Node) -> bool:
    """Whether the holder has the fragment under another generation, as a block's tag shows."""
    segment, keys = placed.segment, TagKeys.of(cluster.master, placed.segment.key_ids)
    stripe = secrets.randbelow(segment.geometry.stripes)
    with contextlib.suppress(NodeError, FragmentMissingError):
        for name in await holder.client.copies(segment.id, _ASKING_S):
            if name.number == number and name != placed.fragments[number].name:
                records = await holder.client.records(name, segment, [stripe])
                return keys.hold(segment, stripe, number, records[stripe])
    return False


async def fill_in(
    cluster: Cluster, placed: PlacedSegment, assembly: Assembly, draw: Callable[[int], None]
) -> None:
    """Gives the assembly what it still lacks. A block counts only if it passes its tags."""
    segment, keys = placed.segment, TagKeys.of(cluster.master, placed.segment.key_ids)

    def receive(number: int, records: Records) -> None:
        true = {at: it for at, it in records.items() if keys.hold(segment, at, number, it)}
        assembly.receive(number, true)

    failed = set()
    for name, node in await find(cluster, placed):
        if assembly.complete or node in failed:
            continue
        stripes = segment.geometry.stripes_of(assembly.unsolved)
        draw(len(stripes) * segment.record_bytes)
        try:
            with contextlib.suppress(FragmentMissingError):
                await compute(
                    receive, name.number, await node.client.records(name, segment, stripes)
                )
        except NodeError:
            failed.add(node)
