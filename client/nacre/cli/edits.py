"""Commands for edits, and for the monitor that patches them in."""

import contextlib
import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output
from nacre.cli.objects import ObjectName
from nacre.cli.output import Json, counted, local_time, size
from nacre.cli.targets import connect, split_object, standard_input
from nacre_core.buffers import MIB
from nacre_core.wire.errors import InvalidRequestError

if TYPE_CHECKING:
    from nacre.sdk.edits import Edit
    from nacre_core.wire.edits import MonitorState, Operation, Tuning

# Data up to this size is held in memory, so that the edit can be checked and retried.
_HELD_BYTES_MAX = 8 * MIB
_HISTORY_SHOWN = 8


def edit(
    target: ObjectName,
    op: Annotated[
        Literal["insert", "replace", "delete", "append", "truncate", "batch"], typer.Argument()
    ],
    file: Annotated[
        str | None,
        typer.Argument(help="Has the new bytes, or a batch's JSON; - is standard input."),
    ] = None,
    offset: Annotated[int | None, typer.Option(help="The first byte, counted from 0.")] = None,
    length: Annotated[
        int | None, typer.Option(help="Bytes to delete or replace; for truncate, to keep.")
    ] = None,
    text: Annotated[str | None, typer.Option(help="The new bytes, in place of FILE.")] = None,
    if_match: Annotated[str | None, typer.Option(help="Only if the object has this ETag.")] = None,
    idempotency_key: Annotated[
        str | None, typer.Option(help="Run again with the same one, the edit lands once.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Change part of an object, at the cost of that part.

    For example: nacre edit logs/day.txt insert --offset 0 --text 'first line'
    """
    from nacre.sdk.edits import Edit

    bucket, key = split_object(target)
    _check_form(op, {"offset": offset, "length": length}, (file is not None) + (text is not None))
    with connect() as client, _data(file, text) as data:
        edits = _batch(data) if op == "batch" else [Edit(op, offset, length, data)]
        info = client.edit(bucket, key, *edits, if_match=if_match, idempotency_key=idempotency_key)
    line = f"Edited {bucket}/{key}. It has {counted(info.size, 'byte')}, and ETag {info.etag}."
    output.show(info, as_json, line)


def monitor(
    patch: Annotated[bool, typer.Option("--patch", help="Patch all pending pages now.")] = False,
    period_s: Annotated[float | None, typer.Option(help="Pin α to this.")] = None,
    threshold_bytes: Annotated[int | None, typer.Option(help="Pin β to this.")] = None,
    adapt: Annotated[bool, typer.Option("--adapt", help="Remove the pins.")] = False,
    as_json: Json = False,
) -> None:
    """Show when edits are patched in, why, and how many wait."""
    lines = []
    with connect() as client:
        if adapt or period_s is not None or threshold_bytes is not None:
            state = client.monitor()
            if period_s is None and state.period_pinned and not adapt:
                period_s = state.period_s
            if threshold_bytes is None and state.threshold_pinned and not adapt:
                threshold_bytes = state.threshold_bytes
            client.pin_monitor(period_s=period_s, threshold_bytes=threshold_bytes)
        if patch:
            done = client.patch()
            pages, objects = (
                counted(done.pages_patched, "page"),
                counted(done.objects_patched, "object"),
            )
            lines = [f"Patched {pages} into {objects}, rewriting {size(done.bytes_rewritten)}.", ""]
        state = client.monitor()
    output.show(state, as_json, *lines, *_describe(state))


def _check_form(
    op: "Operation | Literal['batch']", numbers: dict[str, int | None], sources: int
) -> None:
    """The cluster would refuse these too, but in the words of REST, and not of the flags."""
    from nacre_core.wire.edits import FORMS

    required, optional = (set(), {"data"}) if op == "batch" else FORMS[op]
    if sources != ("data" in optional):
        wanted = "FILE, - or --text" if "data" in optional else "no FILE and no --text"
        raise InvalidRequestError(f"`{op}` takes {wanted}.")
    given = {name for name, value in numbers.items() if value is not None}
    if absent := required - given:
        raise InvalidRequestError(f"`{op}` needs --{max(absent)}. Count bytes from 0.")
    if surplus := given - required - optional:
        raise InvalidRequestError(f"`{op}` takes no --{max(surplus)}. Leave it out.")


@contextlib.contextmanager
def _data(file: str | None, text: str | None) -> Iterator[bytes | Iterator[bytes]]:
    from nacre.sdk.sending import Sending

    if file is None:
        yield os.fsencode(text or "")
        return
    with (
        contextlib.nullcontext(standard_input()) if file == "-" else Path(file).open("rb") as source
    ):
        head, rest = b"", Sending(source, None).chunks()
        for chunk in rest:
            if len(head := head + chunk) > _HELD_BYTES_MAX:
                yield chain([head], rest)
                return
        yield head


def _batch(data: object) -> "list[Edit]":
    from nacre.sdk.edits import Edit
    from nacre_core.wire.documents import parse
    from nacre_core.wire.edits import Batch

    if not isinstance(data, bytes):
        raise InvalidRequestError("A batch is JSON of up to 8 MiB. Send large edits alone.")
    return [Edit(it.op, it.offset, it.length, it.data) for it in parse(Batch, data).edits]


def _describe(state: "MonitorState") -> list[str]:
    def how(pinned: bool) -> str:
        return "pinned" if pinned else "adaptive"

    backlog = f"{counted(state.pending_pages, 'page')}, {size(state.pending_bytes)}"
    if state.oldest_page_at:
        backlog += f", in {counted(state.pending_objects, 'object')}"
        backlog += f", since {local_time(state.oldest_page_at)}"
    _, period, threshold, p1, p2, p3, page = _cells(state)
    rows = [
        ("backlog", backlog),
        ("period α", f"{period} ({how(state.period_pinned)})"),
        ("threshold β", f"{threshold} ({how(state.threshold_pinned)})"),
        ("update period P1", p1),
        ("download period P2", p2),
        ("response time P3", p3),
        ("page size S", page),
        (
            "patched",
            f"{counted(state.pages_patched, 'page')}, rewriting {size(state.bytes_rewritten)}",
        ),
        ("groups", f"{state.groups_damaged:,} found damaged, {state.groups_recovered:,} recovered"),
    ]
    history = [_cells(tuning) for tuning in state.history[-_HISTORY_SHOWN:]]
    heading = ("tuned at", "α", "β", "P1", "P2", "P3", "S")
    return output.columns(rows) + (["", *output.columns([heading, *history])] if history else [])


def _cells(tuning: "Tuning") -> tuple[str, str, str, str, str, str, str]:
    def seconds(value: float | None) -> str:
        return "unmeasured" if value is None else f"{value:.4g} s"

    return (
        local_time(tuning.at) if tuning.at else "",
        seconds(tuning.period_s),
        size(tuning.threshold_bytes),
        seconds(tuning.update_period_s),
        seconds(tuning.download_period_s),
        seconds(tuning.response_time_s),
        "unmeasured" if tuning.page_bytes is None else size(tuning.page_bytes),
    )
