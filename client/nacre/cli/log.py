"""Commands for a collection's record: the log of changes, and a certificate."""

import codecs
import contextlib
import csv
import json
import re
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output, quantities
from nacre.cli.documents import as_report, read_document
from nacre.cli.fixity import digested
from nacre.cli.output import EXIT_FAILURE, Json, local_time
from nacre.cli.targets import Folder, connect, split, split_folder
from nacre_core.wire.errors import IntegrityError, InvalidRequestError, NotFoundError
from nacre_core.wire.names import as_folder
from nacre_core.wire.words import did_you_mean

if TYPE_CHECKING:
    from nacre.sdk.client import Client
    from nacre_core.wire.events import Event
    from nacre_core.wire.reports import AuditSummary

_COLUMNS = (
    "number",
    "at",
    "actor",
    "actor_label",
    "action",
    "bucket",
    "key",
    "version",
    "size",
    "sha256",
    "detail",
)


def log(
    target: Annotated[
        str | None, typer.Argument(metavar="[BUCKET[/PREFIX]]", help="Or one object.")
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="Such as '2 days ago'.")] = None,
    form: Annotated[
        Literal["text", "json", "csv", "premis"],
        typer.Option("--format", help="JSON is signed. PREMIS adds a folder's files and audits."),
    ] = "text",
    verify: Annotated[
        bool, typer.Option("--verify", help="Only check that the whole log is unaltered.")
    ] = False,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --verify: a report or certificate that you have kept."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show who stored, changed, deleted, restored or locked what, and when. Oldest first."""
    form, (bucket, path) = "json" if as_json else form, split(target) if target else (None, "")
    start = None if since is None else quantities.past_time(since, datetime.now(UTC))
    if (target or since) if verify else report:
        raise InvalidRequestError(
            "--verify takes no bucket and no --since; --report needs --verify."
        )
    with connect() as client:
        if verify:
            _verify(client, report, as_json=form == "json")
            return
        events = _events(client, bucket, path, start, signed=form == "json")
        if form == "premis":
            _write_premis(client, bucket, as_folder(path), events, start)
        elif form == "csv":
            _write_csv(events)
        else:
            event = None
            with output.listing(form == "json") as add:
                for event in events:
                    add(event, _line(event))
            if bucket and event is None:
                _say_none(client, bucket, path)


def certificate(
    target: Folder,
    page: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE.html]", help="Its signed source goes beside it, as FILE.json."
        ),
    ] = None,
    audit: Annotated[
        bool, typer.Option(help="Audit the folder first. Else it rests on earlier audits.")
    ] = True,
    as_json: Json = False,
) -> None:
    """Write one printable page that says how a folder stands.

    Exits with 1 unless every byte was checked, and nothing is damaged or has changed.
    """
    from nacre_core.reports import forms, wording

    bucket, prefix = split_folder(target)
    if page and (page.suffix not in (".html", ".htm") or not page.parent.is_dir()):
        raise InvalidRequestError(
            f"The page cannot be {page}. Name a file such as certificate.html."
        )
    for taken in (it for it in ((page, page.with_suffix(".json")) if page else ()) if it.exists()):
        raise InvalidRequestError(
            f"{taken} exists, and may be a signed record. Choose another name."
        )
    with connect() as client:
        is_proved = True
        if audit:
            report = client.audit(bucket, prefix=prefix)
            is_proved = report.verdict != "inconclusive" and all(
                it.repaired for it in report.findings
            )
        made = client.certificate(bucket, prefix)
    name = re.sub(r"[^\w-]+", "-", made.folder)[:100]
    page = page or Path(f"certificate-{name}{made.at:%Y%m%d-%H%M%S}.html")
    source = page.with_suffix(".json")
    source.write_text(json.dumps(made.model_dump(mode="json"), indent=2) + "\n")
    page.write_bytes(forms.certificate_page(made, source.name).encode())
    output.show(
        made,
        as_json,
        *wording.of_certificate(made),
        f"The page is {page}, and its signed source is {source}.",
    )
    if not is_proved:
        output.complain(
            f"The audit could not check or repair everything. See `nacre report show {report.id}`."
        )
    if not (made.is_good and is_proved):
        raise typer.Exit(EXIT_FAILURE)


