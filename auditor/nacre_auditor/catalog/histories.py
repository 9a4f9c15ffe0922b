"""Two histories of the catalog: the changes that only one has, and ending the hold."""

from collections.abc import Iterator

from sqlalchemy import Connection

from nacre_auditor.catalog import check, takeover
from nacre_core.wire.errors import ConflictError, UnavailableError
from nacre_core.wire.operations import Histories, HistoryChange
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import restore
from nacre_store.catalog.engine import ledger, outbox
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.head import Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.schema import KEPT
from nacre_store.cluster.context import Cluster
from nacre_store.journal import catching_up, rebuilding
from nacre_store.journal import replica as replicas
from nacre_store.journal.differences import Differences
from nacre_store.journal.placement import Placement
from nacre_store.journal.replica import Replica, columns_of
from nacre_store.journal.sources import Sources

_LISTED_MAX = 10_000
_OUT_OF_REACH = (
    "The nodes that answer do not hold all of the other history. Start those that are down; or "
    "give that history up, with `nacre gc --accept-catalog`."
)
# What a user would miss, in the order in which it is taken over.
_KINDS = {
    "nodes": "node",
    "buckets": "bucket",
    "access_keys": "key",
    "grants": "grant",
    "objects": "object",
    "extents": "object",
    "versions": "version",
    "uploads": "upload",
    "parts": "part",
    "reports": "report",
    "deposits": "deposit",
}
_ACTIONS = {"missing": ("deleted", "added"), "extra": ("added", "deleted")}  # by us; by the other


async def compare(cluster: Cluster, *, take_over: bool) -> Histories:
    await cluster.roster.probe()
    found, count, is_all_taken = list[HistoryChange](), 0, True
    if (await cluster.catalog.read(cluster_table.state)).hold == holds.TWO_HISTORIES:
        if not (tips := await _other_tips(cluster)):
            raise UnavailableError(_OUT_OF_REACH)
        for tip in tips:
            async with replicas.opened(Sources.of(cluster)) as replica:
                await replica.search.take_inventory()
                await replica.spool.fetch(0)
                if await check.load(replica, tip):
                    raise UnavailableError(_OUT_OF_REACH)
                async with rebuilding.temporary(replica) as (other, _):
                    comparison = _Comparison(cluster.catalog, other, replica, take_over)
                    count += await replica.scratch.run(comparison.run, found)
                is_all_taken &= comparison.takeover.is_whole
                if take_over:
                    await Placement(cluster.catalog, replica, is_current=True).run()
        if take_over and is_all_taken:
            await accept(cluster)
    held = (await cluster.catalog.read(cluster_table.state)).hold
    return Histories(changes=found, change_count=count, held=held)


async def accept(cluster: Cluster) -> None:
    """Ends a hold in favour of this catalog, which first takes all that it can from the journal."""

    def end_hold(db: Connection, tips: list[Position]) -> None:
        ledger.of(db).hold, head = None, outbox.find_head(db)
        if head and hold != holds.BEHIND:
            outbox.confirm(db)
        if head and tips:
            ledger.of(db).skips_past = settled = max(it.number for it in (head.last, *tips))
            cluster_table.change(db, settled=settled)
        # Fragments may have moved in the other history, so it catches up all the same.
        cluster_table.set_state(db, hold=holds.BEHIND)

    await cluster.roster.probe()
    if (hold := (await cluster.catalog.peek(cluster_table.state)).hold) == holds.CORRUPT:
        raise ConflictError(hold)
    if hold is None:
        seen = [node.status.sequence for node in cluster.roster.nodes if node.status]
        await cluster.catalog.record(restore.raise_sequence, max(seen, default=0))
        return
    await cluster.catalog.write_aside(
        end_hold, await _other_tips(cluster) if hold == holds.TWO_HISTORIES else []
    )
    await catching_up.catch_up(cluster, anyway=True)
    await cluster.catalog.write(lambda _db: None)  # so that the nodes have the decision


async def _other_tips(cluster: Cluster) -> list[Position]:
    async with replicas.opened(Sources.of(cluster)) as replica:
        await replica.spool.fetch(0)
        own = await replica.scratch.run(replica.spool.add_outbox_of, cluster.catalog)
        settled = (await cluster.catalog.peek(cluster_table.state)).settled
        return await replica.scratch.run(replica.spool.other_tips, own, settled)


class _Comparison:
    """It runs in the scratch database's thread."""

    def __init__(self, catalog: Catalog, other: Catalog, replica: Replica, take_over: bool) -> None:
        self._catalog = catalog
        self._other = other
        self._replica = replica
        self._take_over = take_over
        self._is_fork_known = False
        self.takeover = takeover.Takeover(catalog, replica)

    def run(self, found: list[HistoryChange]) -> int:
        differences, count = Differences(self._replica), 0
        self._note_touched()
        with (
            self._catalog.transaction(writing=False) as own,
            self._other.transaction(writing=False) as other,
        ):
            differences.find(own)
            for change in self._changes(own, other, differences):
                count += 1
                if len(found) < _LISTED_MAX:
                    found.append(change)
        return count

    def _changes(
        self, own: Connection, other: Connection, differences: Differences
    ) -> Iterator[HistoryChange]:
        last_body = None
        for table, kind in _KINDS.items():
            for change, how in (it for it in differences if it.change.table == table):
                if table == "versions" and not change.key[1].startswith(KEPT):
                    continue  # what only undo keeps is not missed
                by_us, by_them = (self._was_touched(side, change) for side in ("own", "other"))
                is_other, action = by_them or not by_us, _ACTIONS.get(how, ("changed", "changed"))
                if table == "extents":  # its bytes were moved to another segment
                    is_new, last_body = last_body != change.key[0], change.key[0]
                    if (
                        by_us
                        or not is_new
                        or not (moved := takeover.owner_if_unchanged(own, other, change))
                    ):
                        continue
                    change, action = moved, ("changed", "changed")
                outcome = None
                if is_other and self._take_over:
                    outcome = self.takeover.take(other, change, is_contested=by_us)
                name = takeover.name_of((other, own), change)
                yield HistoryChange(
                    is_other=is_other,
                    kind=kind,
                    name=name,
                    action=action[is_other],
                    outcome=outcome,
                )

    def _note_touched(self) -> None:
        db, spool = self._replica.scratch.db, self._replica.spool
        db.execute(
            "CREATE TABLE touched(side, name, key_1, key_2, UNIQUE (side, name, key_1, key_2))"
        )
        tips = {"own": spool.add_outbox_of(self._catalog), "other": self._replica.position}
        if (fork := spool.fork(*tips.values())) is not None:
            self._is_fork_known = True
            for side, tip in tips.items():
                spool.link(fork, tip)
                for commit in spool.commits():
                    keys = [
                        (side, *columns_of(it._replace(rest=None))[:3]) for it in commit.changes
                    ]
                    db.executemany("INSERT OR IGNORE INTO touched VALUES (?, ?, ?, ?)", keys)

    def _was_touched(self, side: str, change: Change) -> bool:
        """If that is not known, both may have, so that neither side's data is given up."""
        query = "SELECT 1 FROM touched WHERE side = ? AND name = ? AND key_1 = ? AND key_2 = ?"
        found = self._replica.scratch.db.execute(query, [side, *columns_of(change)[:3]])
        return not self._is_fork_known or found.fetchone() is not None
