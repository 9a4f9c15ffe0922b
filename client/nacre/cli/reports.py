"""Commands for reports: reading, exporting and verifying them."""

import json
import re
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output
from nacre.cli.documents import as_report, read_document
from nacre.cli.output import Json, counted, local_time, size
from nacre.cli.targets import connect
from nacre_core.wire.errors import InvalidRequestError

if TYPE_CHECKING:
    from nacre_core.wire.reports import Finding, Report

report = typer.Typer(name="report", help="Read and verify audits' reports.", no_args_is_help=True)

_FINDINGS_SHOWN_MAX = 50
_PUBLIC_KEY = re.compile(r"[0-9a-f]{64}")


@report.command("ls")
def list_reports(
    limit: Annotated[int | None, typer.Option(min=1, help="Only the newest so many.")] = None,
    as_json: Json = False,
) -> None:
    """List the reports, newest first."""
    with connect() as client, output.listing(as_json) as add:
        for item in islice(client.reports(), limit):
            name = f"{item.number or '':>6}  {item.id}  {local_time(item.started_at)}"
            outcome = f"{item.verdict or 'running':<13}{counted(item.finding_count, 'finding'):<14}"
            add(item, f"{name}  {outcome}{item.origin:<8}{item.scope}")


@report.command("show")
def show_report(
    name: Annotated[
        str, typer.Argument(metavar="ID", help="Or its number, or a file of its JSON.")
    ],
    form: Annotated[
        Literal["text", "json", "csv", "html"],
        typer.Option("--format", help="Only JSON is signed."),
    ] = "text",
    as_json: Json = False,
) -> None:
    """Show one report."""
    form = "json" if as_json else form
    if Path(name[:250]).is_file() and not name.isdigit():
        print_report(as_report(read_document(name), name), form)
        return
    with connect() as client:
        if form == "json":
            output.show(json.loads(client.report_json(name)), as_json=True)
        else:
            print_report(client.report(name), form)


@report.command()
def export(
    since: Annotated[int, typer.Option(min=1, help="The first number.")] = 1,
) -> None:
    """Print the chain of reports as one JSON array, oldest first, for `verify`."""
    with connect() as client, output.listing(as_json=True) as add:
        numbers = [item.number for item in client.reports() if (item.number or 0) >= since]
        for number in sorted(filter(None, numbers)):
            add(json.loads(client.report_json(str(number))), "")


@report.command()
def key(
    signing_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Print an outsider's own instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print the cluster's public key, for whoever is to verify its reports."""
    from nacre.sdk.client import fetch_public_key
    from nacre_core.crypto.key_file import load_signing_key

    public_key = load_signing_key(signing_key).public.hex() if signing_key else fetch_public_key()
    output.show({"public_key": public_key}, as_json, public_key)


@report.command()
def verify(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Reports or arrays of them, oldest first."),
    ],
    public: Annotated[
        str | None,
        typer.Option(
            "--key", metavar="PUBLIC", help="In hex, or a file. Default: ask the cluster."
        ),
    ] = None,
    first: Annotated[
        int | None, typer.Option(min=1, help="Fail unless they reach back to this number.")
    ] = None,
    last: Annotated[
        int | None, typer.Option(min=1, help="Fail unless they reach up to this number.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check that reports are unaltered, and form a chain with no gap. Exits with 1 if not."""
    from nacre.sdk.client import fetch_public_key
    from nacre_core.reports import chain

    def documents() -> Iterator[object]:
        for name in files:
            found = read_document(name)
            yield from found if isinstance(found, list) else [found]

    if first and last and first > last:
        raise InvalidRequestError("--first is above --last. Give the older report's number first.")
    public_key = _public_key(fetch_public_key() if public is None else public)
    numbers = chain.verify(documents(), public_key)
    chain.require_reach(numbers, first, last)
    oldest, newest = numbers[0], numbers[-1]
    which = f"Reports {oldest} to {newest} are in order," if numbers[1:] else f"Report {oldest} is"
    lines = [f"{which} unaltered, and signed by {public_key.hex()}."]
    if numbers[1:] and oldest > 1 and first is None:
        lines.append(f"Those before {oldest} were not given. To require them, add --first 1.")
    document: dict[str, object] = {"first": oldest, "last": newest, "public_key": public_key.hex()}
    output.show(document, as_json, *lines)


def print_report(result: "Report", form: str) -> None:
    if form in ("csv", "html"):
        from nacre_core.reports import forms

        sys.stdout.buffer.write((forms.as_csv if form == "csv" else forms.as_page)(result).encode())
    else:
        output.show(result, form == "json", *_describe(result))


def _public_key(given: str) -> bytes:
    from nacre_core.runtime.process.files import read_text, significant

    is_file = not _PUBLIC_KEY.fullmatch(given.strip().lower()) and Path(given[:4000]).is_file()
    text = significant(read_text(Path(given)) if is_file else given)
    if not _PUBLIC_KEY.fullmatch(text):
        cause = "names a file without" if is_file else "names no file, and is not"
        raise InvalidRequestError(
            f"--key {cause} the 64 hex digits that `nacre report key` prints. Check it."
        )
    return bytes.fromhex(text)


def _describe(result: "Report") -> list[str]:
    from nacre_core.wire.reports import MEANINGS

    lines = [
        f"Audit {result.id} of {result.scope}, at coverage {result.coverage:.3g}",
        f"Covered {size(result.bytes_covered)} on the nodes, proved "
        f"{size(result.bytes_proved)} of blocks by their tags, and moved "
        f"{size(result.bytes_transferred)}.",
        *map(_finding_line, result.findings[:_FINDINGS_SHOWN_MAX]),
    ]
    if (more := result.finding_count - _FINDINGS_SHOWN_MAX) > 0:
        lines.append(f"  ... and {more:,} more, which the report's JSON lists.")
    if catalog := result.catalog:
        lines += [str(catalog), *(f"  {it}" for it in catalog.findings[:_FINDINGS_SHOWN_MAX])]
    lines += [f"Lost: {name}" for name in result.objects_lost]
    lines += [
        f"Damage to {100 * row.damaged_share:.3g}% of the groups would have been caught with "
        f"chance {int(1000 * row.chance) / 10:g}%."
        for row in result.detection
    ]
    lines += [f"Note: {note}" for note in result.notes]
    lines.append(f"Verdict: {result.verdict or 'none yet'}. {MEANINGS[result.verdict]}")
    is_left_away = any(
        it.kind in ("offline", "stalled") and not it.repaired for it in result.findings
    )
    if is_left_away and result.origin != "grant":
        lines.append("`nacre status` says what to do about a node that is away.")
    mendable = any(finding.groups for finding in result.findings)
    if (
        result.verdict == "damaged"
        and mendable
        and result.origin == "request"
        and not result.repair
    ):
        lines.append("To mend it, audit again without --no-repair.")
    return lines


def _finding_line(finding: "Finding") -> str:
    if finding.kind in ("offline", "stalled"):
        return f"  {finding.node}: {finding.kind}. {finding.detail}"
    blocks = sum(last - first + 1 for first, last in finding.groups)
    extent = counted(blocks, "block") if blocks else "the header, footer or length of a file"
    owner = (
        f"segment {finding.segment}" if finding.key is None else f"{finding.bucket}/{finding.key}"
    )
    owner += f" (version {finding.version})" * bool(finding.version)
    state = "repaired" if finding.repaired else "not repaired"
    return f"  {finding.node}: {finding.kind}, {extent} of {owner}, {state}. {finding.detail}"
