"""What reports and certificates say, in the same words wherever they are shown."""

import shlex
from datetime import UTC, datetime

from nacre_core.wire.deposits import Certificate, DepositChange, DepositCheck, Receipt
from nacre_core.wire.events import who
from nacre_core.wire.names import FindingKind, Verdict
from nacre_core.wire.reports import Detection, Finding, Report
from nacre_core.wire.words import counted, size

FAULTS: dict[FindingKind, str] = {
    "corrupt": "had wrong bytes",
    "missing": "lacked a piece",
    "truncated": "had a piece cut short",
    "misdirected": "had bytes in the wrong place",
    "unreadable": "could not read its disk",
    "incoherent": "was sent parity that does not fit",
    "offline": "was offline",
    "stalled": "gave no usable answer in time",
}
_MEANINGS: dict[Verdict | None, str] = {
    "intact": "Everything that was checked is right.",
    "repaired": "Damage was found, and all of it is repaired.",
    "damaged": "The files can be read, but are less safe than they should be.",
    "inconclusive": "Too little could be checked to say.",
    "lost": "Some data is too damaged to be repaired.",
    None: "The audit has not ended.",
}
_CHANGES = {
    "changed": "is not the file that was delivered",
    "missing": "is missing",
    "added": "was not in the delivery",
    "lost": "is too damaged to be read",
    "unreadable": "cannot be read just now",
}


def utc(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def shortened(name: str, most: int | None) -> str:
    return name if most is None or len(name) <= most else f"…{name[1 - most :]}"


def meaning(report: Report) -> str:
    if report.witness and (count := len(report.witness.alerts)):
        return f"{_MEANINGS[report.verdict]} The witness has raised {counted(count, 'alert')}."
    if not (report.verdict and any(it.is_changed for it in report.deposits)):
        return _MEANINGS[report.verdict]
    rows = report.catalog.findings if report.catalog else []
    is_all = report.verdict == "damaged" and not (report.notes or rows or report.finding_count)
    rest = "" if is_all else f" {_MEANINGS[report.verdict]}"
    return f"A deposit is not as it was delivered.{rest}"


def summary(report: Report) -> str:
    """What was checked, and whether any of it is damaged."""
    if report.origin in ("grant", "witness") and not report.bytes_covered:
        return "Nothing was checked."
    if report.origin in ("catalog", "deposit"):
        return "This audit compared records, and did not check the files' bytes."
    nodes = f" on {counted(report.node_count, 'node')}" if report.node_count else ""
    files = f"{size(report.bytes_covered)} of stored data"
    if report.file_count is not None:
        files = f"{counted(report.file_count, 'file')} ({size(report.file_bytes or 0)})"
    is_clean = report.verdict in ("intact", "damaged") and not report.finding_count
    if report.coverage < 1:
        share = f"about {100 * report.coverage:.3g}%"
        found = " No damage was found in the sample." * is_clean
        return f"This is a sample. Checked {share} of {files}{nodes}.{found}"
    extent = "" if report.file_count is None else "all or part of "
    if report.is_whole:
        extent = "all " * ((report.file_count or 0) > 1)
    state = " It is not damaged." if report.file_count == 1 else " None is damaged."
    if any(it.counts for it in report.deposits):
        state = " The nodes hold what they were given."
    return f"Checked {extent}{files}{nodes}.{state * (is_clean and report.file_count != 0)}"


def traffic(report: Report) -> str:
    return (
        f"With parity, that is {size(report.bytes_covered)} on the nodes. The audit sent "
        f"{size(report.bytes_transferred)} over the network."
    )


def of_witness(report: Report) -> list[str]:
    if (it := report.witness) is None:
        return []
    lines = [f"ALERT: {text}" for text in it.alerts]
    if report.bytes_covered:
        lines.append(
            f"It checked {size(it.bytes_by_own_hashes)} with its own hashes, and "
            f"{size(it.bytes_by_tags_only)} only with the owner's tags so far."
        )
    if it.bytes_taken_in:
        lines.append(f"It took in {size(it.bytes_taken_in)}, which it need not fetch again.")
    if it.is_complete or it.bytes_left:
        lines.append(
            f"Since the round before, {size(it.bytes_added)} was added, {size(it.bytes_replaced)} "
            f"was replaced, and {size(it.bytes_left)} was removed."
        )
    if it.bytes_replaced:
        lines.append("The witness cannot tell whether a replacement holds the same data.")
    if it.is_complete and it.head and it.head.number:
        lines.append(f"The owner's chain of reports ended at number {it.head.number:,}.")
    return lines


def of_finding(finding: Finding) -> str:
    fault = f"{finding.node} {FAULTS[finding.kind]} ({finding.kind})"
    if finding.kind in ("offline", "stalled") and not finding.repaired:
        return f"{fault}. {finding.detail}"
    owner = (
        f"Segment {finding.segment[:8]}"
        if finding.key is None
        else f"{finding.bucket}/{finding.key}"
    )
    owner += f" (version {finding.version})" * bool(finding.version)
    return f"{owner}: {fault}. {'It is repaired' if finding.repaired else 'It is not repaired'}."


def of_detection(row: Detection) -> str:
    chance = f"{int(1000 * row.chance) / 10:g}%"
    share = f"{100 * row.damaged_share:.3g}%"
    return f"The chance that it finds damage to {share} of the data is {chance}."


def of_deposit(check: DepositCheck) -> str:
    when = f"{'accepted' if check.is_accepted else 'delivered'} on {utc(check.received_at)}"
    if not check.is_whole and not check.counts:
        files = counted(check.file_count, "file")
        return f"This part of the deposit {check.folder} is as it was {when}: {files}."
    if not check.counts:
        return (
            f"The deposit {check.folder} is as it was {when}: {counted(check.file_count, 'file')}."
        )
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in sorted(check.counts.items()))
    state = "is NOT" if check.is_changed else "could not be shown to be"
    return f"The deposit {check.folder} {state} as it was {when}: {kinds}."