def _events(
    client: "Client", bucket: str | None, path: str, since: datetime | None, *, signed: bool
) -> "Iterator[Event]":
    """It goes on past a gap, and says so in the end."""
    from nacre.sdk.file_calls import MISSING_EVENTS

    after: str | None = "0"
    missing = 0
    while after is not None:
        page = client.log_page(bucket, path, since=since, signed=signed, after=int(after))
        yield from page.events
        after, missing = page.next, missing + page.missing
    if missing:
        raise IntegrityError(MISSING_EVENTS.format(missing))


def _say_none(client: "Client", bucket: str, path: str) -> None:
    """Else a mistyped name would read as a file that nobody has touched."""
    advice = "Check the name."
    with contextlib.suppress(NotFoundError):
        if similar := client.list_page(bucket, prefix=path, limit=1).similar:
            advice = did_you_mean(f"{bucket}/{similar}")
    output.complain(f"The log has no such event for {bucket}/{path}. {advice}")


def _line(event: "Event") -> str:
    actor = event.actor + f" ({event.actor_label})" * bool(event.actor_label)
    what = "  ".join(filter(None, (event.subject, event.detail)))
    return f"{local_time(event.at)}  {actor:<20}  {event.action:<16} {what}"


def _write_csv(events: "Iterator[Event]") -> None:
    from nacre_core.reports.forms import cell

    writer = csv.writer(codecs.getwriter("utf-8")(sys.stdout.buffer))
    writer.writerow(_COLUMNS)
    for event in events:
        own = dict(event) | {"at": event.at.isoformat()}
        writer.writerow(cell(own[name]) for name in _COLUMNS)


def _write_premis(
    client: "Client",
    bucket: str | None,
    prefix: str,
    events: "Iterator[Event]",
    since: datetime | None,
) -> None:
    from nacre.cli.folders import premis
    from nacre.cli.transfers import Batch

    if bucket is None:
        raise InvalidRequestError("PREMIS is written for one bucket or folder. Name it.")
    first = max(filter(None, (since, client.bucket(bucket).created_at)))

    def in_step() -> "Iterator[Event]":
        nonlocal first
        for count, event in enumerate(events):
            if not count and event.action == "stored":  # no earlier audit had anything to check
                first = max(first, event.at)
            yield event

    def audits() -> "Iterator[AuditSummary]":
        for it in takewhile(lambda it: it.started_at >= first, client.reports()):
            is_about_it = (
                it.bucket in (None, bucket)
                and prefix.startswith(it.prefix or "")
                and it.key is None
            )
            if (
                it.verdict
                and it.coverage == 1
                and it.origin in ("request", "pass", "deposit")
                and is_about_it
            ):
                yield it

    files = digested(client, batch := Batch(), client.files(bucket, prefix=prefix), "sha256")
    for text in premis.document(f"{bucket}/{prefix}", files, in_step(), audits()):
        sys.stdout.buffer.write(text.encode())
    batch.require_success()


def _verify(client: "Client", kept: Path | None, *, as_json: bool) -> None:
    from nacre_core.reports import chain, statements
    from nacre_core.wire.events import LogHead

    def head_in(document: object) -> list[LogHead]:
        if not isinstance(document, dict) or document.get("kind") not in (None, "certificate"):
            raise InvalidRequestError("--report takes one audit's report or one certificate.")
        if document.get("kind") == "certificate":
            head = statements.certificate(document, key).log
        else:
            chain.verify([document], key)
            head = as_report(document, "The report").log
        return [head or LogHead(number=0, digest=None)]

    key, heads = bytes.fromhex(client.public_key()), list[LogHead]()
    if newest := next((it for it in client.reports() if it.number), None):
        heads += head_in(json.loads(client.report_json(newest.id)))
    heads += head_in(read_document(str(kept))) if kept else []
    statements.require_reach(now := client.log_page(limit=1).head, heads)
    numbers = statements.require_chain(_events(client, None, "", None, signed=False), [*heads, now])
    if kept and not (heads and heads[-1].number >= (numbers.start or now.number + 1) - 1):
        raise IntegrityError(
            f"The log no longer reaches back to {kept}. Unless that is older than reports are "
            "kept, events have been removed."
        )
    line = "The log is empty."
    if numbers:
        line = f"The log is unaltered: events {numbers[0]:,} to {numbers[-1]:,}."
    output.show({"first": numbers.start, "last": numbers.stop - 1}, as_json, line)
