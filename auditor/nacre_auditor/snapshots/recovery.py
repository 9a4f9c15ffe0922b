"""Rebuilds a catalog from the master key and the nodes alone. It changes nothing on the nodes."""

import contextlib
import secrets
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import IO

from sqlalchemy import Connection

from nacre_auditor.snapshots.search import Found, Search
from nacre_core.buffers import KIB
from nacre_core.crypto import authority
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import Segment
from nacre_core.nodes.client import FragmentMissingError, NodeError
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.api import Reply
from nacre_core.wire.errors import DataLostError, SetupError
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import migrations
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.backup import dump, restore, snapshots
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.storage import bodies, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, Fragment, PlacedSegment
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster.roster import Node

_DEADLINE_S = 10.0
_LISTED_MAX = 1000


class Recovered(Reply):
    recovered_to: datetime
    bucket_count: int
    object_count: int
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
    """If cut short, it may be run again. For `borrowed`, see `restoring.enter_nodes`."""
    root, search = authority.root(master), Search(master, _DEADLINE_S)
    async with ConnectionPool(root, any_name=True) as strangers, ConnectionPool(root) as pool:
        await search.meet(urls, strangers, pool, forwarded=forwarded)
        with tempfile.TemporaryFile() as file:
            found = await _fetch_newest(search, file)
            with contextlib.closing(Catalog(location, create=True, migrate=False)) as catalog:
                with catalog.transaction(writing=True) as db:
                    _load(db, catalog.name, file, found, search, borrowed)
                return await _Reconciliation(catalog, search, master).run(found, borrowed)


async def _fetch_newest(search: Search, file: IO[bytes]) -> Found:
    for found in await search.snapshots():
        if found.index.version != 1:
            raise SetupError("The last snapshot is from a newer Nacre. Upgrade to use it.")
        try:
            file.seek(0)
            for part in found.parts:
                file.write(await search.read(part))
        except DataLostError:
            when = f"{found.index.taken_at:%Y-%m-%d %H:%M:%S} UTC"
            search.notes.append(f"The snapshot of {when} cannot be read from these nodes.")
        else:
            file.truncate()
            return found
    names = ", ".join(node.name for node in search.nodes)
    raise DataLostError(
        f"No whole snapshot is on {names}, and nothing was changed. If these are all the nodes "
        "that are left, none was taken or too little of it remains: restore a backup of the "
        f"catalog. Otherwise name the others with --node. {' '.join(search.notes)}".strip()
    )


def _load(
    db: Connection,
    name: str,
    file: IO[bytes],
    found: Found,
    search: Search,
    borrowed: Mapping[str, str],
) -> None:
    record = (
        cluster_table.find(db) if migrations.revision_of(db) == migrations.REVISIONS[-1] else None
    )
    resumed = record and (record.hold, record.id) == (cluster_table.RECOVERING, search.cluster_id)
    if not resumed:
        dump.load(db, name, _lines(file))
    _sort_out_strangers(db, search, found, borrowed)
    if resumed:
        return
    restore.reset(db)
    restore.enter_nodes(db, [node.record for node in search.nodes], borrowed)
    # The snapshot itself stays the last, until the auditor has taken another.
    snapshot_id, body_id, start = snapshots.begin(db), cluster_table.new_id(), 0
    bodies.begin(db, body_id, 0)
    members = [node.id for node in nodes.every(db)]
    for segment in filter(None, (*found.parts, found.segment)):
        holders = {
            name.number: Fragment(name, it.record.id, True)
            for name, it in search.copies_of(segment)
        }
        free = [
            it for it in members if it not in {each.node_id for each in holders.values()}
        ] + members
        fragments = [
            holders.get(number) or Fragment(FragmentName(segment.id, number, 0), free.pop(0), False)
            for number in range(segment.geometry.n)
        ]
        segments.add(db, PlacedSegment(segment, b"", fragments))
        bodies.add_extents(db, body_id, [Extent(start, segment.id, 0, segment.size)])
        start += segment.size
    restore.wear_out_keys(db)
    index = found.index
    described = (
        cluster_table.get(db).sequence,
        index.taken_at.timestamp(),
        start,
        index.object_count,
    )
    snapshots.finish(db, snapshots.Record(snapshot_id, None, *described), body_id)


