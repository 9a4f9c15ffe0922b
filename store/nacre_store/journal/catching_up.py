"""Brings a catalog that is behind the nodes up to the last entry that they hold."""

import contextlib
import dataclasses
import math
from functools import partial

from sqlalchemy import Connection

from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.backup import restore
from nacre_store.catalog.engine import integrity, outbox
from nacre_store.catalog.engine.head import Head, Position
from nacre_store.cluster import spreading
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.journal import replica as replicas
from nacre_store.journal.differences import Differences
from nacre_store.journal.placement import Placement
from nacre_store.journal.replica import NoBaseError, Replica
from nacre_store.journal.sources import Source, Sources

_ADVICE = (
    "Start the nodes that are down. If they are gone for good, go on without them: "
    "`nacre gc --accept-catalog`."
)


class _OvertakenError(Exception):
    """Another process has done this step."""


class _HoldError(Exception):
    """With the hold that must take the place of catching up."""


def vouched(sequences: list[int], copies: int) -> int:
    """The highest that so many nodes have seen that one of them is honest."""
    return next(iter(sorted(sequences, reverse=True)[copies - 1 :]), 0)


async def catch_up(cluster: Cluster, seen: float = math.inf, *, anyway: bool = False) -> None:
    """Raises if the nodes that answer may not hold all that is needed; unless `anyway`.

    Several processes may do this at once. It goes on from wherever it was cut short.
    `seen` is the sequence number at which the catalog was found to be behind.
    """

    def hold(db: Connection) -> None:
        if not restore.has_finished_since(db, seen):
            cluster_table.hold(db, holds.BEHIND)

    try:
        await cluster.catalog.write_aside(hold)
        with contextlib.suppress(_OvertakenError):
            await _CatchingUp(cluster, anyway).run()
    finally:
        cluster.catalog.begin_epoch()


