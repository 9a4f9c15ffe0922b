"""Holds the catalog against the snapshot and the journal on the nodes, and mends it from there."""

import contextlib
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sqlalchemy import Connection, exc, text

from nacre_auditor.policy import Policy
from nacre_core.nodes.client import Meter, metered
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import CatalogCheck, ObjectName, RowFinding
from nacre_store.catalog import holds, schema
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import log
from nacre_store.catalog.backup import counts, quarantine, restore, soundness
from nacre_store.catalog.engine import integrity, rows
from nacre_store.catalog.engine.head import Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.namespace import objects, usage
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.errors import DamagedRowError
from nacre_store.journal import copies, old_packs, rebuilding
from nacre_store.journal import replica as replicas
from nacre_store.journal.differences import Difference, Differences
from nacre_store.journal.placement import LISTED_MAX, Placement
from nacre_store.journal.replica import NoBaseError, Replica
from nacre_store.journal.sources import Sources

# Another row may fail while the first are mended. Only damage that keeps coming stops the cluster.
_MENDING_ROUNDS_MAX = 4


@dataclass
class Outcome:
    verdicts: list[tuple[Verdict, str | None]] = field(default_factory=list)  # each with its note
    findings: list[RowFinding] = field(default_factory=list)
    finding_count: int = 0
    objects_lost: list[ObjectName] = field(default_factory=list)
    summary: CatalogCheck = field(default_factory=CatalogCheck)
    needs_snapshot: bool = False  # since the journal no longer leads to the catalog


async def check(cluster: Cluster, policy: Policy, *, repair: bool) -> Outcome:
    await cluster.roster.probe()
    if hold := (await cluster.catalog.read(cluster_table.state)).hold:
        return Outcome([("inconclusive" if hold == holds.CORRUPT else "damaged", hold)])
    with metered(meter := Meter()):
        async with replicas.opened(Sources.of(cluster)) as replica:
            return await _Check(cluster, policy, replica, repair).run(meter)


async def load(replica: Replica, tip: Position) -> str | None:
    """Why the nodes do not hold all up to `tip`, if they do not."""
    try:
        await replica.load(tip)
    except NoBaseError as error:
        return error.detail
    return f"No node that answers has {replica.missing}." if replica.gaps else None


def has_heard_all(cluster: Cluster, policy: Policy, replica: Replica) -> bool:
    """Whether what the nodes that answer lack must be taken as lost."""
    absent = (it for it in cluster.roster.active if it.record.id not in replica.sources.answering)
    return all(map(policy.has_given_up_on, absent))


