"""One audit: examines segments batch by batch, then repairs the most endangered first."""

import contextlib
from collections.abc import AsyncIterable, Awaitable, Callable, Container
from datetime import UTC, datetime
from typing import Protocol, Self

from sqlalchemy import Connection

from nacre_auditor.audit import bookkeeping
from nacre_auditor.audit.files import Files
from nacre_auditor.audit.reporter import News, Reporter
from nacre_auditor.audit.survey import Survey
from nacre_auditor.audit.tally import LISTED_MAX, AuditSpec
from nacre_auditor.catalog.check import Outcome
from nacre_auditor.challenge.examiner import Case, ClusterAccess, Examiner
from nacre_auditor.policy import Policy
from nacre_auditor.repair.rebuild import Repair
from nacre_auditor.repair.salvage import salvage, touched
from nacre_core.format.segment import Purpose
from nacre_core.nodes.client import metered
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.errors import DataLostError, NacreError
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import ObjectName, Report
from nacre_store.catalog.admin.clock import SKEW_S_MAX
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.namespace import usage
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment
from nacre_store.catalog.upkeep import debts, repairs, reports
from nacre_store.catalog.upkeep.debts import Debt
from nacre_store.cluster.context import Cluster
from nacre_store.errors import DamagedRowError
from nacre_store.segments import strays

# Repairs wait until this many can be ranked, which also bounds an audit's memory.
_DAMAGED_SEGMENTS_MAX = 1024
_REPAIRS_AT_ONCE = 4


class Check(Protocol):
    """Of the catalog, which must be right before it is believed about segments."""

    async def __call__(self, *, repair: bool) -> Outcome | None: ...


_OF_VERSIONS = (
    "A lost version is reported for as long as it is kept. To give it up, run "
    "`nacre rm --version`; `nacre gc` gives up all that only undo keeps."
)


