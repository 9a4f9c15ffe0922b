"""Asks for the job that spreads segments over the zones. Until it ends, status promises no zone."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.format.segment import Segment
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.engine import ledger
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from nacre_store.cluster import placement
from nacre_store.errors import DamagedRowError

_JOB_ID = b"zones"


class Spread(NamedTuple):
    """Where a segment lies, and how many of those nodes it may lose."""

    node_ids: frozenset[bytes]
    tolerance: int


def ask_after_write(db: Connection, spreads: Collection[Spread]) -> None:
    """In its commit: the job passes over open bodies, and zones may have changed meanwhile."""
    zones = nodes.zones(db)
    kinds = {(tuple(sorted(zones.of(it.node_ids))), it.tolerance) for it in spreads}
    if any(placement.is_crowded(held, zones.active, m) for held, m in kinds):
        jobs.ask_for_another_round(db, "rebalance", _JOB_ID, jobs.OVER_ZONES)


def ask_after_move(db: Connection, segment: Segment, source_id: bytes, target_id: bytes) -> None:
    """A move takes any node while others are away. It must stand even if this cannot ask."""
    if ledger.of(db).hold:  # which ends as a recovery does
        return
    zones = nodes.zones(db)
    held = zones.of(segments.holder_ids(db, segment.id))
    source, target = zones.by_node.get(source_id), zones.by_node[target_id]
    is_worse = source is None or held.count(target) > held.count(source) + 1
    if is_worse and placement.is_crowded(held, zones.active, segment.geometry.tolerance):
        with contextlib.suppress(DamagedRowError):
            jobs.ask_for_another_round(db, "rebalance", _JOB_ID, jobs.OVER_ZONES)


def ask_after_recovery(db: Connection) -> None:
    """It may have taken up copies that had been moved away."""
    zones = nodes.zones(db)
    if _can_be_crowded(zones, _holding(db, zones)):
        jobs.ask_for(db, "rebalance", _JOB_ID, jobs.OVER_ZONES)


@contextlib.contextmanager
def changing_nodes(db: Connection) -> Iterator[None]:
    """What was spread well over the old zones need not be so over the new."""
    before = nodes.zones(db)
    yield
    after = nodes.zones(db)
    if after == before or not _can_be_crowded(after, holding := _holding(db, after)):
        return
    has_moved = any(before.by_node.get(it) != zone for it, zone in holding.items())
    if has_moved or any(
        placement.zones_tolerated(after.active, it.n, it.m)
        > placement.zones_tolerated(before.active, it.n, it.m)
        for it in map(Profile.parse, {*buckets.profiles(db), cluster_table.default_profile(db)})
    ):
        jobs.ask_for(db, "rebalance", _JOB_ID, jobs.OVER_ZONES)


def _holding(db: Connection, zones: nodes.Zones) -> dict[bytes, str]:
    """The zones of the nodes that hold anything, whether active or not."""
    return {it: zones.by_node[it] for it, own in nodes.holdings(db).items() if own.fragment_count}


def _can_be_crowded(zones: nodes.Zones, holding: Mapping[bytes, str]) -> bool:
    return len(set(zones.active)) > 1 and len(set(holding.values())) < len(holding)
