"""Rebuilds a catalog from the master key and the nodes alone. It changes nothing on the nodes."""

import contextlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import islice

from sqlalchemy import Connection

from nacre_auditor.catalog.meeting import Met, meet
from nacre_core.crypto import authority
from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.wire.documents import Reply
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster, duty, jobs, nodes
from nacre_store.catalog.backup import placement, restore
from nacre_store.catalog.engine import outbox
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import bodies, garbage, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster import spreading
from nacre_store.cluster.roster import Node
from nacre_store.journal import rebuilding
from nacre_store.journal import replica as replicas
from nacre_store.journal.placement import Placement
from nacre_store.journal.replica import Replica
from nacre_store.journal.sources import Source, Sources


class Recovered(Reply):
    recovered_to: datetime
    bucket_count: int
    object_count: int
    changes_replayed: int  # commits, after the snapshot
    is_complete: bool  # whether it is sure to have every acknowledged change
    missing: list[str]
    objects_lost: list[ObjectName]  # since their rows are
    nodes_absent: list[str]
    fragments_moved: int
    objects_short: list[ObjectName]  # of fragments, on the nodes that answered
    segments_unknown: int
    fragments_unknown: int
    notes: list[str]


async def recover(
    location: str,
    master: MasterKey,
    urls: Sequence[str],
    borrowed: Mapping[str, str],
    *,
    forwarded: bool,
) -> Recovered:
    """If cut short, it may be run again.

    `borrowed` has a zone for each address at which a node runs for the recovery alone.
    """
    root = authority.root(master)
    async with ConnectionPool(root, any_name=True) as strangers, ConnectionPool(root) as pool:
        met = await meet(master, urls, strangers, pool, forwarded=forwarded)
        sources = Sources(
            master, met.cluster_id, (Source(it.record.id, it.name, it.client) for it in met.nodes)
        )
        sources.notes += met.notes
        async with replicas.opened(sources) as replica:
            await rebuilding.load_newest(replica)
            with contextlib.closing(Catalog(location, create=True, migrate=False)) as catalog:
                return await _Recovery(catalog, replica, met, borrowed).run()


class _Recovery:
    def __init__(
        self, catalog: Catalog, replica: Replica, met: Met, borrowed: Mapping[str, str]
    ) -> None:
        self._catalog = catalog
        self._replica = replica
        self._sources = replica.sources
        self._met = met.nodes
        self._borrowed = borrowed
        self._is_old = rebuilding.is_from_before_the_journal(replica)

    async def run(self) -> Recovered:
        catalog, replica, run = self._catalog, self._replica, self._replica.scratch.run
        rebuilt = await run(rebuilding.rebuild, catalog, replica)
        await catalog.write_aside(self._enter_nodes)
        if self._is_old:
            await catalog.write_aside(self._enter_old_snapshot)
        await (placed := Placement(catalog, replica, is_current=False)).run()
        settled = (await catalog.read(cluster.get)).settled
        has_other = not self._is_old and bool(
            await run(replica.spool.other_tips, replica.position, settled)
        )
        unknown = await run(self._count_unknown)
        await catalog.write_aside(self._finish, has_other)
        totals, copies = (
            await catalog.read(buckets.totals),
            await catalog.read(outbox.copies_wanted),
        )
        absent = [
            it for it in await catalog.read(nodes.every) if it.id not in self._sources.answering
        ]
        is_sure = sum(node.state == "active" for node in absent) < copies and not self._is_old
        return Recovered(
            recovered_to=moment(replica.ended_at),
            bucket_count=totals.bucket_count,
            object_count=totals.object_count,
            changes_replayed=replica.commit_count,
            is_complete=is_sure and not (rebuilt.missing or has_other),
            missing=rebuilt.missing,
            objects_lost=rebuilt.objects_lost,
            nodes_absent=[node.name for node in absent],
            fragments_moved=placed.moved,
            objects_short=list(placed.short),
            segments_unknown=unknown[0],
            fragments_unknown=unknown[1],
            notes=[*self._sources.notes, *[holds.TWO_HISTORIES] * has_other],
        )

    def _enter_nodes(self, db: Connection) -> None:
        known = {node.id: node for node in nodes.every(db)}
        for node in self._met:
            if own := known.get(node.record.id):
                if node.record.url not in self._borrowed:
                    nodes.save(db, own._replace(url=node.record.url))
            elif self._may_be_new(node):
                self._enter_new(db, node)
            else:
                self._sources.answering.pop(node.record.id, None)
                self._sources.notes.append(
                    f"The node {node.name} at {node.record.url} is left out: "
                    "it was retired, or never used."
                )

    def _may_be_new(self, node: Node) -> bool:
        """A whole journal tells of every node that was added."""
        base, seen = self._replica.base, node.status.sequence if node.status else 0
        return bool(self._is_old or self._replica.gaps) and seen >= (
            base.index.sequence if base else 0
        )

    def _enter_new(self, db: Connection, node: Node) -> None:
        """It takes the zone of the node that it replaced, or else of others at its address."""
        known, record = nodes.every(db), node.record
        zone = self._borrowed.get(record.url)
        if older := next((it for it in known if it.name == record.name), None):
            old = nodes.set_aside(db, older)
            jobs.ask_for(db, "drain", old.id, old.name)
            record = record._replace(url=older.url if zone else record.url, zone=older.zone)
        elif zone and any(it.zone == zone for it in known):
            record = record._replace(zone=zone)
        elif zone:
            self._sources.notes.append(
                f"The address of {node.name} is not known. Give it with "
                f"`nacre nodes change {node.name} --url URL`."
            )
        nodes.save(db, record)

    def _enter_old_snapshot(self, db: Connection) -> None:
        """So that it is collected, once the journal has taken its place."""
        if base := self._replica.base:
            bodies.begin(db, body_id := cluster.new_id(), 0)
            for start, segment in enumerate(filter(None, (*base.index.segments, base.segment))):
                segments.add(db, PlacedSegment(segment, b"", []))
                bodies.add_extents(db, body_id, [Extent(start, segment.id, 0, 1)])

    def _count_unknown(self) -> tuple[int, int]:
        """Segments, and their fragments."""
        held, unknown = self._replica.search.counts(), [0, 0]
        with self._catalog.transaction(writing=False) as db:
            while some := dict(islice(held, 1000)):
                for segment_id in some.keys() - placement.known_among(db, some):
                    unknown = [unknown[0] + 1, unknown[1] + some[segment_id]]
        return unknown[0], unknown[1]

    def _finish(self, db: Connection, has_other: bool) -> None:
        duty.vacate(db)
        garbage.end_leases(db)
        restore.finish(db, max(node.status.sequence for node in self._met if node.status))
        spreading.ask_after_recovery(db)
        if has_other:
            cluster.hold(db, holds.TWO_HISTORIES)
