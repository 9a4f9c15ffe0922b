"""Chooses the nodes for a new segment, and spares for the fragments of an old one."""

import asyncio
import contextlib
import hashlib
import os
import random
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin import node_sets as stored_sets
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.upkeep.repairs import BACKOFF_S_MAX
from nacre_store.cluster import node_sets, placement
from nacre_store.cluster.node_sets import NodeSet
from nacre_store.cluster.placement import Candidate
from nacre_store.cluster.roster import Node, Roster

# Another process may have changed the sets, for nodes that came and went unseen.
_KEPT_S = 300.0
_SETS_COMPARED = 8

_rng = random.Random()  # noqa: S311  (placement need not be secret)
os.register_at_fork(after_in_child=_rng.seed)


class _Known(NamedTuple):
    zones: dict[str, str]
    sets: list[NodeSet]
    at: float


class Chooser:
    def __init__(self, catalog: Catalog, roster: Roster) -> None:
        self._catalog = catalog
        self._roster = roster
        self._known: dict[int, _Known] = {}
        self._turn = asyncio.Lock()

    async def for_segment(self, count: int, size: int) -> list[Node]:
        """For so many fragments of this size."""
        sets, active = await self.sets(count), self._roster.active
        if not sets:
            return choose_freely(active, count, size)
        by_name = {node.name: node for node in active}

        def rank(own: NodeSet) -> tuple[int, float]:
            found = [_candidate(by_name[it], size) for it in own if it in by_name]
            doubt = sum(it.doubt for it in found) + 8 * (len(own) - len(found))
            return doubt, placement.draw(min((it.free_bytes for it in found), default=0), _rng)

        if rank(best := min(_rng.sample(sets, _SETS_COMPARED), key=rank))[0]:
            best = min(sets, key=rank)
        return _choose(active, count, size, (), best, best)

    async def sets(self, fragment_count: int) -> list[NodeSet]:
        """None in a small cluster, or while the catalog cannot say."""
        zones = {node.name: node.record.zone for node in self._roster.active}
        if not (width := node_sets.width_for(fragment_count, len(zones))):
            return []
        async with self._turn:
            known = self._known.get(width)
            if not (known and known.zones == zones and time.monotonic() < known.at + _KEPT_S):
                with contextlib.suppress(UnavailableError):
                    self._known[width] = known = _Known(
                        zones, await self._fitted(width), time.monotonic()
                    )
        return known.sets if known else []

    async def _fitted(self, width: int) -> list[NodeSet]:
        """Worked out in a read, so that no writer waits for it."""

        def fit(db: Connection) -> tuple[list[NodeSet], list[NodeSet]]:
            zones = {it.name: it.zone for it in nodes.every(db) if it.state == "active"}
            old = stored_sets.get(db, width)
            is_large = node_sets.width_for(width, len(zones))
            return old, node_sets.regroup(old, zones, width) if is_large else []

        old, new = await self._catalog.read(fit)
        if new and new != old:
            await self._catalog.write_aside(stored_sets.save, width, new)
        return new


def choose_spares(
    sets: Sequence[NodeSet], free: list[Node], count: int, size: int, staying: Sequence[Node]
) -> list[Node]:
    """For so many fragments, of a segment whose others stay on these nodes."""
    if not (count and sets):
        return choose_freely(free, count, size, staying)
    names = sorted(node.name for node in staying)
    return _choose(free, count, size, staying, node_sets.nearest(sets, names, 1) or [], names)


def choose_freely(
    able: Sequence[Node], count: int, size: int, taken: Sequence[Node] = ()
) -> list[Node]:
    candidates, zones = [_candidate(it, size) for it in able], [it.record.zone for it in taken]
    return [able[at] for at in placement.choose(candidates, count, _rng, zones)]


def _choose(
    able: Sequence[Node],
    count: int,
    size: int,
    taken: Sequence[Node],
    home: NodeSet,
    partners: Sequence[str],
) -> list[Node]:
    """From `home` if it can. The same partners always get the same stand-in, which adds one set."""
    members = [it for it in able if it.name in home]
    if (
        not taken
        and len(members) >= count
        and not any(_candidate(it, size).doubt for it in members)
    ):
        return choose_freely(members, count, size)
    order = [_place_in_line(it, home, " ".join(partners)) for it in able]
    candidates, zones = [_candidate(it, size) for it in able], [it.record.zone for it in taken]
    return [able[at] for at in placement.choose(candidates, count, _rng, zones, order)]


def _place_in_line(node: Node, home: NodeSet, partners: str) -> float:
    """One that has just failed a move comes last, or every retry would pick it again."""
    if node.failed_move_at and time.monotonic() - node.failed_move_at < 2 * BACKOFF_S_MAX:
        return 1 + node.failed_move_at
    draw = hashlib.sha256(f"{partners} {node.name}".encode()).digest()
    return -1 if node.name in home else int.from_bytes(draw[:6]) / 2**48


def _candidate(node: Node, size: int) -> Candidate:
    free_bytes = node.status.free_bytes if node.status else 0
    unable = node.absence is not None or free_bytes < 2 * size
    doubt = 4 * unable + 2 * (node.standing == "failing") + node.shunned
    return Candidate(node.record.zone, free_bytes, doubt)
