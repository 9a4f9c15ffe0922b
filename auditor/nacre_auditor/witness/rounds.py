"""One round: follow the manifest, take in what is new, audit, account, and sign."""

import contextlib
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from nacre_auditor.audit.reporter import compose
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.outside.access import malformed
from nacre_auditor.outside.inspection import Inspection
from nacre_auditor.outside.manifests import GatewaySource, GrantSource, Source
from nacre_auditor.outside.route import Callers, Route, require_unexpired
from nacre_auditor.witness.accounts import Accounts, Totals
from nacre_auditor.witness.hashes import WitnessAccess
from nacre_auditor.witness.intake import Intake
from nacre_auditor.witness.state import State
from nacre_core import signing
from nacre_core.nodes.client import metered
from nacre_core.reports import chain, wording
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.errors import NacreError
from nacre_core.wire.grants import Grant, WitnessVerdict
from nacre_core.wire.manifests import ListedSegment
from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import AlertEvent, Report, WitnessRound
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.words import counted, size

_SEGMENTS_AT_ONCE = 3
_ALERTS_MAX = 1000
_EXPIRY_NOTICE_S = 7 * DAY_S
_EVENTS: dict[Verdict | None, AlertEvent] = {
    "intact": "well",
    "damaged": "damage",
    "lost": "loss",
    "inconclusive": "unchecked",
}


@dataclass(frozen=True)
class Plan:
    grant: Grant  # whose signer is the key that the witness was given
    route: Route
    period_s: float
    intake_bytes_per_s: float
    alert_share: float
    webhook_url: str | None


