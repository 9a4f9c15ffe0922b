"""Commands that say whether the data is safe: status, audits, reports, collection."""

from itertools import islice
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre.cli.output import EXIT_FAILURE, Json, counted, local_time, size
from nacre.cli.targets import connect, split
from nacre_core.wire.errors import InvalidRequestError, NotFoundError
from nacre_core.wire.names import Verdict

if TYPE_CHECKING:
    from nacre_core.wire.reports import AuditSummary, Finding, Report

report = typer.Typer(name="report", help="Read the reports of past audits.", no_args_is_help=True)

_FINDINGS_SHOWN_MAX = 50
_MEANINGS: dict[Verdict | None, str] = {
    "intact": "intact. Everything that was checked is right.",
    "repaired": "repaired. Damage was found, and all of it is mended.",
    "damaged": "damaged. The data reads, with less redundancy than promised.",
    "inconclusive": "inconclusive. There was too little evidence to say.",
    "lost": "lost. Some data has more damage than its code can bear.",
    None: "none yet. The audit is running.",
}


def status(as_json: Json = False) -> None:
    """Show the nodes, the totals, the kernel in use, and whatever needs attention."""
    with connect() as client:
        state = client.status()
    held = f"{counted(state.object_count, 'object')} in {counted(state.bucket_count, 'bucket')}"
    bears = f"{counted(state.nodes_tolerated, 'node')}"
    if state.zones_tolerated:
        bears += f", or {counted(state.zones_tolerated, 'whole zone')}"
    else:
        bears += ", but of no whole zone"
    facts = [
        ("cluster", f"{client.url}, Nacre {state.version}"),
        ("kernel", state.kernel),
        ("profile", f"{state.default_profile} by default: bears the loss of {bears}"),
        ("data", f"{size(state.size)}, {held}"),
        ("repairs", f"{counted(state.segments_awaiting_repair, 'segment')} waiting"),
        ("auditor", "online" if state.auditor_online else "AWAY"),
    ]
    nodes = [
        (
            node.name,
            "online" if node.online else "AWAY",
            f"zone {node.zone}",
            "" if node.free_bytes is None else f"{size(node.free_bytes)} free",
        )
        for node in state.nodes
    ]
    warnings = [f"Warning: {warning}" for warning in state.warnings]
    output.show(state, as_json, *output.columns(facts), "", *output.columns(nodes), *warnings)


def audit(
    target: Annotated[
        str | None, typer.Argument(metavar="[BUCKET[/KEY]]", help="Default: everything.")
    ] = None,
    coverage: Annotated[float, typer.Option(help="The share of bytes to challenge.")] = 1.0,
    repair: Annotated[bool, typer.Option(help="Mend what is found.")] = True,
    as_json: Json = False,
) -> None:
    """Challenge the nodes, name any at fault, and repair.

    Exits with 0 if the verdict is intact or repaired, 1 otherwise, and 2 on misuse.
    """
    bucket, key = (None, None) if target is None else split(target)
    with connect() as client:
        try:
            result = client.audit(bucket, key or None, coverage=coverage, repair=repair)
        except NotFoundError as error:
            raise InvalidRequestError(error.detail) from error
    output.show(result, as_json, *describe(result))
    if result.verdict not in ("intact", "repaired"):
        raise typer.Exit(EXIT_FAILURE)


def gc(
    accept_catalog: Annotated[
        bool,
        typer.Option("--accept-catalog", help="Trust a catalog older than the nodes have seen."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Free now all space that can safely be freed."""
    with connect() as client:
        done = client.collect(accept_catalog=accept_catalog)
    lines = [f"Freed {size(done.bytes_freed)} in {counted(done.fragments_deleted, 'fragment')}."]
    if done.fragments_waiting:
        lines.append(f"Dead fragments that cannot be deleted yet: {done.fragments_waiting:,}.")
    if done.fragments_unknown:
        lines.append(
            f"Files unknown to the catalog: {done.fragments_unknown:,}. They are kept, since a "
            "newer catalog may need them."
        )
    output.show(done, as_json, *lines, *filter(None, [done.held]))
    if done.held:
        raise typer.Exit(EXIT_FAILURE)


@report.command("ls")
def list_reports(
    limit: Annotated[int | None, typer.Option(min=1, help="Only the newest so many.")] = None,
    as_json: Json = False,
) -> None:
    """List the reports, newest first."""
    with connect() as client, output.listing(as_json) as add:
        for item in islice(client.reports(), limit):
            outcome = f"{item.verdict or 'running':<13}{counted(item.finding_count, 'finding'):<14}"
            add(item, f"{item.id}  {local_time(item.started_at)}  {outcome}{_scope(item)}")


@report.command("show")
def show_report(
    report_id: Annotated[str, typer.Argument(metavar="ID")], as_json: Json = False
) -> None:
    """Show one report."""
    with connect() as client:
        result = client.report(report_id)
    output.show(result, as_json, *describe(result))


def describe(result: "Report") -> list[str]:
    lines = [
        f"Audit {result.id} of {_scope(result)}, at coverage {result.coverage:g}",
        f"Covered {size(result.bytes_covered)} on the nodes, and moved "
        f"{size(result.bytes_transferred)}.",
        *map(_finding_line, result.findings[:_FINDINGS_SHOWN_MAX]),
    ]
    if (more := result.finding_count - _FINDINGS_SHOWN_MAX) > 0:
        lines.append(f"  ... and {more:,} more. `nacre report show {result.id} --json` lists them.")
    lines += [f"Lost: {name.bucket}/{name.key}" for name in result.objects_lost]
    lines += [f"Note: {note}" for note in result.notes]
    lines.append(f"Verdict: {_MEANINGS[result.verdict]}")
    if result.verdict == "damaged" and not result.repair:
        lines.append("To mend it, audit again without --no-repair.")
    return lines


def _finding_line(finding: "Finding") -> str:
    if finding.kind in ("offline", "stalled"):
        return f"  {finding.node}: {finding.kind}. {finding.detail}"
    blocks = sum(last - first + 1 for first, last in finding.groups)
    extent = counted(blocks, "block") if blocks else "the file's frame"
    owner = "a deleted object" if finding.key is None else f"{finding.bucket}/{finding.key}"
    state = "repaired" if finding.repaired else "not repaired"
    return f"  {finding.node}: {finding.kind}, {extent} of {owner}, {state}. {finding.detail}"


def _scope(item: "AuditSummary") -> str:
    if item.origin == "monitor":
        return "the repair queue"
    return "/".join(filter(None, (item.bucket, item.key))) or "the whole cluster"
