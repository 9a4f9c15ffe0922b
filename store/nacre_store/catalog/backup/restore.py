"""Brings the rows of a snapshot up to date with what the nodes hold now."""

import math
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import (
    Column,
    Connection,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    case,
    exists,
    func,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite

from nacre_core.wire.node import FragmentName
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster, duty, jobs, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.storage import garbage, moves, segments
from nacre_store.catalog.storage.segments import Fragment, PlacedSegment

# Past whatever the lost catalog may have handed out after its snapshot.
_GENERATIONS_SKIPPED = 10_000
_GENERATION_MAX = 10**8  # a node is not trusted to leave us numbers
_SEQUENCE_SKIPPED = 2**32

_found = Table(
    "found",
    MetaData(),
    Column("segment_id", LargeBinary, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("generation", Integer, primary_key=True),
    Column("node_id", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)


class Unknown(NamedTuple):
    segment_count: int
    fragment_count: int


def reset(db: Connection) -> None:
    """Drops what only the processes and the snapshots of that time had a use for."""
    db.execute(schema.cluster.update().values(hold=cluster.RECOVERING))
    duty.vacate(db)
    garbage.expire_leases(db, math.inf)
    for name in moves.unfinished(db):
        moves.give_up(db, name)
    for record in snapshots.every(db):
        snapshots.drop(db, record)
    while garbage.has_work(db):
        garbage.sweep(db)


def wear_out_keys(db: Connection) -> None:
    """How often they were used after the snapshot is not known."""
    fresh = {"tagged_blocks": segments.BLOCKS_PER_TAG_KEY_MAX}
    for table in (schema.cluster, schema.buckets):
        db.execute(table.update().values(fresh))


def enter_nodes(db: Connection, met: Iterable[NodeRecord], borrowed: Mapping[str, str]) -> None:
    """`borrowed` has a zone for each address at which a node runs for the recovery alone.

    One that joined after the snapshot takes the zone of the node which it replaced. Otherwise it
    gets its address's zone if others are in that, or else one of its own.
    """
    known = {node.id: node for node in nodes.every(db)}
    zones = {node.zone for node in known.values()}
    for node in met:
        zone = borrowed.get(node.url)
        shared = zone if zone in zones else None
        if node.id in known:
            nodes.save(db, known[node.id]._replace(url=known[node.id].url if zone else node.url))
            continue
        older = next((it for it in nodes.every(db) if it.name == node.name), None)
        if older:
            old = nodes.set_aside(db, older)
            known[old.id] = old
            jobs.ask_for(db, "drain", old.id, old.name)
        url = older.url if older and zone else node.url
        nodes.save(db, node._replace(url=url, zone=older.zone if older else shared or node.zone))
    _found.drop(db, checkfirst=True)
    _found.create(db)


def enter_inventory(db: Connection, node_id: bytes, names: Iterable[FragmentName]) -> None:
    insert = (postgresql if db.dialect.name == "postgresql" else sqlite).insert(_found)
    if rows := [
        {**name._asdict(), "node_id": node_id}
        for name in names
        if name.generation < _GENERATION_MAX
    ]:
        db.execute(insert.on_conflict_do_nothing(), rows)


def copies(db: Connection, segment_ids: Sequence[bytes]) -> dict[bytes, list[Fragment]]:
    """By segment, the newest generation first."""
    query = select(_found).where(_found.c.segment_id.in_(segment_ids))
    found = defaultdict(list)
    for *name, node_id in db.execute(query.order_by(_found.c.generation.desc())):
        found[name[0]].append(Fragment(FragmentName(*name), node_id, written=True))
    return found


def renewed(name: FragmentName) -> FragmentName:
    return name._replace(generation=name.generation + _skip())


def set_placement(db: Connection, old: PlacedSegment, fragments: Sequence[Fragment]) -> None:
    """What it replaces is forgotten, not declared dead: a recovery has nothing deleted."""
    changed = [pair for pair in zip(old.fragments, fragments, strict=True) if pair[0] != pair[1]]
    for before, after in changed:
        segments.set_dead(db, segments.named(before.name))
        db.execute(
            schema.fragments.delete().where(
                segments.named(before.name) | segments.named(after.name)
            )
        )
        segments.add_fragments(db, old.segment, [after])


def finish(db: Connection, sequence_seen: int) -> Unknown:
    is_known = exists().where(schema.fragments.c.segment_id == _found.c.segment_id)
    counts = select(func.count(_found.c.segment_id.distinct()), func.count()).where(~is_known)
    unknown = Unknown(*db.execute(counts).one())
    _found.drop(db)
    _skip_generations(db)
    cluster.accept(db, sequence_seen + _SEQUENCE_SKIPPED)
    return unknown


def accept_old(db: Connection, sequence_seen: int) -> None:
    """Ends the hold on a catalog that is behind the nodes, and skips what it may have forgotten."""
    if cluster.get(db).hold:
        wear_out_keys(db)
        _skip_generations(db)
    cluster.accept(db, sequence_seen)


def _skip_generations(db: Connection) -> None:
    own, held = schema.segments.c, schema.fragments.c
    placed = select(func.max(held.generation)).where(held.segment_id == own.id).scalar_subquery()
    highest = case((placed > own.generation, placed), else_=own.generation)
    db.execute(schema.segments.update().values(generation=highest + _skip()))


def _skip() -> int:
    """Random, so that two recoveries from one snapshot hand out different generations."""
    return _GENERATIONS_SKIPPED * (1 + secrets.randbelow(25))
