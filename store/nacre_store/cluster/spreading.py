"""Asks for the job that spreads segments over the zones. Until it ends, status promises no zone."""

import contextlib
from collections.abc import Collection, Iterator

from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.format.segment import Segment
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from nacre_store.cluster import placement


def ask(db: Connection) -> None:
    jobs.ask_for(db, "rebalance", b"zones", jobs.OVER_ZONES)


def ask_after_move(db: Connection, segment: Segment, target_zone: str) -> None:
    """Not after one that relieves a zone, or the job would keep beginning anew."""
    held = segments.zones_of(db, segment.id)
    if 1 < held.count(target_zone) == max(map(held.count, held)) and placement.is_crowded(
        held, nodes.zones(db).values(), segment.geometry.tolerance
    ):
        ask(db)


def ask_after_recovery(db: Connection) -> None:
    """It may have taken up copies that had been moved away."""
    if _can_be_crowded(db, nodes.zones(db).values()):
        ask(db)


@contextlib.contextmanager
def changing_nodes(db: Connection) -> Iterator[None]:
    """What was spread well over the old zones need not be so over the new."""
    before = nodes.zones(db)
    yield
    after = nodes.zones(db)
    if after == before or not _can_be_crowded(db, after.values()):
        return
    held = nodes.holdings(db)
    has_moved = any(
        before.get(it) != zone and held[it].fragment_count for it, zone in after.items()
    )
    if has_moved or any(
        placement.zones_tolerated(after.values(), it.n, it.m)
        > placement.zones_tolerated(before.values(), it.n, it.m)
        for it in map(Profile.parse, {*buckets.profiles(db), cluster_table.default_profile(db)})
    ):
        ask(db)


def _can_be_crowded(db: Connection, zones: Collection[str]) -> bool:
    has_data = any(it.fragment_count for it in nodes.holdings(db).values())
    return has_data and 1 < len(set(zones)) < len(zones)
