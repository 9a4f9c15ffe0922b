"""Takes the journal's entries from the catalog to the nodes."""

import asyncio
import hashlib
from collections.abc import Collection, Sequence
from http import HTTPStatus

from sqlalchemy import Connection

from nacre_core.format.entry import header_of, volume_of
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import cancel, together
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.engine import ledger, outbox
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.catalog.engine.head import Head
from nacre_store.cluster.roster import Node, Roster

# As for data: with fewer nodes up than there should be copies, one more may still be lost.
_COPIES_MIN = 2
# After this long without an answer, another node is sent the entries as well.
_PATIENCE_S = 1.0
_SECOND_CHANCE_S = 1.0


class Shipper:
    def __init__(self, catalog: Catalog, roster: Roster) -> None:
        self._catalog = catalog
        self._roster = roster
        self._round: asyncio.Task[None] | None = None
        self._topping_up = asyncio.Lock()

    @property
    def copies(self) -> int:
        """That each entry should have."""
        return max(min(self._catalog.epoch.head.copies, len(self._roster.active)), 1)

    @property
    def waiting(self) -> int:
        """Entries that this process does not know to have them."""
        epoch = self._catalog.epoch
        return max(epoch.head.last.number - max(epoch.shipped, epoch.head.shipped), 0)

    @property
    def has_nodes(self) -> bool:
        return sum(not node.problem for node in self._roster.active) >= self._needed

    async def require_nodes(self) -> None:
        """So that a change which could not be acknowledged is not made."""
        if not self.has_nodes:
            await together(it.probe(_SECOND_CHANCE_S) for it in self._roster.active if it.problem)
            if not self.has_nodes:
                up = sum(not node.problem for node in self._roster.active)
                raise UnavailableError(
                    f"Nothing was changed: the journal needs {self._needed} nodes, and the number "
                    f"that are up is {up}. See `nacre status`, then retry.",
                    headers={"Retry-After": "5"},
                )

    async def ship(self, epoch: Epoch) -> None:
        """Those who wait together share one call to each node."""
        target = epoch.head.last.number
        while max(epoch.accepted, epoch.head.shipped) < target:
            if self._round is None or self._round.done():
                self._round = asyncio.create_task(self._ship_next(epoch))
                self._round.add_done_callback(lambda it: it.cancelled() or it.exception())
            await asyncio.shield(self._round)
        self._require_current(epoch)

    async def ship_fully(self) -> bool:
        """Whether all that is committed now has its full number of copies."""
        async with self._topping_up:
            epoch = self._catalog.epoch
            epoch.see(await self._catalog.peek(outbox.head))
            target = epoch.head.last.number
            try:
                if self.has_nodes and epoch.is_cleared:
                    await self.ship(epoch)
                while (after := max(epoch.shipped, epoch.head.shipped)) < target:
                    is_up = [not node.problem for node in self._roster.active]
                    if sum(is_up) < self.copies or not epoch.is_cleared:
                        return False
                    await self._ship_after(epoch, after)
                    if epoch.shipped <= after:
                        return False
            except UnavailableError:
                return False
            return epoch is self._catalog.epoch

    async def send(
        self,
        entries: Sequence[bytes],
        holders: Collection[Node] = (),
        known: dict[bytes, range] | None = None,
    ) -> list[Node]:
        """Until enough nodes have them, counting `holders`. Returns all that then do.

        `known` has the numbers that each node has taken already, and is kept up to date.
        """
        volume = volume_of(header_of(entries[-1]).number)
        untried, held = [it for it in self._roster.active if it not in holders], [*holders]
        calls: dict[asyncio.Task[bool], Node] = {}
        late: set[Node] = set()
        try:
            while len(held) < self.copies:
                coming = {call: node for call, node in calls.items() if node not in late}
                if untried and len(held) + len(coming) < self.copies:
                    untried.remove(node := _best(untried, [*held, *coming.values()], volume))
                    calls[
                        asyncio.create_task(_append(node, entries, {} if known is None else known))
                    ] = node
                elif calls:
                    until = asyncio.ALL_COMPLETED if coming else asyncio.FIRST_COMPLETED
                    await asyncio.wait(coming or calls, timeout=_PATIENCE_S, return_when=until)
                    done = {call: calls.pop(call) for call in [*calls] if call.done()}
                    held += [node for call, node in done.items() if call.result()]
                    late.update(calls.values())
                    for node in calls.values():
                        node.was_slow()
                else:
                    break
        finally:
            await cancel(calls)
        return held

    @property
    def _needed(self) -> int:
        return min(_COPIES_MIN, self.copies)

    async def _ship_next(self, epoch: Epoch) -> None:
        await self._ship_after(epoch, max(epoch.accepted, epoch.head.shipped))

    async def _ship_after(self, epoch: Epoch, after: int) -> None:
        entries, reached = await self._next_entries(epoch, after)
        count = len(await self.send(entries, known=epoch.taken)) if entries else self.copies
        if count < self._needed:
            causes = (f"{it.name} {it.refusal}" for it in self._roster.active if it.refusal)
            raise UnavailableError(
                f"The change is not yet safe: the journal needs {self._needed} nodes, and {count} "
                f"took it. {'; '.join(causes)}. See `nacre status`, then send it again.",
                headers={"Retry-After": "5"},
            )
        epoch.accepted = max(epoch.accepted, reached)
        if count >= self.copies and after <= max(epoch.shipped, epoch.head.shipped):
            epoch.shipped = max(epoch.shipped, reached)

    async def _next_entries(self, epoch: Epoch, after: int) -> tuple[list[bytes], int]:
        self._require_current(epoch)
        if epoch.head.is_tentative:
            if epoch.heard < self._needed:
                raise UnavailableError("Too few nodes have answered yet. See `nacre status`.")
            epoch.see(await self._catalog.write_aside(lambda db: self._confirm(db, epoch)))
        last, entries = epoch.head.firm.number, list[bytes]()
        recent = {it: epoch.recent.pop(it) for it in [*epoch.recent] if it <= last}
        while entry := recent.get(after + len(entries) + 1):
            entries.append(entry)
        if after + len(entries) < last:  # some are another process's
            found = await self._catalog.peek(self._read, after, last)
            self._require_current(epoch)
            return found
        return entries, last

    def _read(self, db: Connection, after: int, last: int) -> tuple[list[bytes], int]:
        after = max(after, outbox.head(db).shipped)
        entries, reached = outbox.between(db, self._catalog.cluster_id, after, last)
        # An entry has rotted. The audit that this calls for gives the journal a new base.
        if len(entries) < reached - after and len(entries) < reached - cluster.state(db).settled:
            ledger.of(db).met_damage = True
        return entries, reached

    def _confirm(self, db: Connection, epoch: Epoch) -> Head:
        if ledger.of(db).epoch is not epoch:
            raise _failed_over()
        return outbox.confirm(db)

    def _require_current(self, epoch: Epoch) -> None:
        if epoch is not self._catalog.epoch:
            raise _failed_over()