def _sort_out_strangers(
    db: Connection, search: Search, found: Found, borrowed: Mapping[str, str]
) -> None:
    """A node that the snapshot lacks was either retired before it, or added after it."""
    known = nodes.every(db)
    for node in [it for it in search.nodes if it.record.id not in {each.id for each in known}]:
        if node.status and node.status.sequence < found.index.sequence:
            search.leave_out(node, "it was retired before the snapshot, or never used")
        elif (zone := borrowed.get(node.record.url)) and not any(
            it.zone == zone or it.name == node.name for it in known
        ):
            search.notes.append(
                f"{node.name} is newer than the snapshot. Give its address with "
                f"`nacre nodes change {node.name} --url URL`."
            )


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    unpacker, begun = zlib.decompressobj(), b""
    while packed := file.read(64 * KIB):
        *whole, begun = (begun + unpacker.decompress(packed)).split(b"\n")
        yield from whole


class _Reconciliation:
    """Takes placement from the nodes' inventories, since fragments move after a snapshot."""

    def __init__(self, catalog: Catalog, search: Search, master: MasterKey) -> None:
        self._catalog = catalog
        self._search = search
        self._master = master
        self._met = {node.record.id: node for node in search.nodes}
        self._moved = 0
        self._short: dict[ObjectName, None] = {}

    async def run(self, found: Found, borrowed: Mapping[str, str]) -> Recovered:
        catalog, search, after = self._catalog, self._search, b""
        await catalog.write(restore.enter_nodes, [node.record for node in search.nodes], borrowed)
        await together(map(self._take_inventory, search.nodes))
        while page := await catalog.read(segments.page, segments.Scope(), after, SEGMENTS_PER_PAGE):
            copies = await catalog.read(restore.copies, [placed.segment.id for placed in page])
            chosen = [await self._choose(placed, copies[placed.segment.id]) for placed in page]
            await catalog.write(self._enter, page, chosen)
            after = page[-1].segment.id
        seen = max(node.status.sequence for node in search.nodes if node.status)
        unknown = await catalog.write(restore.finish, seen)
        totals, snapshot = await catalog.read(buckets.totals), await catalog.read(snapshots.last)
        return Recovered(
            recovered_to=snapshot.info.taken_at if snapshot else found.index.taken_at,
            bucket_count=totals.bucket_count,
            object_count=totals.object_count,
            nodes_absent=[
                it.name for it in await catalog.read(nodes.every) if it.id not in self._met
            ],
            fragments_moved=self._moved,
            objects_short=list(self._short),
            segments_unknown=unknown.segment_count,
            fragments_unknown=unknown.fragment_count,
            notes=search.notes,
        )

    async def _take_inventory(self, node: Node) -> None:
        async for names in self._search.inventory(node):
            await self._catalog.write(restore.enter_inventory, node.record.id, names)

    async def _choose(self, placed: PlacedSegment, copies: list[Fragment]) -> list[Fragment]:
        chosen = []
        for old in placed.fragments:
            # What is not found may have moved, so it is rebuilt, and its absence blames nobody.
            best = old._replace(written=False)
            for copy in (it for it in copies if it.name.number == old.name.number):
                if copy[:2] == old[:2] or await self._is_true(placed.segment, copy):
                    best = copy
                    break
            self._moved += best[:2] != old[:2]
            if not best.written and old.node_id in self._met:
                # If its node has deleted it, that name is refused there.
                best = best._replace(name=restore.renewed(old.name))
            chosen.append(best)
        return chosen

    async def _is_true(self, segment: Segment, copy: Fragment) -> bool:
        """A name in an inventory is only a node's word. A block with its tag is evidence."""
        keys, stripes = TagKeys.of(self._master, segment.key_ids), range(segment.geometry.stripes)
        sample = secrets.SystemRandom().sample(stripes, min(len(stripes), 3))
        with contextlib.suppress(NodeError, FragmentMissingError):
            records = await self._met[copy.node_id].client.records(copy.name, segment, sample)
            return any(keys.hold(segment, it, copy.name.number, records[it]) for it in sample)
        return False

    def _enter(
        self, db: Connection, page: list[PlacedSegment], chosen: list[list[Fragment]]
    ) -> None:
        for placed, fragments in zip(page, chosen, strict=True):
            restore.set_placement(db, placed, fragments)
            segment = placed.segment
            margin = segment.geometry.margin(sum(not it.written for it in fragments))
            if not all(fragment.written for fragment in fragments):
                repairs.notice(db, segment.id, margin)
            if margin < 0 and len(self._short) < _LISTED_MAX:
                self._short |= dict.fromkeys(objects.using(db, segment.id, _LISTED_MAX))
            if len({fragment.node_id for fragment in fragments}) < len(fragments):
                jobs.ask_for(db, "rebalance", b"recovery", jobs.AFTER_RECOVERY)
