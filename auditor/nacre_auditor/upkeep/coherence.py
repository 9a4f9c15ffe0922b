"""The coherence pass: checks that the signatures recorded beside the blocks form codewords.

It reads no block, so it is cheap, and it proves nothing intact. It finds absent and misshapen files
and wrong parity sooner than the full pass would, and queues them for a real audit.
"""

from collections import defaultdict

from sqlalchemy import Connection

from nacre_auditor.upkeep.walk import Walk
from nacre_core.field.signature import SIGNATURE_BYTES, split, stored_signer
from nacre_core.nodes.client import NodeError, Read
from nacre_core.runtime.process.tasks import together
from nacre_store.catalog.storage.segments import PlacedSegment, Scope
from nacre_store.catalog.upkeep import passes, repairs
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node

_PASSES_PER_FULL_PASS = 4
# One sector for each block's trailer.
_SHARE_READ = 1 / 16


class Coherence:
    def __init__(self, cluster: Cluster, pass_period_s: float) -> None:
        self._cluster = cluster
        period_s = pass_period_s / _PASSES_PER_FULL_PASS
        self._walk = Walk(cluster.catalog, passes.COHERENCE, Scope(), period_s, _SHARE_READ)

    async def pass_if_due(self) -> None:
        if await self._walk.is_under_way(may_begin=True):
            async for step in self._walk.steps():
                if doubtful := await find_doubtful(self._cluster, step):
                    await self._cluster.catalog.record(_queue, doubtful)
                await self._walk.save()
            await self._walk.save()


async def find_doubtful(cluster: Cluster, page: list[PlacedSegment]) -> list[PlacedSegment]:
    asked: dict[Node, list[Read]] = defaultdict(list)
    for placed in page:
        stripes = range(placed.segment.geometry.stripes)
        for fragment, node in zip(
            placed.fragments, await cluster.roster.holders(placed), strict=True
        ):
            if not node.problem:
                asked[node].append(Read(fragment.name, placed.segment, stripes))
    recorded: dict[bytes, dict[int, bytes]] = defaultdict(dict)

    async def ask(node: Node, reads: list[Read]) -> None:
        try:
            signatures = await node.client.maps(reads)
        except NodeError as error:
            node.failed(error)
            return
        for read, signature in zip(reads, signatures, strict=True):
            recorded[read.name.segment_id][read.name.number] = signature

    await together(ask(node, reads) for node, reads in asked.items())
    return [placed for placed in page if not _coheres(placed, recorded[placed.segment.id])]


def _coheres(placed: PlacedSegment, signatures: dict[int, bytes]) -> bool:
    shape = placed.segment.geometry
    groups = range(min(shape.rotations, shape.groups))
    if any(len(it) != len(groups) * shape.depth * SIGNATURE_BYTES for it in signatures.values()):
        return False
    by_group: dict[int, dict[int, bytes]] = defaultdict(dict)
    for number, joined in signatures.items():
        for stripe, signature in enumerate(split(joined)):
            group, index = shape.block_at(stripe, number)
            by_group[group][index] = signature
    return all(map(shape.code.signature_checks(stored_signer().alpha).agree, by_group.values()))


def _queue(db: Connection, doubtful: list[PlacedSegment]) -> None:
    for placed in doubtful:
        repairs.notice(db, placed.segment.id, placed.segment.geometry.margin(0, 1))
