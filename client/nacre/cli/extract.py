"""The command that gets files out of dead disks."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nacre.cli import output
from nacre.cli.output import EXIT_FAILURE, Json, counted, size
from nacre.cli.targets import split
from nacre_core.wire.errors import InvalidRequestError

_LISTED_MAX = 10_000


def extract(
    out: Annotated[Path, typer.Argument(help="Where to put the files, as OUT/BUCKET/KEY.")],
    master_key: Annotated[
        Path, typer.Option(envvar="NACRE_MASTER_KEY_FILE", metavar="FILE", help="The cluster's.")
    ],
    node_dirs: Annotated[
        list[Path], typer.Option("--node-dir", metavar="DIR", help="Once for each node's disk.")
    ],
    target: Annotated[
        str | None, typer.Argument(metavar="[BUCKET[/PREFIX]]", help="Default: everything.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Get the files out of the nodes' disks, with no service running and no catalog.

    It writes nothing to those disks, and replaces no file. Exits with 1 if anything is missing,
    or may be out of date.
    """
    import asyncio

    from nacre.local.dead_disks import sources_in
    from nacre.local.extraction import Extraction
    from nacre_core.crypto import key_file

    if inside := next((it for it in node_dirs if out.resolve().is_relative_to(it.resolve())), None):
        raise InvalidRequestError(f"{out} is within {inside}. Choose a place on another disk.")
    bucket, prefix = (None, "") if target is None else split(target)
    listed: dict[str, list[dict[str, str]]] = {"failed": [], "renamed": []}

    def tell(kind: str, line: str, **fields: str) -> None:
        output.complain(line)
        if len(listed[kind]) < _LISTED_MAX:
            listed[kind].append(fields)

    def failed(name: str, why: str) -> None:
        tell("failed", f"Could not get {name}. {why}", name=name, why=why)

    def renamed(name: str, path: Path) -> None:
        line = (
            f"{name} is saved as {path}. Its own name cannot be a file's, or holds other content."
        )
        tell("renamed", line, name=name, path=str(path))

    sources = sources_in(node_dirs, key_file.load(master_key))
    extraction = Extraction(
        out, bucket, prefix, partial(output.progress, "Extracting"), failed, renamed
    )
    done = asyncio.run(extraction.run(sources))
    got = f"{counted(done.file_count, 'file')} ({size(done.size)})"
    lines = [
        f"Extracted {got} to {out}, as of {output.local_time(done.as_of)}.",
        *done.notes,
        *done.doubts,
        *done.missing,
    ]
    if done.failure_count:
        failures = counted(done.failure_count, "file")
        lines.append(f"Could not get {failures}, as named above. More disks may help.")
    output.show(vars(done) | listed | {"as_of": done.as_of.isoformat()}, as_json, *lines)
    if done.failure_count or done.missing or done.doubts:
        raise typer.Exit(EXIT_FAILURE)
