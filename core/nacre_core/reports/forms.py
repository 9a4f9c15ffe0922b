"""A report as CSV, and as a page that stands alone. Only the JSON form is signed."""

import csv
import io
from functools import cache

import jinja2

from nacre_core.wire.names import printable
from nacre_core.wire.reports import MEANINGS, Finding, Report

_SHARED = ("report", "number", "finished_at", "verdict", "scope", "coverage", "row")
# A new column goes last, for programs that count them.
_COLUMNS = (*_SHARED, *(it for it in Finding.model_fields if it != "version"), "version")
# A spreadsheet would run a cell that begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(report: Report) -> str:
    """A summary row, then a row for each finding, fault of the catalog, lost object and note."""
    finished_at = report.finished_at.isoformat() if report.finished_at else None
    shared = report.id, report.number, finished_at, report.verdict, report.scope, report.coverage
    totals = f"Covered {report.bytes_covered} bytes, and moved {report.bytes_transferred}."
    rows_found = report.catalog.findings if report.catalog else []
    rows = [
        ("summary", {"detail": f"{totals} Findings: {report.finding_count}."}),
        *(("finding", dict(each) | {"groups": _runs(each.groups)}) for each in report.findings),
        *(("catalog", dict(each) | {"detail": str(each)}) for each in rows_found),
        *(("lost", dict(name)) for name in report.objects_lost),
        *(("note", {"detail": note}) for note in report.notes),
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for kind, fields in rows:
        row = dict(zip(_SHARED, (*shared, kind), strict=True)) | fields
        writer.writerow({name: _cell(value) for name, value in row.items()})
    return text.getvalue()


def as_page(report: Report) -> str:
    return _template().render(report=report, meaning=MEANINGS[report.verdict], runs=_runs)


def _cell(value: object) -> str:
    text = "" if value is None else printable(str(value))
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def _runs(groups: list[tuple[int, int]]) -> str:
    return "; ".join(
        str(first) if first == last else f"{first} to {last}" for first, last in groups
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if isinstance(value, str) else value,
    )
    return environment.get_template("report.html")
