"""How status shows a large cluster: by zone, and then only the nodes that need attention."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from nacre_core.wire.api import NodeInfo
from nacre_core.wire.node import is_nearly_full

# Up to so many nodes, each has its own line.
LISTED_MAX = 16


class ZoneSummary(NamedTuple):
    name: str
    nodes: list[NodeInfo]

    @property
    def online_count(self) -> int:
        return sum(node.online for node in self.nodes)

    @property
    def held_bytes(self) -> int:
        return sum(node.held_bytes for node in self.nodes)

    @property
    def least_free_bytes(self) -> int | None:
        return min((it.free_bytes for it in self.nodes if it.free_bytes is not None), default=None)


def summarise(nodes: Sequence[NodeInfo]) -> list[ZoneSummary]:
    """Empty for a small cluster. Very many zones are shown as one."""
    by_zone = defaultdict(list)
    for node in nodes if len(nodes) > LISTED_MAX else ():
        by_zone[node.zone].append(node)
    if len(by_zone) > LISTED_MAX:
        return [ZoneSummary(f"{len(by_zone):,} zones", [*nodes])]
    names = sorted(by_zone, key=lambda name: (len(name), name))
    return [ZoneSummary(f"zone {name}", by_zone[name]) for name in names]


def needs_attention(node: NodeInfo) -> bool:
    is_full = node.free_bytes is not None and is_nearly_full(node.free_bytes, node.total_bytes or 0)
    return not node.online or node.state != "active" or node.standing != "good" or is_full
