"""One round: follow the manifest, take in what is new, audit, and settle the accounts."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterator

from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.outside.inspection import Inspection
from nacre_auditor.outside.manifests import GatewaySource, GrantSource, Source
from nacre_auditor.outside.route import Callers, require_unexpired
from nacre_auditor.witness.accounts import Accounts
from nacre_auditor.witness.hashes import WitnessAccess
from nacre_auditor.witness.intake import Intake
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.reporting import Reporting, verdict_of
from nacre_auditor.witness.state import State
from nacre_core.nodes.client import metered
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.errors import NacreError
from nacre_core.wire.manifests import ListedSegment
from nacre_core.wire.reports import Report
from nacre_core.wire.rules import DAY_S

_SEGMENTS_AT_ONCE = 3
_REFUSED_MAX = 10_000
# A round may take this long, or else two periods. An owner could list segments for ever.
_ROUND_S_MAX = 7 * DAY_S


class Round:
    def __init__(self, plan: Plan, state: State, callers: Callers) -> None:
        self._plan = plan
        self._state = state
        self._accounts = accounts = Accounts(state)
        self._access = access = WitnessAccess(
            grant := plan.grant, *plan.route.to_nodes(callers), state
        )
        self._source: Source
        if url := plan.route.url:
            noted = head.number if (head := state.noted_head) else 0
            self._source = GatewaySource(grant, access, callers.gateway, url, noted)
        else:
            self._source = GrantSource(grant, access)
        scope = f"bucket {grant.bucket}, by its witness under grant {grant.id}"
        spec = AuditSpec(grant.cluster_id, "witness", scope, grant.bucket, repair=False)
        self._inspection = Inspection(
            self._source, access, spec, on_changes=accounts.apply, on_proved=accounts.note_proved
        )
        self._tally = self._inspection.tally
        self._tally.files = None
        self._reporting = Reporting(plan, state, accounts, self._inspection)
        self.activity = "It is asking the owner what has changed."

    async def run(self) -> Report:
        """One that cannot go on is `inconclusive`, and says why."""
        try:
            async with asyncio.timeout(max(_ROUND_S_MAX, 2 * self._plan.period_s)):
                await self._work()
        except TimeoutError:
            self._tally.at_best("inconclusive", "The round took too long. Raise --period-s.")
        except NacreError as error:
            self._tally.at_best("inconclusive", f"The round stopped early. {error.detail}")
        except Exception as error:
            log.error("round failed", exc_info=error)
            self._tally.at_best("inconclusive", "The round failed. The witness's log says why.")
        report = self._reporting.file(self._source.bytes_transferred)
        with contextlib.suppress(NacreError):  # its own report is what counts
            await self._source.tell(verdict_of(report))
        return report

    async def _work(self) -> None:
        require_unexpired(self._plan.grant)
        await self._accounts.follow(self._source)
        if first := self._source.first:
            self._reporting.compare_chains(first)
        self.activity = "It is taking in new data."
        with metered(self._inspection.survey.meter):
            refused = await self._take_in()
        self.activity = "It is auditing the nodes."
        self._access.uses_own_hashes = True
        try:
            await self._inspection.check(self._pages(taken_in=True))
        finally:
            self._reporting.by_own_hashes = self._tally.bytes_covered
        self._access.uses_own_hashes = False
        await self._inspection.check(self._pages(taken_in=False))
        await self._accounts.settle(self._source, self._prove)
        self._reporting.conclude(sum(map(self._accounts.has, refused)))
        if first:
            self._inspection.set_totals(first.file_count, first.file_bytes)

    async def _pages(self, *, taken_in: bool) -> AsyncIterator[list[ListedSegment]]:
        for page in self._accounts.pages():
            yield [
                it for own, it in page.items() if (self._state.hashes(own) is not None) == taken_in
            ]

    async def _prove(self, entries: list[ListedSegment]) -> None:
        async def pages() -> AsyncIterator[list[ListedSegment]]:
            yield entries

        if entries:
            await self._inspection.check(pages())

    async def _take_in(self) -> list[bytes]:
        """For half a period, so that audits keep their schedule. Returns those that failed."""
        intake, refused = Intake(self._access, self._plan.intake_bytes_per_s), list[bytes]()
        ends_at = time.monotonic() + self._plan.period_s / 2

        def waiting() -> Iterator[ListedSegment]:
            for page in self._accounts.pages():
                for segment_id, entry in page.items():
                    if self._state.hashes(segment_id) is None:
                        self._note_if_rotted(segment_id)
                        yield entry
                        if time.monotonic() > ends_at:
                            return

        async def take(entry: ListedSegment) -> None:
            if words := await intake.take(placed := self._access.placed(entry)):
                self._state.save_hashes(placed.segment.id, words)
                self._reporting.taken_in_bytes += placed.segment.stored_bytes
            elif len(refused) < _REFUSED_MAX:
                refused.append(placed.segment.id)

        await each(waiting(), take, _SEGMENTS_AT_ONCE)
        return refused

    def _note_if_rotted(self, segment_id: bytes) -> None:
        if self._state.run("SELECT 1 FROM hashes WHERE id = ?", segment_id):
            self._tally.at_best(
                "intact",
                "Some of the witness's own hashes were damaged, so it took that data in anew, on "
                "the owner's tags. Check the witness's disk.",
            )