class Audit:
    def __init__(self, cluster: Cluster, policy: Policy, spec: AuditSpec) -> None:
        self._cluster = cluster
        self._policy = policy
        self._reporter = Reporter(cluster, policy)
        self._catalog = cluster.catalog
        self._spec = spec
        self._examiner = Examiner(ClusterAccess(cluster))
        self._survey = Survey(self._examiner, spec)
        self._tally = self._survey.tally
        self._files = Files(cluster, self._tally)
        self._has_deposit_news = False
        self._damaged: list[Case] = []
        self._finished_at: datetime | None = None
        self.news = News()
        self.met_new_damage = False
        self.ran_to_its_end = False
        self._claim = self._catalog.claims.holding("report", self._tally.id.encode())

    async def __aenter__(self) -> Self:
        """Until its block ends, no auditor takes its report for one that was interrupted."""
        await self._claim.__aenter__()
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self._claim.__aexit__(None, None, None)

    def report(self) -> Report:
        """As far as the audit has come."""
        return self._survey.report(self._finished_at)

    @property
    def is_settled(self) -> bool:
        """Whether no segment so far still waits for its proof."""
        return self._survey.is_settled

    @property
    def is_noteworthy(self) -> bool:
        is_mended = any(finding.repaired for finding in self._tally.findings)
        return (
            bool(self.news)
            or self._has_deposit_news
            or is_mended
            or self._tally.verdict == "repaired"
        )

    async def run(
        self,
        pages: AsyncIterable[list[PlacedSegment]] | None,
        check: Check | None = None,
        conclusion: Callable[[], Awaitable[None]] | None = None,
    ) -> Report:
        """Never raises: an audit that cannot go on is `inconclusive`, and says why."""
        try:
            if check and (outcome := await check(repair=self._spec.repair)):
                self._enter_check(outcome)
            if self._spec.origin == "request":
                await self._files.anchor_deposits()
            if pages is not None:
                with metered(self._survey.meter):
                    await self._work_through(pages)
            if conclusion:
                await conclusion()
            self.ran_to_its_end = True
        except NacreError as error:
            self._tally.at_best("inconclusive", f"The audit stopped early. {error.detail}")
        except Exception as error:
            log.error("audit failed", exc_info=error)
            self._tally.at_best("inconclusive", "The audit failed. The auditor's log says why.")
        self._finished_at = datetime.now(UTC)
        return self.report()

    async def count_whole_scope(self) -> None:
        await self._files.count_all()

    async def check_deposits(self) -> None:
        await self._files.check_deposits()
        self._has_deposit_news = await self._files.have_news()

    async def conclude_whole_scope(self) -> None:
        await self.count_whole_scope()
        await self.check_deposits()

    def readmit_returned(self) -> None:
        self._examiner.readmit_returned()

    async def file(self) -> Report:
        """Also with no node up."""
        if not self._cluster.shipper.has_nodes:
            self._tally.at_best(
                "intact", "Too few nodes were up, so this report is not yet in the journal."
            )
        report = self.report()

        def file(db: Connection) -> Report:
            return self._reporter.file(db, report, self.news | News(deposits=self._files.note(db)))

        return (await self._catalog.insist(file))[0]

    def add_broken(self, names: list[ObjectName]) -> None:
        if names:
            self._tally.add_loss(
                names,
                "Some objects' rows in the catalog are broken. Upload them again, or delete them.",
            )

    def _enter_check(self, outcome: Outcome) -> None:
        self._tally.catalog = outcome.summary
        for verdict, note in outcome.verdicts:
            self._tally.at_best(verdict, note)
        self.news |= News(rows=outcome.finding_count > 0 or outcome.needs_snapshot)
        if self._spec.bucket is None:
            self.add_broken(outcome.objects_lost)

    async def _work_through(self, pages: AsyncIterable[list[PlacedSegment]]) -> None:
        async for page in pages:
            queued, owed = await self._catalog.read(_pending, ids := [it.segment.id for it in page])
            async for cases in self._survey.examine(
                page, {*queued, *(it.segment_id for it in owed)}
            ):
                await self._sort_out(cases, queued)
                await self._enter_debts(cases, owed)
            await self._files.count_in(ids)
            if len(self._damaged) >= _DAMAGED_SEGMENTS_MAX:
                await self._conclude_damaged()
        async for cases in self._survey.settle():
            await self._sort_out(cases, ())
            await self._enter_debts(cases, set())
        await self._conclude_damaged()
        await self._enter_debts([], set())
        await self._report_absences()

    async def _enter_debts(self, cases: list[Case], owed: set[Debt]) -> None:
        answered = [
            (node, case)
            for case in cases
            for number, node in enumerate(case.holders)
            if number not in case.evidence.away
        ]
        settled = owed & {Debt(node.record.id, case.placed.segment.id) for node, case in answered}
        paying = {node.record.id for node, case in answered if node.owes and case.evidence.complete}
        added, self._examiner.debts = self._examiner.debts - owed, set()

        def enter(db: Connection) -> None:
            debts.settle(db, settled)
            debts.forget_lapsed(db, paying)
            debts.add(db, added)

        if settled or paying or added:
            await self._catalog.record(enter)

    async def _sort_out(self, cases: list[Case], queued: Container[bytes]) -> None:
        sound = []
        for case in cases:
            is_queued = case.placed.segment.id in queued
            self.met_new_damage |= bool(case.evidence.faults) and not is_queued
            if case.evidence.faults or (case.evidence.away and await self._repair(case).can_move()):
                self._damaged.append(case)
            elif is_queued:
                sound.append(case)
        checked = [it for it in cases if it.evidence.complete and not it.evidence.away]

        def enter(db: Connection) -> None:
            for case in sound:
                bookkeeping.enter(db, case, lost=None, follow_up=False)
            ids = [case.placed.segment.id for case in checked]
            segments.set_checked(db, ids, min(case.challenged_at for case in cases))

        if sound or checked:
            await self._catalog.record(enter)

    async def _conclude_damaged(self) -> None:
        damaged, self._damaged = self._damaged, []
        damaged.sort(key=lambda case: case.evidence.margin)
        await each(damaged, self._conclude, _REPAIRS_AT_ONCE)

    async def _conclude(self, case: Case) -> None:
        """One audit at a time, so that one fault is mended once."""
        segment_id, claims = case.placed.segment.id, self._catalog.claims
        async with claims.holding("repair", segment_id):
            placed, mended_at, names = await self._catalog.read(_state, segment_id)
            if placed is None:  # it died during the audit, which blames nobody
                return
            mended_at += SKEW_S_MAX * claims.are_shared  # it may be by another machine's clock
            if mended_at >= case.challenged_at or _names(placed) != _names(case.placed):
                # Another audit may have got there first.
                if not await self._catalog.read(segments.needed, [segment_id]):
                    return
                case = await self._survey.examine_again(case, placed)
            await self._excuse_renamed(case)
            failure = await self._mend(case)
            faults = case.evidence.faults
            mended = all(fault.repaired for fault in faults.values())
            if not mended and not await self._catalog.read(segments.placements, [segment_id]):
                return
            lost = None
            if isinstance(failure, DataLostError):
                cluster, may_move = self._cluster, self._spec.repair
                lost = await salvage(cluster, self._examiner, case.placed, may_move=may_move)
            if lost == []:
                failure = None
            if failure is None and len(names) > 1:
                with contextlib.suppress(DamagedRowError):
                    names = await self._catalog.read(touched, case) or names
            await self._enter(case, failure, lost or names, is_pack=lost is not None)

    async def _enter(
        self, case: Case, failure: NacreError | None, names: list[ObjectName], *, is_pack: bool
    ) -> None:
        lost = isinstance(failure, DataLostError)
        if lost and case.placed.segment.purpose is Purpose.CATALOG_SNAPSHOT:
            self._tally.add_loss([], snapshots.LOST)
        elif failure and lost:
            # Of a pack, only other objects than the one asked about may be lost.
            if not is_pack or any(map(self._spec.covers, names)):
                self._tally.add_loss(names, failure.detail)
                self._tally.at_best(
                    "lost", _OF_VERSIONS if any(it.version for it in names) else None
                )
        elif failure:
            self._tally.at_best("inconclusive", f"A repair could not be made. {failure.detail}")
        self._survey.add_findings(case, self._name_among(names))
        report, told, repaired = self.report(), self.news, [] if lost else names

        def enter(db: Connection) -> News:
            known_lost = None if failure and not lost else lost
            entry = bookkeeping.enter(db, case, known_lost, follow_up=self._spec.partial)
            news = News(
                frozenset(case.holders[at].name for at in entry.new_faults), entry.newly_lost
            )
            # What the ledger has entered is never news again, so a crash must not lose its report.
            if news and (report.finding_count <= SEGMENTS_PER_PAGE or told | news != told):
                reports.save(db, report)
            bookkeeping.log_repairs(db, case, repaired, report.id)
            return news

        if news := await self._catalog.record(enter):
            self.news |= news
            log.warning("audit met damage", segment=case.placed.segment.id.hex(), lost=lost)

    async def _excuse_renamed(self, case: Case) -> None:
        """Placement has no MAC, so it may be the catalog that is wrong about a file's name."""
        for number, fault in case.evidence.faults.items():
            holder = case.holders[number]
            is_doubtful = fault.kind == "missing" and fault.blamed and not holder.problem
            if is_doubtful and await strays.is_renamed(self._cluster, case.placed, number, holder):
                fault.blamed = False
                fault.detail += " It has the fragment under another name, so it is not blamed."

    async def _mend(self, case: Case) -> NacreError | None:
        repair = self._repair(case)
        try:
            await (repair.carry_out() if self._spec.repair else repair.rehearse())
        except NacreError as error:
            return error
        return None

    def _repair(self, case: Case) -> Repair:
        return Repair(self._cluster, self._policy, self._examiner, case, may_move=self._spec.repair)

    async def _report_absences(self) -> None:
        """What a node still owes goes into the queue."""

        def queue_owed(db: Connection) -> None:
            for placed in self._examiner.owed:
                repairs.notice(db, placed.segment.id, placed.segment.geometry.margin(0, 1))

        if self._examiner.owed:
            await self._catalog.record(queue_owed)
        for node, absence in sorted(self._examiner.absences.items(), key=lambda it: it[0].name):
            names = await self._catalog.read(usage.using, absence.first_case.placed.segment.id, 1)
            self._survey.add_absence(node, self._name_among(names))

    def _name_among(self, names: list[ObjectName]) -> ObjectName | None:
        return next((it for it in names if self._spec.covers(it)), None)


def _pending(db: Connection, segment_ids: list[bytes]) -> tuple[set[bytes], set[Debt]]:
    """Those that wait for repair, and those that a node owes. Both are examined whole."""
    return set(repairs.queued_among(db, segment_ids)), debts.among(db, segment_ids)


def _state(
    db: Connection, segment_id: bytes
) -> tuple[PlacedSegment | None, float, list[ObjectName]]:
    placed = segments.placements(db, [segment_id]).get(segment_id)
    return placed, segments.mended_at(db, segment_id), usage.using(db, segment_id, LISTED_MAX)


def _names(placed: PlacedSegment) -> list[FragmentName]:
    return [fragment.name for fragment in placed.fragments]