class Round:
    def __init__(self, plan: Plan, state: State, callers: Callers) -> None:
        self._plan = plan
        self._state = state
        self._grant = grant = plan.grant
        self._accounts = Accounts(state)
        self._last = state.last_report
        self._head = self._last.witness.head if self._last and self._last.witness else None
        self._access = WitnessAccess(grant, *plan.route.to_nodes(callers), state)
        self._source: Source = (
            GatewaySource(
                grant,
                self._access,
                callers.gateway,
                plan.route.url,
                self._head.number if self._head else 0,
            )
            if plan.route.url
            else GrantSource(grant, self._access)
        )
        scope = f"bucket {grant.bucket}, by its witness under grant {grant.id}"
        spec = AuditSpec(grant.cluster_id, "witness", scope, grant.bucket, repair=False)
        self._inspection = Inspection(
            self._source, self._access, spec, on_changes=self._accounts.apply
        )
        self._tally = self._inspection.tally
        self._tally.files = None
        self._taken_in_bytes = self._by_own_hashes = 0
        self._alerts = list[tuple[AlertEvent, str]]()
        self.activity = "It is asking the owner what has changed."

    async def run(self) -> Report:
        """One that cannot go on is `inconclusive`, and says why."""
        try:
            await self._work()
        except NacreError as error:
            self._tally.at_best("inconclusive", f"The round stopped early. {error.detail}")
        except Exception as error:
            log.error("round failed", exc_info=error)
            self._tally.at_best("inconclusive", "The round failed. The witness's log says why.")
        report = self._file()
        with contextlib.suppress(NacreError):  # its own report is what counts
            await self._source.tell(_verdict_of(report))
        return report

    async def _work(self) -> None:
        require_unexpired(self._grant)
        await self._accounts.follow(self._source)
        self._compare_chains()
        self.activity = "It is taking in new data."
        with metered(self._inspection.survey.meter):
            await self._take_in()
        self.activity = "It is auditing the nodes."
        self._access.uses_own_hashes = True
        try:
            await self._inspection.check(self._pages(taken_in=True))
        finally:
            self._by_own_hashes = self._tally.bytes_covered
        self._access.uses_own_hashes = False
        await self._inspection.check(self._pages(taken_in=False))
        await self._accounts.settle(self._source)
        if first := self._source.first:
            self._inspection.set_totals(first.file_count, first.file_bytes)

    async def _pages(self, *, taken_in: bool) -> AsyncIterator[list[ListedSegment]]:
        for page in self._accounts.pages():
            yield [
                it for own, it in page.items() if (self._state.hashes(own) is not None) == taken_in
            ]

    async def _take_in(self) -> None:
        """For half a period at most, so that audits keep their schedule."""
        intake = Intake(self._access, self._plan.intake_bytes_per_s)
        ends_at = time.monotonic() + self._plan.period_s / 2

        def waiting() -> Iterator[ListedSegment]:
            for page in self._accounts.pages():
                for segment_id, entry in page.items():
                    if self._taken_in_bytes and time.monotonic() > ends_at:
                        return
                    if self._state.hashes(segment_id) is None:
                        self._note_if_rotted(segment_id)
                        yield entry

        async def take(entry: ListedSegment) -> None:
            if words := await intake.take(placed := self._access.placed(entry)):
                self._state.save_hashes(placed.segment.id, words)
                self._taken_in_bytes += placed.segment.stored_bytes

        await each(waiting(), take, _SEGMENTS_AT_ONCE)

    def _note_if_rotted(self, segment_id: bytes) -> None:
        if self._state.run("SELECT 1 FROM hashes WHERE id = ?", segment_id):
            self._tally.at_best(
                "intact",
                "Some of the witness's own hashes were damaged, so it took that data in anew, on "
                "the owner's tags. Check the witness's disk.",
            )

    def _compare_chains(self) -> None:
        if (first := self._source.first) is None:
            return
        new, old, key = first.head, self._head, bytes.fromhex(self._grant.signer)
        if not (new and signing.is_signed(key, "head", new.model_dump(mode="json"))):
            raise malformed("does not say where the owner's chain of reports ends")
        self._head = new
        if old is None or not old.number:
            return
        then = new.digest if new.number == old.number else first.report_digest or old.digest
        if new.number < old.number or then != old.digest:
            how = "cut short" if new.number < old.number else "rewritten"
            text = f"The owner's chain of reports was {how}. It had another report {old.number}."
            self._alerts.append(("chain-changed", text))

    def _file(self) -> Report:
        self._note_limits()
        report, totals = self._inspection.report(), self._accounts.totals
        before = self._last.witness.bytes_listed if self._last and self._last.witness else 0
        self._alerts += self._alerts_for(totals, before)
        # Losses that are not yet settled still count as listed, or their share would shrink.
        unsettled = int(self._state.run("SELECT total(size) FROM losses")[0][0])
        added = WitnessRound(
            grant_id=self._grant.id,
            cluster_key=self._grant.signer,
            bytes_by_own_hashes=self._by_own_hashes,
            bytes_by_tags_only=report.bytes_covered - self._by_own_hashes,
            bytes_taken_in=self._taken_in_bytes,
            manifest_bytes=self._source.bytes_transferred,
            bytes_listed=self._accounts.listed_bytes + unsettled,
            bytes_added=max(totals.added, 0),
            bytes_replaced=totals.replaced,
            bytes_left=totals.left,
            locked_bytes_left=totals.locked_left,
            head=self._head,
            alerts=[text for _, text in self._alerts],
        )
        link = chain.Link.of(self._last.model_dump(mode="json")) if self._last else chain.Link()
        signed, _ = chain.append(
            report.model_copy(update={"witness": added}), link, self._state.key
        )
        with self._state.transaction():
            self._state.set_fact("report", signed.model_dump(mode="json"))
            self._state.set_fact("totals", [])
            self._queue(signed)
        self._state.publish()
        return signed

    def _note_limits(self) -> None:
        if self._accounts.redescribed:
            self._tally.at_best(
                "inconclusive",
                f"The owner now describes {counted(len(self._accounts.redescribed), 'segment')} "
                "otherwise than before, which Nacre never does. The first description counts.",
            )
        if 0 < self._grant.expires_at.timestamp() - time.time() < _EXPIRY_NOTICE_S:
            when = wording.utc(self._grant.expires_at)
            self._tally.at_best("intact", f"The grant expires on {when}. Ask for a new one.")

    def _alerts_for(self, totals: Totals, before: int) -> Iterator[tuple[AlertEvent, str]]:
        if count := len(self._access.altered):
            yield (
                "altered",
                (
                    f"Data in {counted(count, 'segment')} has changed since the witness took it "
                    "in, and has valid tags all the same. That takes the owner's key, or a grant's."
                ),
            )
        if totals.locked_left:
            yield (
                "lock-broken",
                f"{size(totals.locked_left)} that was under a lock is gone, and was not replaced.",
            )
        if before and totals.left > self._plan.alert_share * before:
            share = min(totals.left / before, 1)
            yield (
                "data-left",
                f"{size(totals.left)}, or {share:.0%} of the bucket, is gone and was not replaced.",
            )

    def _queue(self, report: Report) -> None:
        """A verdict is told when it changes."""
        if not self._plan.webhook_url:
            return
        told, blamed = list(self._alerts), sorted({it.node for it in report.findings if it.blamed})
        if report.verdict != (self._last.verdict if self._last else "intact"):
            told.append(
                (
                    _EVENTS[report.verdict],
                    f"Its verdict is now {report.verdict}. {wording.meaning(report)}",
                )
            )
        for event, text in told:
            whole = f"From the witness of {self._grant.bucket}, in report {report.number}: {text}"
            alert = compose(self._grant.cluster_id, event, whole, blamed, report.id)
            self._state.run("INSERT INTO alerts (document) VALUES (?)", alert.model_dump_json())
        self._state.run(
            "DELETE FROM alerts WHERE number <= (SELECT max(number) FROM alerts) - ?", _ALERTS_MAX
        )


def _verdict_of(report: Report) -> WitnessVerdict:
    return WitnessVerdict(
        verdict=report.verdict or "inconclusive",
        at=datetime.now(UTC),
        report_number=report.number or 1,
        alert_count=len(report.witness.alerts) if report.witness else 0,
        public_key=report.signer or "",
    )
