"""Draws a round's alerts, signs its report, and queues what the webhook is to hear."""

import time
from datetime import UTC, datetime

from nacre_auditor.audit.reporter import compose
from nacre_auditor.challenge.evidence import FAILED_TAG
from nacre_auditor.outside.access import malformed
from nacre_auditor.outside.inspection import Inspection
from nacre_auditor.witness.accounts import Accounts, Totals
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.state import State
from nacre_core import signing
from nacre_core.reports import chain, wording
from nacre_core.wire.grants import WitnessVerdict
from nacre_core.wire.manifests import Manifest
from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import AlertEvent, Finding, Report, WitnessRound
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.words import counted, size

_ALERTS_MAX = 1000
_EXPIRY_NOTICE_S = 7 * DAY_S
_EVENTS: dict[Verdict | None, AlertEvent] = {
    "intact": "well",
    "damaged": "damage",
    "lost": "loss",
    "inconclusive": "unchecked",
}
# These go on from round to round, and the webhook hears them only when their words change.
_LASTING: tuple[AlertEvent, ...] = ("altered", "unchecked")


class Reporting:
    def __init__(
        self, plan: Plan, state: State, accounts: Accounts, inspection: Inspection
    ) -> None:
        self._plan = plan
        self._state = state
        self._accounts = accounts
        self._inspection = inspection
        self._note = inspection.tally.at_best
        self._last = state.last_report
        self._before = self._last.witness if self._last else None
        self._head = state.noted_head
        self._alerts = list[tuple[AlertEvent, str]]()
        self._refused_count = 0
        self._is_complete = False
        self.taken_in_bytes = self.by_own_hashes = 0

    def compare_chains(self, first: Manifest) -> None:
        new, old, key = first.head, self._head, bytes.fromhex(self._plan.grant.signer)
        if not (new and signing.is_signed(key, "head", new.model_dump(mode="json"))):
            raise malformed("does not say where the owner's chain of reports ends")
        self._head = new
        if old is None or not old.number:
            return
        then = new.digest if new.number == old.number else first.report_digest
        if new.number < old.number or then != old.digest:
            how = "cut short" if new.number < old.number or then is None else "rewritten"
            text = f"The owner's chain of reports was {how}. It had another report {old.number}."
            self._alerts.append(("chain-changed", text))

    def conclude(self, refused_count: int) -> None:
        """For a round that has run to its end, with the segments that it could not take in."""
        self._is_complete, self._refused_count = True, refused_count
        if refused_count:
            text = "The witness could not take in some data, which so rests on the owner's tags."
            self._note("intact", text)
            if self._before and self._before.segments_not_taken_in:
                self._alerts.append(("unchecked", text))
        if waiting := self._accounts.open_bytes:
            self._note(
                "intact", f"{size(waiting)} has gone, and its replacement is yet to be proved."
            )
        if lifted := self._accounts.unlocked_bytes:
            self._note(
                "intact",
                f"{size(lifted)} is no longer locked, before its date. If it was deleted, the "
                "owner can still restore it.",
            )

    def file(self, manifest_bytes: int) -> Report:
        altered = {it.hex() for (it,) in self._state.run("SELECT id FROM altered")}
        listed = self._before.bytes_listed if self._before else 0
        totals = self._totals(listed)
        self._raise_alerts(len(altered), totals, listed)
        self._note_limits()
        report = self._inspection.report()
        added = WitnessRound(
            grant_id=self._plan.grant.id,
            cluster_key=self._plan.grant.signer,
            is_complete=self._is_complete,
            bytes_by_own_hashes=self.by_own_hashes,
            bytes_by_tags_only=report.bytes_covered - self.by_own_hashes,
            bytes_taken_in=self.taken_in_bytes,
            segments_not_taken_in=self._refused_count,
            manifest_bytes=manifest_bytes,
            bytes_listed=self._accounts.counted_bytes
            if self._is_complete
            else max(listed - totals.left, 0),
            bytes_added=totals.added,
            bytes_replaced=totals.replaced,
            bytes_left=totals.left,
            locked_bytes_left=totals.locked_left,
            head=self._head,
            alerts=[text for _, text in self._alerts],
        )
        findings = [_as_altered(it) if it.segment in altered else it for it in report.findings]
        report = report.model_copy(update={"witness": added, "findings": findings})
        link = chain.Link.of(self._last.model_dump(mode="json")) if self._last else chain.Link()
        signed, _ = chain.append(report, link, self._state.key)
        with self._state.transaction():
            self._state.set_fact("report", signed.model_dump(mode="json"))
            self._state.set_fact("totals", [])
            self._state.run("DELETE FROM altered")
            if self._is_complete:
                self._state.set_fact("began_anew", False)
            if self._alerts:
                self._state.set_fact("alerted_in", signed.number)
            self._queue(signed)
        self._state.publish()
        return signed

    def _totals(self, listed: int) -> Totals:
        totals = self._accounts.totals
        if not (self._is_complete and self._state.fact("began_anew")):
            return totals
        text = "The witness's state was lost, so it has begun anew, on the owner's tags."
        self._alerts.append(("unchecked", f"{text} It can compare only the bucket's size."))
        return Totals(added=max(totals.added - listed, 0), left=max(listed - totals.added, 0))

    def _raise_alerts(self, altered_count: int, totals: Totals, listed: int) -> None:
        if altered_count:
            self._note("damaged")  # even if the owner has dropped that data since
            text = f"Data in {counted(altered_count, 'segment')} was changed after the witness took"
            how = "Only the owner can do that, or the nodes with a grant's key."
            self._alerts.append(("altered", f"{text} it in, and given valid tags. {how}"))
        if totals.locked_left:
            text = f"{size(totals.locked_left)} that was under a lock is gone"
            self._alerts.append(("lock-broken", f"{text}, and was not replaced."))
        if listed and totals.left > self._plan.alert_share * listed:
            text = f"{size(totals.left)}, or {min(totals.left / listed, 1):.0%} of the bucket,"
            self._alerts.append(("data-left", f"{text} is gone and was not replaced."))

    def _note_limits(self) -> None:
        if count := len(self._accounts.redescribed):
            self._note(
                "inconclusive",
                f"The owner now describes {counted(count, 'segment')} otherwise than before, which "
                "Nacre never does. The first description counts.",
            )
        expires_at = self._plan.grant.expires_at
        if 0 < expires_at.timestamp() - time.time() < _EXPIRY_NOTICE_S:
            self._note(
                "intact", f"The grant expires on {wording.utc(expires_at)}. Ask for a new one."
            )

    def _queue(self, report: Report) -> None:
        """A verdict is told when it changes."""
        if not self._plan.webhook_url:
            return
        grant, old = self._plan.grant, self._before.alerts if self._before else []
        told = [it for it in self._alerts if not (it[0] in _LASTING and it[1] in old)]
        if report.verdict != (self._last.verdict if self._last else "intact"):
            text = f"Its verdict is now {report.verdict}. {wording.meaning(report)}"
            told.append((_EVENTS[report.verdict], text))
        blamed = sorted({it.node for it in report.findings if it.blamed})
        for event, text in told:
            whole = f"From the witness of {grant.bucket}, in report {report.number}: {text}"
            alert = compose(grant.cluster_id, event, whole, blamed, report.id)
            self._state.run("INSERT INTO alerts (document) VALUES (?)", alert.model_dump_json())
        self._state.run(
            "DELETE FROM alerts WHERE number <= (SELECT max(number) FROM alerts) - ?", _ALERTS_MAX
        )


def _as_altered(finding: Finding) -> Finding:
    if finding.detail != FAILED_TAG:
        return finding
    return finding.model_copy(update={"detail": "A block is not what the witness took in."})


def verdict_of(report: Report) -> WitnessVerdict:
    alerts = report.witness.alerts if report.witness else []
    return WitnessVerdict(
        verdict=report.verdict or "inconclusive",
        at=datetime.now(UTC),
        report_number=report.number or 1,
        alerts=alerts,
        public_key=report.signer or "",
    )