class _CatchingUp:
    def __init__(self, cluster: Cluster, anyway: bool) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._anyway = anyway
        self._members = {node.record.id: node for node in cluster.roster.nodes}
        self._head: Head | None = None
        self._copies = 0
        self._is_complete = False  # whether the replica has every row, or only the changes

    @property
    def _sequences(self) -> list[int]:
        return [it.status.sequence for it in self._members.values() if it.status]

    async def run(self) -> None:
        self._head = await self._catalog.peek(outbox.find_head)
        wanted = await self._catalog.peek(outbox.copies_wanted)
        self._copies = max(min(wanted, len(self._cluster.roster.active)), 1)
        await self._catalog.peek(self._guard)
        try:
            await self._run()
        except _HoldError as error:
            await self._catalog.write_aside(self._hold, str(error))
            log.error("the catalog is on hold", detail=str(error))

    async def _run(self) -> None:
        while True:
            up = [it for it in self._members.values() if it.status and not it.problem]
            answering = (Source(it.record.id, it.name, it.client) for it in up)
            sources = Sources(self._cluster.master, self._cluster.id, answering)
            async with replicas.opened(sources) as replica:
                await replica.search.take_inventory()
                await self._plan(replica)
                # The journal may tell of nodes that hold more of it.
                if not await self._meet(await replica.scratch.run(self._nodes_in, replica)):
                    await replica.scratch.run(self._require_enough, replica)
                    await self._carry_out(replica)
                    return

    async def _plan(self, replica: Replica) -> None:
        head, run, spool = self._head, replica.scratch.run, replica.spool
        await spool.fetch(head.firm.number if head else 0)
        await run(spool.add_outbox_of, self._catalog)
        if head is None:
            return await self._load(replica, None)
        state = await self._catalog.peek(cluster_table.state)
        tip, is_outrun = (
            await run(partial(spool.tip, on_nodes=True)),
            vouched(self._sequences, self._copies) > state.sequence,
        )
        if tip is None and not head.firm.number:
            raise _HoldError(holds.OLDER)
        if tip is None or not await run(spool.other_tips, head.last, state.settled):
            await run(replica.begin_at, head.last, head.last)
            return None
        is_linked = await run(replica.begin_at, head.last, tip)
        if is_linked and not replica.gaps and replica.position.number > head.last.number:
            return None
        # Rows from before the journal give way only if the nodes have seen a later catalog.
        may_give_way = head.is_tentative and (head.firm.number or is_outrun)
        if (
            await run(spool.link, head.firm, tip) is None
            or tip.number <= head.firm.number
            or not (may_give_way or (is_linked and head.firm.number))
        ):
            raise _HoldError(holds.TWO_HISTORIES)
        with contextlib.suppress(NoBaseError):
            await self._load(replica, tip)
            if not replica.gaps or replica.start.number > head.last.number:
                return None
        self._is_complete = False
        if not await run(replica.begin_at, head.last, tip):
            raise _HoldError(holds.TWO_HISTORIES)
        return None

    async def _load(self, replica: Replica, tip: Position | None) -> None:
        await replica.load(tip)
        self._is_complete = True

    def _nodes_in(self, replica: Replica) -> list[NodeRecord]:
        found = [[*it.key, *it.rest] for it in replica.changes("nodes") if it.rest]
        if self._is_complete:
            found = next([*values] for name, values in replica.tables() if name == "nodes")
        return [NodeRecord(*values[: len(NodeRecord._fields)]) for values in found]

    async def _meet(self, records: list[NodeRecord]) -> bool:
        new = []
        for record in records:
            known = self._members.get(record.id)
            if known is None or (known.problem and known.record.url != record.url):
                new.append(Node(record, self._cluster.roster.client_for(record)))
            elif known.record.state != record.state:
                self._members[record.id] = dataclasses.replace(
                    known, record=known.record._replace(state=record.state)
                )
        self._members |= {node.record.id: node for node in new}
        return any(await together(node.probe() for node in new))

    def _require_enough(self, replica: Replica) -> None:
        gone = {it.key[0] for it in replica.changes("nodes") if it.rest is None}
        active = [
            it
            for it in self._members.values()
            if it.record.state == "active" and it.record.id not in gone
        ]
        absent = [it.name for it in active if it.record.id not in replica.sources.answering]
        if self._anyway:
            return
        if len(absent) >= self._copies:
            raise UnavailableError(f"Its last entries may be on {', '.join(absent)}. {_ADVICE}")
        if replica.gaps:
            raise UnavailableError(f"No node that answers has {replica.missing}. {_ADVICE}")

    async def _carry_out(self, replica: Replica) -> None:
        catalog, run = self._catalog, replica.scratch.run
        if self._head is None or replica.position != self._head.last:
            log.warning("the catalog is catching up", entry=replica.position.number)
            await run(self._adopt, replica)
        await Placement(catalog, replica, is_current=False).run(self._require_held)
        await catalog.write_aside(self._finish)

    def _adopt(self, replica: Replica) -> None:
        differences = Differences(replica)
        with self._catalog.transaction(writing=False) as db:
            if fault := integrity.fault(db, lambda: replica.scratch.is_closed):
                log.error("the catalog's database is damaged", detail=fault)
                raise _HoldError(holds.CORRUPT)
            if self._is_complete:
                differences.find(db)
            else:
                differences.take_overlay()
        for change in differences.adopt(self._catalog, self._guard):
            log.error("a row of the catalog is lost", table=change.table)
        self._catalog.write_aside_now(self._keep_ports)

    def _keep_ports(self, db: Connection) -> None:
        """`nacre up` has chosen them by the old catalog."""
        for record in nodes.every(db):
            if (node := self._members.get(record.id)) and node.record.is_local and not node.problem:
                nodes.save(db, record._replace(url=node.record.url))

    def _hold(self, db: Connection, reason: str) -> None:
        self._guard(db)
        cluster_table.set_state(db, hold=reason)

    def _finish(self, db: Connection) -> None:
        self._require_held(db)
        restore.finish(db, max(self._sequences, default=0))
        spreading.ask_after_recovery(db)

    def _guard(self, db: Connection) -> None:
        self._require_held(db)
        if (outbox.find_head(db) or Head()).last != (self._head or Head()).last:
            raise _OvertakenError

    @staticmethod
    def _require_held(db: Connection) -> None:
        if cluster_table.identity(db) and cluster_table.state(db).hold != holds.BEHIND:
            raise _OvertakenError
