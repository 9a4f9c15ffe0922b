"""Commands for reports: reading, exporting and verifying them."""

import itertools
import json
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output
from nacre.cli.deposits import lines_of
from nacre.cli.documents import as_report, read_document, read_public_key
from nacre.cli.output import Json, counted, local_time
from nacre.cli.targets import connect
from nacre_core.wire.errors import InvalidRequestError

if TYPE_CHECKING:
    from nacre_core.wire.reports import Report

report = typer.Typer(name="report", help="Read and verify audits' reports.", no_args_is_help=True)

_FINDINGS_SHOWN_MAX = 50
_DEPOSITS_SHOWN_MAX = 5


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
        document = read_document(name)
        if isinstance(document, dict) and document.get("kind") == "certificate" and form == "html":
            _print_certificate(document, name)
        else:
            print_report(as_report(document, name), form)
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
    witness: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A witness's report: fail unless they have what it saw."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check that reports are unaltered, and form a chain with no gap. Exits with 1 if not.

    It also checks a receipt, a certificate, or the log as `nacre log --json` prints it.
    """
    from nacre.sdk.client import fetch_public_key
    from nacre_core.reports import chain

    def documents(names: list[str]) -> Iterator[object]:
        for name in names:
            found = read_document(name)
            yield from found if isinstance(found, list) else [found]

    if first and last and first > last:
        raise InvalidRequestError("--first is above --last. Give the older report's number first.")
    public_key = read_public_key(fetch_public_key() if public is None else public)
    heads = {
        chain.witnessed_head(it, public_key, name)
        for name in witness or ()
        for it in documents([name])
    }
    opening = list(islice(rest := documents(files), 1))
    if opening and isinstance(opening[0], dict) and "kind" in opening[0] and not heads:
        told = list(_verify_others([*opening, *rest], public_key, first, last))
        output.show({"statements": told, "public_key": public_key.hex()}, as_json, *told)
        return
    numbers = chain.verify(chain.watching_for(itertools.chain(opening, rest), heads), public_key)
    chain.require_reach(numbers, first, last)
    for head in sorted(heads):
        chain.require_witnessed(numbers, head)
    oldest, newest = numbers[0], numbers[-1]
    which = f"Reports {oldest} to {newest} are in order," if numbers[1:] else f"Report {oldest} is"
    lines = [f"{which} unaltered, and signed by {public_key.hex()}."]
    if seen := max((it.number for it in heads), default=0):
        lines.append(f"Up to report {seen}, they are as they were when the witness looked.")
    elif witness:
        lines.append("When the witness looked, the cluster had no report yet.")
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


def _verify_others(
    documents: list[object], public_key: bytes, first: int | None, last: int | None
) -> Iterator[str]:
    """Says what each states, since a page or a message about it may say otherwise."""
    from nacre_core.reports import chain, statements, wording

    events = []
    for it in documents:
        if isinstance(it, dict) and it.get("kind") == "receipt":
            yield wording.of_receipt(statements.receipt(it, public_key))
        elif isinstance(it, dict) and it.get("kind") == "certificate":
            found = statements.certificate(it, public_key)
            yield from [
                f"The certificate of {wording.utc(found.at)} says:",
                *wording.of_certificate(found),
            ]
        else:
            events.append(statements.event(it, public_key))
    if numbers := statements.require_chain(events):
        chain.require_reach(numbers, first, last, "Event")
        is_selected = any(it.is_selected for it in events)
        state = (
            "They were selected, so this does not show that none was left out."
            if is_selected
            else "None between them is missing."
        )
        yield f"These are events {numbers[0]:,} to {numbers[-1]:,} of the log. {state}"
    yield f"It is unaltered, and signed by {public_key.hex()}."


def _print_certificate(document: dict[str, object], name: str) -> None:
    from nacre_core.reports import forms, statements

    # Its own key shows only that it is whole. `verify` shows whose it is.
    found = statements.certificate(document, read_public_key(str(document.get("signer"))))
    sys.stdout.buffer.write(forms.certificate_page(found, Path(name).name).encode())


def _describe(result: "Report") -> list[str]:
    from nacre_core.reports import wording

    lines = [
        f"Audit {result.id} of {result.scope}",
        wording.summary(result),
        *[wording.traffic(result)] * bool(result.bytes_covered),
        *(f"  {wording.of_finding(it)}" for it in result.findings[:_FINDINGS_SHOWN_MAX]),
    ]
    if (more := result.finding_count - _FINDINGS_SHOWN_MAX) > 0:
        lines.append(f"  ... and {more:,} more, which the report's JSON lists.")
    if catalog := result.catalog:
        lines += [str(catalog), *(f"  {it}" for it in catalog.findings[:_FINDINGS_SHOWN_MAX])]
    lines += [f"Lost: {name}" for name in result.objects_lost]
    lines += map(wording.of_detection, result.detection)
    sound = [it for it in result.deposits if not it.counts]
    if len(sound) > _DEPOSITS_SHOWN_MAX:
        count = result.deposit_count - len(result.deposits) + len(sound)
        lines.append(f"Deposits that are as they were delivered: {count:,}.")
    for it in result.deposits:
        lines += lines_of(it) if it.counts or len(sound) <= _DEPOSITS_SHOWN_MAX else []
    lines += wording.of_witness(result)
    lines += [f"Note: {note}" for note in result.notes]
    if result.key and result.key.endswith("/"):
        lines.append("Note: An object has that very name. To audit all below it, add -r.")
    lines.append(f"Verdict: {result.verdict or 'none yet'}. {wording.meaning(result)}")
    is_left_away = any(
        it.kind in ("offline", "stalled") and not it.repaired for it in result.findings
    )
    if is_left_away and result.origin not in ("grant", "witness"):
        lines.append("`nacre status` says what to do about a node that is away.")
    mendable = any(finding.groups for finding in result.findings)
    if (
        result.verdict == "damaged"
        and mendable
        and result.origin == "request"
        and not result.repair
    ):
        lines.append("To repair it, audit again without --no-repair.")
    return lines
