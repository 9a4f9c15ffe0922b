"""Reports and certificates as CSV, and as pages that stand alone. Only the JSON form is signed."""

import csv
import io
import shlex
from collections.abc import Iterator
from functools import cache

import jinja2

from nacre_core.reports import wording
from nacre_core.wire.deposits import Certificate, DepositCheck
from nacre_core.wire.grants import Grant
from nacre_core.wire.names import printable
from nacre_core.wire.reports import Finding, Report

_SHARED = ("report", "number", "finished_at", "verdict", "scope", "coverage", "row")
# A new column goes last, for programs that count them.
_COLUMNS = (*_SHARED, *(it for it in Finding.model_fields if it != "version"), "version")
# A spreadsheet would run a cell that begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(report: Report) -> str:
    """A summary row, then one for each finding, wrong row, lost object, deposit and note."""
    finished_at = report.finished_at.isoformat() if report.finished_at else None
    shared = report.id, report.number, finished_at, report.verdict, report.scope, report.coverage
    totals = f"Covered {report.bytes_covered} bytes, and moved {report.bytes_transferred}."
    totals = f"{wording.summary(report)} {totals}"
    rows_found = report.catalog.findings if report.catalog else []
    rows = [
        ("summary", {"detail": f"{totals} Findings: {report.finding_count}."}),
        *(("finding", dict(each) | {"groups": _runs(each.groups)}) for each in report.findings),
        *(("catalog", dict(each) | {"detail": str(each)}) for each in rows_found),
        *(("lost", dict(name)) for name in report.objects_lost),
        *(row for check in report.deposits for row in _deposit_rows(check)),
        *(("witness", {"detail": line}) for line in wording.of_witness(report)),
        *(("note", {"detail": note}) for note in report.notes),
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for kind, fields in rows:
        row = dict(zip(_SHARED, (*shared, kind), strict=True)) | fields
        writer.writerow({name: cell(value) for name, value in row.items()})
    return text.getvalue()


def as_page(report: Report) -> str:
    return _template("report.html").render(report=report, runs=_runs)


def certificate_page(certificate: Certificate, source: str) -> str:
    """`source` names the file that has its JSON."""
    return _template("certificate.html").render(it=certificate, source=source)


def witness_page(
    grant: Grant, public_key: bytes, activity: str, reports: list[Report], alerted: Report | None
) -> str:
    """`reports` are the latest, newest first. `alerted` is the last that had an alert."""
    own = {"bucket": grant.bucket, "cluster_key": grant.signer, "expires_at": grant.expires_at}
    return _template("witness.html").render(
        own, key=public_key.hex(), activity=activity, reports=reports, alerted=alerted
    )


def _deposit_rows(check: DepositCheck) -> Iterator[tuple[str, dict[str, object]]]:
    own: dict[str, object] = {"bucket": check.bucket}
    yield "deposit", own | {"key": check.prefix, "detail": wording.of_deposit(check)}
    for it in check.changes:
        yield (
            "deposit",
            own | {"key": it.key, "kind": it.kind, "detail": wording.of_change(check, it)},
        )


def cell(value: object) -> str:
    text = "" if value is None else printable(str(value))
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def _runs(groups: list[tuple[int, int]]) -> str:
    return "; ".join(
        str(first) if first == last else f"{first} to {last}" for first, last in groups
    )


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if isinstance(value, str) else value,
    )
    environment.globals.update(wording=wording, quote=shlex.quote)
    return environment.get_template(name)
