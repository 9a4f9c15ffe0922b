"""Frees the space of dead fragments. What the catalog does not know is reported, and kept."""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit.catalog import CatalogAudits
from nacre_auditor.challenge.examiner import Asked, ClusterAccess, Examiner
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep import lifecycle
from nacre_auditor.upkeep.compaction import Progress, compact_sparse
from nacre_auditor.upkeep.merger import Merger
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.api import Collection, CollectionRequest
from nacre_core.wire.events import ADMINISTRATOR
from nacre_core.wire.node import FragmentName
from nacre_core.wire.words import counted
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import log as event_log
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets, receipts, uploads
from nacre_store.catalog.storage import garbage, segments
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import monitor, repairs, reports, undo
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.deposits.making import close_unfinished

_SEGMENTS_AT_ONCE = 64
_PACKS_PER_CYCLE = 200

# Finishes the patches of so many ragged bodies after this one, and returns where to go on.
Tidy = Callable[[bytes, float], Awaitable[bytes]]


class Collector:
    def __init__(
        self, cluster: Cluster, policy: Policy, catalog_audits: CatalogAudits, tidy: Tidy
    ) -> None:
        self._tidy = tidy
        self._catalog_audits = catalog_audits
        self._report_life_s = policy.report_retention_days * 24 * 3600
        self._upload_expiry_s = policy.upload_expiry_s
        self._catalog = cluster.catalog
        self._roster = cluster.roster
        self._cluster = cluster
        self.merger = Merger(cluster, policy.move_mib_per_s)
        self._compacted = self._tidied = b""  # the last pack's id, and the last body's
        # One at a time, or a file that one is deleting would seem unknown to the other.
        self._turn = asyncio.Lock()

    async def collect_on_request(self, request: CollectionRequest) -> Collection:
        async with self._turn:
            await self._roster.probe()
            if request.accept_catalog:
                await self._catalog_audits.accept()
            repacked = await self._catalog.read(_repacked)
            hold = (await self._catalog.read(cluster_table.state)).hold
            if request.drop_snapshot and not hold:
                await self._catalog_audits.drop_spare_snapshot()
            ended = 0 if hold or request.keep_undo else await self._end_undo()
            # Afterwards, so that no more is given up than the caller could know of.
            await lifecycle.one_pass(self._cluster)
            self._compacted = self._tidied = b""
            counts = await self._collect()
        await self.merger.merge_now(partial(self._free_merged, counts))
        async with self._turn:
            # A file may be unknown only because its rows have vanished.
            purge = request.delete_unknown and await self._catalog_audits.audit()
            await together(self._find_unknown(node, counts, purge) for node in self._roster.nodes)
        return Collection(
            fragments_deleted=counts["deleted"],
            bytes_freed=counts["freed"],
            fragments_waiting=counts["waiting"],
            fragments_unknown=counts["unknown"],
            undo_ended=ended,
            bytes_written=max(await self._catalog.read(_repacked) - repacked, 0),
            held=(await self._catalog.read(cluster_table.state)).hold,
        )

    async def collect(self) -> None:
        async with self._turn:
            await self._collect(_PACKS_PER_CYCLE)

    async def free_the_dead(self) -> Progress:
        """For when room is short, so it writes only what frees more."""
        async with self._turn:
            await self._sweep()
            await self._empty_all()
            progress = await compact_sparse(self._cluster, b"", _PACKS_PER_CYCLE, thorough=True)
            await self._sweep()
            await self._empty_all()
        return progress

    async def _free_merged(self, counts: Counter[str]) -> None:
        async with self._turn:
            await self._sweep()
            del counts["waiting"]
            counts.update(await self._empty_all())

    async def _end_undo(self) -> int:
        """Of as many versions as there are now, so that it ends while others go on deleting."""
        due, ended = (await self._catalog.read(buckets.totals)).undo_count, 0
        while ended < due and (
            more := await self._catalog.record(undo.end_oldest, due - ended, math.inf)
        ):
            ended += more
        if ended:
            detail = f"gc gave up {counted(ended, 'old version')}"
            await self._catalog.record(
                lambda db: events.note(db, ADMINISTRATOR, "undo-ended", detail=detail)
            )
        if await self._catalog.read(buckets.with_undo):
            await self._catalog.record(undo.forget_deleted_buckets)
        return ended

    async def _collect(self, packs_max: float = math.inf) -> Counter[str]:
        if not (await self._catalog.read(cluster_table.state)).hold:
            await self._expire(packs_max)
        return await self._empty_all()

    async def _empty_all(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        await together(self._empty(node, counts) for node in self._roster.nodes)
        return counts

    async def _expire(self, packs_max: float) -> None:
        while await self._catalog.read(uploads.abandoned, self._upload_expiry_s):
            await self._catalog.record(uploads.expire, self._upload_expiry_s)
        await close_unfinished(self._cluster)
        for bucket_id in await self._catalog.read(undo.overdue):
            while await self._catalog.record(undo.expire, bucket_id):
                pass
        await self._sweep()
        self._tidied = await self._tidy(self._tidied, packs_max)
        self._compacted, _, _ = await compact_sparse(
            self._cluster, self._compacted, packs_max, thorough=packs_max == math.inf
        )
        await self._sweep()
        while expired := await self._catalog.read(receipts.expired):
            await self._catalog.record(receipts.forget, expired)
        life_s = self._report_life_s
        while life_s and (last := await self._catalog.read(reports.last_expired, life_s)):
            await self._catalog.record(reports.forget, last)
        while life_s and len(await self._catalog.read(event_log.expired, life_s)):
            await self._catalog.record(event_log.expire, life_s)

    async def _sweep(self) -> None:
        while await self._catalog.read(garbage.has_work):
            await self._catalog.record(garbage.sweep)

    async def _empty(self, node: Node, counts: Counter[str]) -> None:
        node_id = node.record.id
        after = None
        while node.status and not node.problem:
            names = await self._catalog.read(garbage.dead_on, node_id, node.status.sequence, after)
            # Else a recovery could bring back an object whose fragments are gone.
            if not names or not await self._cluster.shipper.ship_fully():
                break
            surplus = await self._surplus(names)
            try:
                freed = await node.client.delete(surplus) if surplus else {}
            except NodeError as error:
                node.failed(error)
                break
            if freed:
                await self._catalog.record(garbage.forget, freed)
            counts.update(deleted=len(freed), freed=sum(freed.values()))
            after = names[-1]
        counts.update(waiting=await self._catalog.read(garbage.count_dead, node_id))

    async def _find_unknown(self, node: Node, counts: Counter[str], purge: bool) -> None:
        if node.problem:
            return
        count = 0
        try:
            async for texts in node.client.inventory():
                names = FragmentName.among(texts)
                # Read after the inventory: every fragment is recorded before it is sent.
                unknown = list(
                    await self._catalog.read(garbage.unknown_among, node.record.id, names)
                )
                count += len(unknown) + len(texts) - len(names)
                for first in range(0, len(unknown) * purge, _SEGMENTS_AT_ONCE):
                    surplus = await self._surplus(unknown[first : first + _SEGMENTS_AT_ONCE])
                    freed = await node.client.delete(surplus)
                    counts.update(deleted=len(freed), freed=sum(freed.values()))
                    count -= len(freed)
        except NodeError as error:
            node.failed(error)
        counts.update(unknown=count)
        if count:
            log.warning("node holds files that the catalog lacks", node=node.name, count=count)

    async def _surplus(self, names: list[FragmentName]) -> list[FragmentName]:
        """Leaves out the copies of any segment that lives and is not shown to be whole just now.

        Such a copy was left by a move, and may be all that can save the segment.
        """
        living, candidates = await self._catalog.read(_living, {it.segment_id for it in names})
        asked = [
            Asked.whole(placed)
            for placed in candidates
            if not any(node.problem for node in await self._roster.holders(placed))
        ]
        examiner, whole, short = Examiner(ClusterAccess(self._cluster)), set(), {}
        for first in range(0, len(asked), _SEGMENTS_AT_ONCE):
            for case in await examiner.examine(asked[first : first + _SEGMENTS_AT_ONCE]):
                if case.evidence.faults:
                    short[case.placed.segment.id] = case.evidence.margin
                elif not case.evidence.away:
                    whole.add(case.placed.segment.id)
        if short:
            await self._catalog.record(repairs.notice_all, short)
        return [it for it in names if it.segment_id in whole or it.segment_id not in living]


def _repacked(db: Connection) -> int:
    return monitor.totals(db).get(("bytes_repacked", ""), 0)


def _living(db: Connection, segment_ids: set[bytes]) -> tuple[set[bytes], list[PlacedSegment]]:
    """Those that are not dead; and those of them that may be whole."""
    living = garbage.living(db, segment_ids)
    unqueued = living - repairs.queued_among(db, living).keys()
    return living, list(segments.needed(db, unqueued).values())