def _failed_over() -> UnavailableError:
    return UnavailableError(
        "The catalog was restarted or replaced during this change, which may be lost. "
        "Send it again.",
        headers={"Retry-After": "2"},
    )


def _best(nodes: list[Node], taken: list[Node], volume: int) -> Node:
    """Every process prefers the same nodes for a volume, and other nodes for the next."""
    zones = [node.record.zone for node in taken]

    def rank(node: Node) -> tuple[object, ...]:
        doubts = bool(node.problem), node.standing == "failing", node.shunned
        draw = hashlib.sha256(node.record.id + volume.to_bytes(8)).digest()
        return *doubts, zones.count(node.record.zone), draw

    return min(nodes, key=rank)


async def _append(node: Node, entries: Sequence[bytes], known: dict[bytes, range]) -> bool:
    """Else each retry for one node's sake would fill the others' disks."""
    had = known.get(node.record.id, range(0))
    if not (entries := [it for it in entries if header_of(it).number not in had]):
        return not node.problem
    if node.problem and not await node.probe(_SECOND_CHANCE_S):
        node.refusal = node.problem.detail
        return False
    try:
        await node.client.append(entries)
    except NodeError as error:
        is_old = error.status == HTTPStatus.NOT_FOUND
        node.refusal = "keeps no journal, and needs an upgrade" if is_old else error.detail
        if is_old or error.is_refusal:  # it still serves reads
            return False
        node.failed(error)
        return False
    first, last = (header_of(entries[at]).number for at in (0, -1))
    joins = bool(had) and first <= had.stop and had.start <= last + 1
    known[node.record.id] = (
        range(min(first, had.start), max(last + 1, had.stop)) if joins else range(first, last + 1)
    )
    node.refusal = None
    return True
