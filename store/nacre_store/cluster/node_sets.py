"""Node sets: the few groups of nodes within which a large cluster places its segments.

Placed at random on 100 nodes, some segment would lie on almost any three. With as many sets as
nodes, few trios share one, and yet each node has many partners to be rebuilt from.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from random import Random
from typing import TypeVar

T = TypeVar("T")
NodeSet = list[str]  # by name, so that a node's replacement takes its places

# Narrower segments lie within the sets of this width, and so add no trios of their own.
_WIDTH_MIN = 6
# With fewer nodes for each member, sets would spare little, and make it harder to fill disks.
_NODES_PER_MEMBER_MIN = 3
_COMPARED_MAX = 16
_SWAPS_COMPARED = 128


def width_for(fragment_count: int, node_count: int) -> int | None:
    """None if the cluster is too small for sets."""
    width = max(fragment_count, _WIDTH_MIN)
    return width if node_count >= _NODES_PER_MEMBER_MIN * width else None


def regroup(sets: Iterable[Sequence[str]], zones: Mapping[str, str], width: int) -> list[NodeSet]:
    """Fits `sets` to these nodes and their zones, with few changes, since data stays put."""
    return _Grouping(sets, zones, width).run()


def nearest(sets: Iterable[list[T]], names: Iterable[T], strangers_max: int) -> list[T] | None:
    """The one with most of these nodes, if it has two, and lacks no more than so many."""
    wanted = set(names)
    best = max(sets, key=lambda own: len(wanted.intersection(own)), default=[])
    return best if len(wanted.intersection(best)) >= max(len(wanted) - strangers_max, 2) else None


class _Grouping:
    def __init__(self, sets: Iterable[Sequence[str]], zones: Mapping[str, str], width: int) -> None:
        self._zones = zones
        self._width = width
        self._rng = Random(width)  # noqa: S311  (every process must come to the same sets)
        self._sizes = Counter(zones.values())
        self._load = dict.fromkeys(sorted(zones), 0)
        self._partners: dict[str, Counter[str]] = defaultdict(Counter)
        kept = [[it for it in dict.fromkeys(own) if it in zones][:width] for own in sets]
        kept = [*sorted(kept, key=len, reverse=True), *([] for _ in zones)][: len(zones)]
        self._sets: list[NodeSet] = [[] for _ in kept]
        for own, names in zip(self._sets, kept, strict=True):
            for name in self._spread(names):
                self._add(own, name)

    def run(self) -> list[NodeSet]:
        self._admit_newcomers()
        while lacking := [own for own in self._sets if len(own) < self._width]:
            queue: list[str] = []
            for own in lacking:
                self._add(own, self._take(queue, own))
        while any([self._relieve_by(it) for it, load in self._load.items() if load < self._width]):  # noqa: C419
            pass
        return sorted(map(sorted, self._sets))

    def _admit_newcomers(self) -> None:
        """To their share of the old sets. Else those that join together would only meet there."""
        if len(newcomers := [name for name, load in self._load.items() if not load]) < 2:
            return
        for _ in range(round(sum(self._load.values()) / len(self._load))):
            for name in newcomers:
                self._relieve_by(name)

    def _spread(self, names: NodeSet) -> NodeSet:
        """Without those that crowd a zone, since zones have changed."""
        while names:
            counts = self._zone_counts(names)
            [(fullest, most)], open_zone = counts.most_common(1), min(self._open_zones(names))
            if most <= counts[open_zone] + 1:
                break
            names = [
                it for it in names if it != next(n for n in names if self._zones[n] == fullest)
            ]
        return names

    def _take(self, queue: list[str], own: NodeSet) -> str:
        """A node in few sets, from a zone that this set has least of, and new to its members."""
        zones = self._open_zones(own)

        def fits(name: str) -> bool:
            return self._zones[name] in zones and name not in own

        if not any(map(fits, queue)):
            queue[:] = sorted(self._load, key=lambda it: (self._load[it], self._rng.random()))
        compared = islice(filter(fits, queue), _COMPARED_MAX)
        queue.remove(name := min(compared, key=lambda it: (self._load[it], self._met(it, own))))
        return name

    def _relieve_by(self, name: str) -> bool:
        """Puts a node that is in too few sets in the place of one that is in too many."""
        zone, swaps = self._zones[name], []
        if not (busy := {it for it, load in self._load.items() if load > self._load[name] + 1}):
            return False
        first = self._rng.randrange(len(self._sets))
        for at in range(first - len(self._sets), first):
            if name not in (own := self._sets[at]) and not busy.isdisjoint(own):
                counts = self._zone_counts(own)
                swaps += [
                    (-self._load[it], self._met(name, own), at, it)
                    for it in own
                    if it in busy
                    and (self._zones[it] == zone or counts[zone] < counts[self._zones[it]])
                ]
                if len(swaps) >= _SWAPS_COMPARED:
                    break
        if not swaps:
            return False
        *_, at, leaving = min(swaps)
        self._sets[at].remove(leaving)
        self._count(self._sets[at], leaving, -1)
        self._add(self._sets[at], name)
        return True

    def _open_zones(self, own: NodeSet) -> set[str]:
        counts = self._zone_counts(own)
        free = {zone: counts[zone] for zone, size in self._sizes.items() if counts[zone] < size}
        least = min(free.values())
        return {zone for zone, count in free.items() if count == least}

    def _zone_counts(self, own: NodeSet) -> Counter[str]:
        return Counter(self._zones[it] for it in own)

    def _met(self, name: str, own: NodeSet) -> int:
        return sum(self._partners[name][it] for it in own)

    def _add(self, own: NodeSet, name: str) -> None:
        self._count(own, name, 1)
        own.append(name)

    def _count(self, others: NodeSet, name: str, sign: int) -> None:
        self._load[name] += sign
        for other in others:
            self._partners[name][other] += sign
            self._partners[other][name] += sign
