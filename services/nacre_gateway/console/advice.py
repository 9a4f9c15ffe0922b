"""What the console says of the cluster's state, and what it tells people to do."""

from datetime import UTC, datetime
from typing import Literal, NamedTuple

from nacre_core.wire.api import Status
from nacre_core.wire.errors import NacreError
from nacre_core.wire.reports import AuditSummary, Finding
from nacre_core.wire.words import counted, duration, some
from nacre_core.wire.words import shared_disks as shared_disks
from nacre_store.api import Safety, State

_TITLES: dict[str | int, str] = {
    "data-lost": "This data is lost",
    403: "That is not allowed",
    404: "That is not here",
    412: "It has changed since its page was loaded",
    416: "That is outside the object",
    503: "That cannot be done just now",
}


class Summary(NamedTuple):
    level: Literal["good", "warn", "bad", "none"]
    title: str
    sentence: str


def summary(status: Status, safety: Safety) -> Summary:
    margin, queued = safety.margin, status.segments_awaiting_repair
    if status.catalog_problems and not status.segments_lost and (margin is None or margin >= 0):
        return Summary("warn", "The catalog needs attention", status.catalog_problems[0])
    if margin is None and not status.changed_deposits:
        return Summary("none", "Nothing is stored yet", "Make a bucket, and upload a file to it.")
    margin = status.nodes_tolerated if margin is None else margin
    if status.segments_lost:
        advice = "If you have an old disk, put it back and audit. Else upload those files again."
        return Summary("bad", "Some data is lost", advice)
    away = [it.name for it in status.nodes if not it.online and it.fragment_count]
    risks = [f"{some(away)} {'is' if len(away) == 1 else 'are'} down"] if away else []
    if away and (count := sum(not it.online for it in status.nodes)) > len(away):
        risks = [f"{count} nodes are down, with data on {some(away)}"]
    if queued:
        risks.append(f"damage in {counted(queued, 'place')} waits for repair")
    if margin < 0:
        return Summary("bad", "Some files may not be readable", f"{'; '.join(risks)}.")
    bears = (
        f"It would survive the loss of {counted(margin, 'more node')}."
        if margin
        else "It may not survive the loss of another node."
    )
    age_s = (datetime.now(UTC) - (status.checked_since or datetime.now(UTC))).total_seconds()
    lately = f"Every byte was checked or written within the last {duration(age_s)}."
    if risks or not margin:
        now = f" Just now, {', and '.join(risks)}." * bool(risks)
        title = "Your data is readable, but less safe than it should be"
        return Summary("warn", title, f"{bears}{now} {lately}")
    return _without_damage(status, margin, age_s, f"{bears} {lately}")


def _without_damage(status: Status, margin: int, age_s: float, sentence: str) -> Summary:
    if status.changed_deposits:
        return Summary("warn", "A deposit is not as it was delivered", sentence)
    if not status.auditor_online:
        return Summary("warn", "No damage is known, but the auditor is stopped", sentence)
    if age_s > status.pass_period_s:
        return Summary("warn", "No damage is known, but audits are not keeping up", sentence)
    if any(len(names) > margin for names in status.shared_disks):
        return Summary("warn", "No damage is known, but losing one disk could lose files", sentence)
    if status.warnings:
        return Summary("warn", "No damage is known, but something needs attention", sentence)
    return Summary("good", "Your data is safe", sentence)


def next_step(finding: Finding, state: State) -> str:
    if state == "lost":
        return "Put back any old disk, or upload the file again."
    if state == "open":
        is_away = finding.kind in ("offline", "stalled")
        return "Check its process, disk and address." if is_away else "Audit again, with repair."
    return "Replace its disk if this happens again." if finding.blamed else "Nothing."


def extent_of(report: AuditSummary) -> str:
    """What goes before its scope, if it did not check all of that."""
    if report.coverage < 1 or report.is_sample or report.origin == "sample":
        return "a sample of "
    return "a part of " if report.origin == "pass" and not report.is_whole else ""


def title_of(error: NacreError) -> str:
    return _TITLES.get(error.code) or _TITLES.get(error.status, "That did not work")
