"""What commands print. Every line is escaped, so a key or a node's message stays text."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from nacre_core.wire.errors import NacreError
from nacre_core.wire.names import printable
from nacre_core.wire.words import counted as counted
from nacre_core.wire.words import size as size

if TYPE_CHECKING:
    from pydantic import BaseModel

EXIT_FAILURE = 1
EXIT_MISUSE = 2

Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="On a terminal, do not ask first.")]


def would_ask(yes: bool) -> bool:
    return not yes and all(it is not None and it.isatty() for it in (sys.stdin, sys.stderr))


def confirm(*lines: str) -> None:
    """The last line is the question. Any answer but yes ends the command."""
    print(*map(printable, lines), sep="\n", end=" [y/N] ", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        complain("Nothing was changed.")
        raise typer.Exit(EXIT_FAILURE)


def say(*lines: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def complain(message: str) -> None:
    print(f"nacre: {printable(message)}", file=sys.stderr, flush=True)


def explain(error: NacreError | OSError) -> str:
    if isinstance(error, NacreError):
        return error.detail
    place = f"{error.filename2 or error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}."


def show(document: "BaseModel | dict[str, object]", as_json: bool, *lines: str) -> None:
    if as_json:
        print(json.dumps(_plain(document), indent=2))
    else:
        say(*lines)


@contextlib.contextmanager
def listing(as_json: bool) -> Iterator[Callable[["BaseModel | dict[str, object]", str], None]]:
    """Prints entries as they come: a line each, or one JSON array."""
    count = 0

    def add(document: "BaseModel | dict[str, object]", line: str) -> None:
        nonlocal count
        if as_json:
            print(",\n" if count else "[\n", json.dumps(_plain(document)), end="")
        else:
            say(line)
        count += 1

    yield add
    if as_json:
        print("\n]" if count else "[]")


def show_with_list(document: dict[str, object], name: str, items: Iterable[object]) -> None:
    """As JSON, with one more field, which may be too long to hold."""
    print(json.dumps(document | {name: []}, indent=2).removesuffix("]\n}"), end="")
    for count, item in enumerate(items):
        print(",\n   " if count else "\n   ", json.dumps(item), end="")
    print("\n  ]\n}")


def hint(message: str) -> None:
    """Only for a person, so that it is in no script's way."""
    if sys.stderr.isatty():
        print(printable(message), file=sys.stderr, flush=True)


def _plain(document: "BaseModel | dict[str, object]") -> object:
    return document if isinstance(document, dict) else document.model_dump(mode="json")


def columns(rows: Iterable[Sequence[str]]) -> list[str]:
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def exact_time(moment: datetime) -> str:
    """For a command to be pasted."""
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}Z"


def local_time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


@contextlib.contextmanager
def progress(label: str, total_bytes: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts bytes. It draws a bar only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _count: None
        return
    from rich import progress as bars
    from rich.console import Console

    parts = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.DownloadColumn(binary_units=True),
        bars.TransferSpeedColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *parts, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(printable(label)[-40:], total=total_bytes)
        yield lambda count: bar.advance(task, count)


def unless_journalled(is_journalled: bool) -> list[str]:
    """What to add about a revocation."""
    warning = (
        "It is not yet in the journal, since too few nodes or services are up. "
        "Until they are, losing the catalog would undo it."
    )
    return [] if is_journalled else [warning]
