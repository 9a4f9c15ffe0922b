"""Audits listed segments while their owner changes them, and so asks again before it blames."""

from collections.abc import AsyncIterable, Callable, Collection, Sequence
from datetime import UTC, datetime

from nacre_auditor.audit.survey import Survey
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.challenge.examiner import Case, Examiner
from nacre_auditor.outside.access import GrantAccess
from nacre_auditor.outside.manifests import Changes, Source
from nacre_core.nodes.client import metered
from nacre_core.wire.errors import ForbiddenError
from nacre_core.wire.manifests import ListedSegment
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import Report
from nacre_store.catalog.namespace.folders import Totals

_ATTEMPTS = 4
_UNCONFIRMED = (
    "Some fragments are absent. They may have been deleted or moved since the grant was made. To "
    "tell, audit while the owner's gateway answers, or get a new grant and audit with this report "
    "as --previous."
)


class Inspection:
    def __init__(
        self,
        source: Source,
        access: GrantAccess,
        spec: AuditSpec,
        *,
        absent_before: Collection[FragmentName] = (),
        on_changes: Callable[[Changes], object] = lambda _: None,
        on_proved: Callable[[list[bytes]], object] = lambda _: None,
    ) -> None:
        """`absent_before` were missing before the manifest was made, and so are owed."""
        self._source = source
        self._access = access
        self._examiner = Examiner(access)
        self._absent_before = absent_before
        self._on_changes = on_changes
        self._on_proved = on_proved
        self.survey = Survey(self._examiner, spec)
        self.tally = self.survey.tally

    def set_totals(self, file_count: int | None, file_bytes: int | None) -> None:
        self.tally.files = None if file_count is None else Totals(file_count, file_bytes or 0)
        self.tally.is_whole = True

    async def check(self, pages: AsyncIterable[list[ListedSegment]]) -> None:
        again = {name.segment_id for name in self._absent_before}
        with metered(self.survey.meter):
            async for page in pages:
                async for cases in self.survey.examine(list(map(self._access.placed, page)), again):
                    await self._conclude(cases)
            async for cases in self.survey.settle():
                await self._conclude(cases)

    def require_admission(self) -> None:
        errors = [it.error for it in self._examiner.absences.values()]
        refusal = next((it for it in errors if it.status == ForbiddenError.status), None)
        if refusal and not self.tally.bytes_covered:
            raise ForbiddenError(f"Every node that answered {refusal.detail}.")

    def report(self) -> Report:
        for node in filter(self.survey.left_unchecked, self._examiner.absences):
            self.survey.add_absence(node, None)
        if not self.tally.bytes_proved and self.tally.verdict == "intact":
            self.tally.at_best(
                "inconclusive", "The manifest lists no data, so nothing was checked."
            )
        return self.survey.report(datetime.now(UTC))

    async def _conclude(self, cases: Sequence[Case]) -> None:
        """A fault counts if the owner lists the same places before and after it was found."""
        for attempt in range(_ATTEMPTS):
            self._on_proved([it.placed.segment.id for it in cases if it.evidence.margin >= 0])
            if not (cases := [it for it in cases if it.evidence.faults or it.evidence.away]):
                return
            ids = [it.placed.segment.id for it in cases]
            if (fates := await self._source.look_up(ids)) is None:
                break
            self._on_changes(
                Changes(fates.listed, [it for it in ids if it not in fates.listed], None)
            )
            again = []
            for case in cases:
                if (entry := fates.listed.get(case.placed.segment.id)) is None:
                    self.survey.forget(case)
                    continue
                placed = self._access.placed(entry)
                # A fragment may have been marked as unwritten, and written again, in between.
                is_stale = placed != case.placed or (not attempt and _absent(case))
                if is_stale and placed.segment == case.placed.segment:
                    again.append(await self.survey.examine_again(case, placed))
                else:
                    self._enter(case)
            cases = again
        for case in cases:
            self._enter_unconfirmed(case)

    def _enter_unconfirmed(self, case: Case) -> None:
        # One new absence may mean that the whole segment has been deleted since the manifest.
        absent = _absent(case)
        if all(case.placed.fragments[it].name in self._absent_before for it in absent):
            self._enter(case)
            return
        for number in absent:
            case.evidence.faults[number].blamed = False
        self.tally.at_best("inconclusive", _UNCONFIRMED)
        self.survey.add_findings(case, None)

    def _enter(self, case: Case) -> None:
        if (evidence := case.evidence).margin + len(evidence.away) < 0:
            self.tally.at_best(
                "lost",
                f"Segment {evidence.segment.id.hex()} has a group with too few blocks that pass "
                "their checks. Only the owner can tell which files it holds.",
            )
        self.survey.add_findings(case, None)


def _absent(case: Case) -> list[int]:
    return [number for number, fault in case.evidence.faults.items() if fault.kind == "missing"]