class _Check:
    def __init__(self, cluster: Cluster, policy: Policy, replica: Replica, repair: bool) -> None:
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog
        self._replica = replica
        self._repair = repair
        self._differences = Differences(replica)
        self._outcome = Outcome()
        self._lost: list[Change] = []

    async def run(self, meter: Meter) -> Outcome:
        replica, outcome, run = self._replica, self._outcome, self._replica.scratch.run
        if fault := await run(self._fault):
            await self._catalog.write_aside(cluster_table.hold, holds.CORRUPT)
            return Outcome([("inconclusive", f"{holds.CORRUPT} Its own check says: {fault}.")])
        await replica.search.take_inventory()
        journal = await copies.top_up(self._cluster, replica.spool, repair=self._repair)
        await replica.spool.follow()
        why = await load(replica, await run(self._own_tip))
        if is_compared := why is None:
            await self._compare()
        else:
            is_compared = await self._do_without(why)
        await self._check_working_rows()
        if is_compared and self._repair and (await self._catalog.peek(log.lag)) is not None:
            await self._catalog.write_aside(log.catch_up)
            self._add(RowFinding(table="event_head", kind="stale", repaired=True))
        await self._conclude(is_compared)
        if journal.left or (journal.short and not self._repair):
            outcome.verdicts.append(
                ("damaged", "Some of the journal's entries have too few copies.")
            )
        elif journal.short and len(replica.sources.answering) == len(self._cluster.roster.nodes):
            outcome.verdicts.append(("repaired", None))
        outcome.summary = CatalogCheck(
            rows_checked=self._differences.rows_checked,
            entries_checked=await run(replica.spool.count),
            entries_short=journal.short,
            bytes_transferred=meter.bytes_transferred,
            finding_count=outcome.finding_count,
            findings=outcome.findings[:LISTED_MAX],
        )
        return outcome

    def _fault(self) -> str | None:
        """An index that does not match its table is built anew."""
        for attempt in range(2):
            try:
                with self._catalog.transaction(writing=False) as db:
                    fault = integrity.fault(db, lambda: self._replica.scratch.is_closed)
                if (
                    not fault
                    or attempt
                    or not (self._repair and self._catalog.on_sqlite and " index " in fault)
                ):
                    return fault
                self._catalog.write_aside_now(lambda db: db.execute(text("REINDEX")))
            except (UnavailableError, exc.IntegrityError) as error:
                if isinstance(error, UnavailableError) and not self._catalog.is_corrupt:
                    raise
                return "the database is malformed"
            self._add(RowFinding(table="an index", kind="altered", repaired=True))
        return None

    def _own_tip(self) -> Position:
        with self._catalog.transaction(writing=False) as db:
            head, settled = self._replica.spool.add_outbox(db, 0), cluster_table.state(db).settled
        others = self._replica.spool.other_tips(head.last, settled) if head else []
        if head and not others:
            return head.last
        is_fork = head and others[0].number <= head.firm.number
        self._catalog.write_aside_now(
            cluster_table.hold, holds.TWO_HISTORIES if is_fork else holds.BEHIND
        )
        self._catalog.begin_epoch()
        raise UnavailableError("The nodes hold changes that the catalog lacks. See `nacre status`.")

    def _keep_up(self, db: Connection) -> None:
        """Brings the replica to where this transaction stands."""
        replica = self._replica
        head = replica.spool.add_outbox(db, replica.position.number)
        if (
            cluster_table.state(db).hold
            or not (head and replica.advance(head.last))
            or replica.gaps
        ):
            raise UnavailableError("The catalog changed too much during its check. Audit again.")

    async def _find(self) -> list[Difference]:
        def find() -> list[Difference]:
            with self._catalog.transaction(writing=False) as db:
                self._keep_up(db)
                self._differences.find(db)
            return list(islice(self._differences, LISTED_MAX))

        await self._replica.spool.follow()
        return await self._replica.scratch.run(find)

    async def _compare(self) -> None:
        def mend() -> None:
            self._differences.mend(self._catalog.write_aside_now, self._keep_up)
            if len(self._differences):
                self._lost += self._catalog.write_aside_now(give_way)
                soundness.mark_all(self._catalog)

        def give_way(db: Connection) -> list[Change]:
            self._keep_up(db)
            return self._differences.give_way(db)

        if not (found := await self._find()):
            return
        count, is_mended = await self._replica.scratch.run(len, self._differences), False
        for _ in range(_MENDING_ROUNDS_MAX * self._repair):
            await self._replica.spool.follow()
            await self._replica.scratch.run(mend)
            if is_mended := not (left := await self._find()):
                break
            fresh = [it for it in left if it not in found]
            found, count = found + fresh, count + len(fresh)
        if self._repair and not is_mended:
            await self._catalog.write_aside(cluster_table.hold, holds.CORRUPT)
            self._outcome.verdicts.append(("damaged", holds.CORRUPT))
        lost = {(it.table, *it.key) for it in self._lost}
        for change, kind in found:
            owner = await self._catalog.peek(_owner, change)
            repaired = is_mended and (change.table, *change.key) not in lost
            self._add(RowFinding(table=change.table, kind=kind, repaired=repaired, **owner))
        self._outcome.finding_count += count - len(found)

    async def _do_without(self, why: str) -> bool:
        """Only MACs can be checked. Returns whether the catalog is now all that there is."""

        def find() -> list[tuple[str, rows.Row]]:
            with self._catalog.transaction(writing=False) as db:
                return self._differences.find_failing(db)

        def set_aside(db: Connection, name: str, row: rows.Row) -> None:
            quarantine.add(db, schema.metadata.tables[name], row)

        if (
            self._repair
            and self._replica.gaps
            and (failing := await self._replica.scratch.run(find))
        ):
            for change in await self._replica.scratch.run(
                self._differences.mend_by_macs, self._catalog, failing
            ):
                owner = await self._catalog.peek(_owner, change)
                self._add(RowFinding(table=change.table, kind="altered", repaired=True, **owner))
        is_final = self._repair and has_heard_all(self._cluster, self._policy, self._replica)
        while failing := await self._replica.scratch.run(find):
            if not is_final:
                for name, _ in failing:
                    self._add(RowFinding(table=name, kind="altered", repaired=False))
                break
            for name, row in failing:
                await self._catalog.write_aside(set_aside, name, row)
        if is_final:
            await self._replica.scratch.run(soundness.mark_all, self._catalog)
            note = (
                f"{why} So rows that were missing or stale could not be noticed. "
                "A new snapshot takes the journal's place."
            )
            self._outcome.verdicts.append(("inconclusive", note))
            self._outcome.needs_snapshot = True
        else:
            self._outcome.verdicts.append(
                ("inconclusive", f"The catalog was not fully checked. {why}")
            )
        return is_final

    async def _check_working_rows(self) -> None:
        placement = Placement(self._catalog, self._replica, is_current=True)
        await placement.run(repair=self._repair)
        for segment_id in placement.wrong:
            names = await self._catalog.peek(usage.using, segment_id, 1)
            owner = names[0].model_dump(exclude={"version"}) if names else {}
            self._add(
                RowFinding(table="fragments", kind="misplaced", repaired=self._repair, **owner)
            )
        wrong = await self._catalog.peek(counts.miscounts)
        if wrong and self._repair:
            await self._catalog.write_aside(counts.correct, wrong)
        # Other findings explain a wrong total.
        for it in wrong if not (self._outcome.finding_count or placement.changed) else ():
            self._add(RowFinding(table=it.table.name, kind="miscounted", repaired=self._repair))

    async def _conclude(self, is_compared: bool) -> None:
        def enter(db: Connection) -> None:
            quarantine.set_reported(db)
            for finding in (it for it in outcome.findings if it.repaired):
                monitor.add(db, "rows_mended", 1, finding.kind)
            if is_compared or outcome.findings:
                cluster_table.set_state(
                    db, is_damaged=bool(outcome.findings) and not (is_compared and self._repair)
                )

        outcome = self._outcome
        await old_packs.check(self._cluster)
        for row in await self._catalog.peek(quarantine.unreported, LISTED_MAX):
            self._add(RowFinding(table=row.source, kind="broken", repaired=False))
            outcome.verdicts.append(
                ("damaged", "Broken rows are kept in the catalog's table `quarantine`.")
            )
        outcome.objects_lost = await self._catalog.peek(rebuilding.names_lost, self._lost)
        if outcome.findings or (await self._catalog.peek(cluster_table.state)).is_damaged:
            await self._catalog.write_aside(enter)

    def _add(self, finding: RowFinding) -> None:
        self._outcome.findings.append(finding)
        self._outcome.finding_count += 1
        self._outcome.verdicts.append(("repaired" if finding.repaired else "damaged", None))


def _owner(db: Connection, change: Change) -> dict[str, Any]:
    """The bucket and the key that a row touches, as far as they can be told."""
    row = restore.values_by_name(change)
    bucket_id = row["id"] if change.table == "buckets" else row.get("bucket_id")
    body_id = row["id"] if change.table == "bodies" else row.get("body_id")
    with contextlib.suppress(DamagedRowError):
        if change.table == "segments" and (names := usage.using(db, row["id"], 1)):
            return names[0].model_dump(exclude={"version"})
        if bucket := isinstance(bucket_id, bytes) and rows.find(db, schema.buckets, id=bucket_id):
            key = row.get("key")
            return {"bucket": bucket.name} | (
                {"key": key.decode(errors="replace")} if isinstance(key, bytes) else {}
            )
        if record := isinstance(body_id, bytes) and objects.owning(db, body_id):
            return {"bucket": record.info.bucket, "key": record.info.key}
    return {}
