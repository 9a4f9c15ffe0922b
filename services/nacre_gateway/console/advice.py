"""What the console says of the cluster's state, and what it tells people to do."""

from datetime import UTC, datetime
from typing import Literal, NamedTuple

from nacre_auditor.store.safety import Safety
from nacre_core.wire.api import Status
from nacre_core.wire.names import FindingKind
from nacre_core.wire.reports import Finding
from nacre_core.wire.words import counted, duration

FAULTS: dict[FindingKind, str] = {
    "corrupt": "had wrong bytes",
    "missing": "lacked a file",
    "truncated": "had a file cut short",
    "misdirected": "had bytes in the wrong place",
    "unreadable": "could not read its disk",
    "incoherent": "was sent parity that does not fit",
    "offline": "was offline",
    "stalled": "did not answer in time",
}


class Summary(NamedTuple):
    level: Literal["good", "warn", "bad", "none"]
    title: str
    sentence: str


def summary(status: Status, safety: Safety) -> Summary:
    margin, queued = safety.margin, status.segments_awaiting_repair
    if margin is None:
        return Summary("none", "Nothing is stored yet", "Make a bucket, and upload a file to it.")
    age_s = (datetime.now(UTC) - (status.checked_since or datetime.now(UTC))).total_seconds()
    proved = f"every byte was proved or written within the last {duration(age_s)}"
    away = [it.name for it in status.nodes if not it.online and it.fragment_count]
    risks = [f"{', '.join(away)} {'is' if len(away) == 1 else 'are'} away"] if away else []
    risks += [f"{counted(queued, 'segment')} {'needs' if queued == 1 else 'need'} repair"] * bool(
        queued
    )
    risk = " and ".join(risks) or "nothing is at risk"
    if status.segments_lost:
        lost = counted(status.segments_lost, "segment")
        return Summary(
            "bad", "Some data is lost", f"{lost} cannot be rebuilt. An audit names their objects."
        )
    if margin < 0:
        return Summary(
            "bad",
            "Some data may be out of reach",
            f"Too little is left to be sure of every read: {risk}.",
        )
    bears = f"{counted(margin, 'more node')} may fail" if margin else "No further node may fail"
    sentence = f"{bears}, {risk}, and {proved}."
    if risks or not margin:
        return Summary("warn", "Your data is readable, but less safe than it should be", sentence)
    if age_s > status.pass_period_s or not status.auditor_online:
        return Summary("warn", "No damage is known, but audits are not keeping up", sentence)
    return Summary("good", "Your data is safe", sentence)


def next_step(finding: Finding, is_open: bool) -> str:
    if finding.kind in ("offline", "stalled") and not finding.repaired:
        return "If it is still away, check its process, disk and address."
    if is_open and not finding.repaired:
        return "Audit again, with repair. If it is lost, upload it anew."
    if finding.blamed:
        return "Replace its disk if this recurs."
    return "Nothing."