def of_change(check: DepositCheck, change: DepositChange, most: int | None = None) -> str:
    name = shortened(f"{check.bucket}/{change.key}", most)
    told = f"{name} {_CHANGES.get(change.kind, change.kind)}."
    if change.at is None or change.kind == "unreadable":
        return told
    by = f" by {who(change.actor, change.actor_label)}" if change.actor else ""
    return f"{told} It was {change.action or 'changed'} on {utc(change.at)}{by}."


def remedies(check: DepositCheck) -> list[str]:
    folder, found = shlex.quote(check.folder), []
    if check.counts.keys() & {"changed", "missing", "added"}:
        flag = " --delete-added" * ("added" in check.counts)
        found.append(f"To put it back as it was: nacre deposit restore {folder}{flag}")
        found.append(f"To keep these changes: nacre deposit accept {folder}")
    if "lost" in check.counts:
        found.append("Upload each lost file again, or put back any old disk and audit.")
    return found


def of_receipt(it: Receipt) -> str:
    files = f"{counted(it.file_count, 'file')} ({size(it.size)})"
    what = {
        "deposited": f"deposited {files} in {it.folder}",
        "accepted": f"accepted {it.folder} as it then was, with {files},",
        "ended": f"ended the deposit of {files} in {it.folder}",
    }
    return f"Receipt {it.id} says that {who(it.actor)} {what[it.action]} on {utc(it.at)}."


def _of_delivery(checks: list[DepositCheck]) -> str:
    first, *_, last = sorted(it.received_at for it in checks * 2)
    when = f"on {utc(last)}" if len(checks) == 1 else f"from {utc(first)} to {utc(last)}"
    if not any(it.is_accepted for it in checks):
        return f"Every file matches what was delivered {when}."
    return (
        f"Every file matches its receipt, signed {when}. That includes changes since the first "
        "delivery, which the administrator has accepted."
    )


def of_certificate(it: Certificate) -> list[str]:
    """Its first lines."""
    listed = sum(check.file_count for check in it.deposits)
    if it.is_as_delivered:
        delivery = _of_delivery(it.deposits)
    elif count := sum(sum(check.counts.values()) for check in it.deposits):
        delivery = f"It does NOT match what was delivered. Files that differ: {count:,}."
    elif listed:
        delivery = f"Only {listed:,} of them have a receipt. Those match what was delivered."
    else:
        delivery = "It has no receipt, so this does not say that it matches what was delivered."
    checked = "Some of it has NOT yet been checked."
    if it.checked_at:
        checked = (
            f"Every byte has been checked. The oldest of those checks was on {utc(it.checked_at)}."
        )
    damage = f"Files that are LOST: {it.files_lost:,}. " * bool(it.files_lost)
    damage += f"Files that wait for a repair: {it.files_damaged:,}." * bool(it.files_damaged)
    if it.nodes_away:
        damage += f" Nodes that hold a part of it are DOWN: {', '.join(it.nodes_away)}."
    repairs = "No repair of stored data is on record for these files."
    if it.repair_count:
        often = "once" if it.repair_count == 1 else f"{it.repair_count:,} times"
        repairs = f"Damage to a file was found and repaired {often}."
    return [
        f"The folder {it.folder} holds {counted(it.file_count, 'file')} ({size(it.size)}).",
        delivery,
        f"{checked} {damage.strip() or 'No file is known to be damaged.'}",
        repairs,
    ]
