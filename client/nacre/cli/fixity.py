"""Commands that list a folder's digests, and hold it against someone else's list."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output
from nacre.cli.output import EXIT_FAILURE, Json, counted
from nacre.cli.targets import (
    Folder,
    connect,
    files_below,
    no_such_folder,
    split,
    split_folder,
    standard_input,
)
from nacre_core.wire.errors import DataLostError, InvalidRequestError, ObjectNotFoundError
from nacre_core.wire.names import printable

if TYPE_CHECKING:
    from nacre.cli.folders.verification import Verification
    from nacre.cli.transfers import Batch
    from nacre.sdk.client import Client
    from nacre_core.wire.files import DigestName, FileInfo

Reread = Annotated[
    bool, typer.Option("--reread", help="Compute every digest afresh from the stored bytes.")
]


def manifest(
    target: Folder,
    algorithm: Annotated[Literal["md5", "sha1", "sha256", "sha512"], typer.Option()] = "sha256",
    reread: Reread = False,
    as_json: Json = False,
) -> None:
    """List a folder's files with their SHA-256, as `sha256sum` does. It downloads nothing."""
    from nacre.cli.folders import digest_lists, paths
    from nacre.cli.transfers import Batch

    (bucket, prefix), batch = split_folder(target), Batch()
    with connect() as client, output.listing(as_json) as add:
        try:
            files = files_below(client, bucket, prefix) if prefix else client.files(bucket)
        except ObjectNotFoundError:
            key = split(target)[1]
            if (only := next(client.files(bucket, prefix=key), None)) is None or only.key != key:
                raise
            files, prefix = iter([only]), "".join(key.rpartition("/")[:2])
        for file in digested(client, batch, files, algorithm, reread=reread):
            path, digest = paths.as_listed(file.key.removeprefix(prefix)), file.digests[algorithm]
            line = digest_lists.line_for(path, digest)
            if as_json:
                add({"path": path, "size": file.size, algorithm: digest}, "")
            elif sys.stdout.isatty():
                output.say(printable(line[:-1]))
            else:
                sys.stdout.buffer.write(line.encode())
    batch.require_success()


def verify(
    target: Folder,
    listed: Annotated[
        str,
        typer.Option(
            "--manifest",
            metavar="FILE",
            help="Of MD5, SHA-1, SHA-256 or SHA-512; or - for standard input.",
        ),
    ],
    reread: Reread = False,
    strip: Annotated[
        str, typer.Option(metavar="PATH", help="Take this off the start of each path.")
    ] = "",
    encoding: Annotated[
        str | None, typer.Option(help="Of a list that is not Unicode, such as cp1252.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare a folder with a list of digests, and name what is changed, missing and extra.

    Exits with 1 if anything differs.
    """
    from nacre.cli.folders import digest_lists, local_tree
    from nacre.cli.folders.verification import Verification

    (bucket, prefix), own_sha256 = split_folder(target), None
    with connect() as client, contextlib.ExitStack() as stack:
        work = Verification(client, bucket, prefix, reread=reread)
        try:
            file = (
                standard_input() if listed == "-" else stack.enter_context(Path(listed).open("rb"))
            )
        except OSError as error:
            raise InvalidRequestError(f"Cannot read the list {output.explain(error)}") from None
        work.take_list(digest_lists.read(file, listed, encoding, strip), listed)
        if file.seekable():
            file.seek(0)
            own_sha256 = local_tree.digests_of(file, ["sha256"])["sha256"]
        work.run(client.files(bucket, prefix=prefix), own_sha256)
        is_empty = work.counts.keys() == {"missing"}
        if is_empty:
            output.complain(no_such_folder(client, bucket, prefix).detail)
    if as_json:
        found = ({"path": path, "kind": kind} for path, kind in work.differences.items())
        document = {
            "counts": dict(work.counts),
            "files_read": work.read_count,
            "compared": "bytes" if reread else "records",
        }
        output.show_with_list({**document}, "differences", found)
    else:
        for path, kind in work.differences.items():
            output.say(f"{kind:<10}  {path}")
        output.say(*_conclusion(work, reread=reread))
    if work.differences:
        raise typer.Exit(EXIT_FAILURE)


def digested(
    client: "Client",
    batch: "Batch",
    files: "Iterable[FileInfo]",
    algorithm: "DigestName",
    *,
    reread: bool = False,
) -> "Iterator[FileInfo]":
    """In order, and without the markers of folders. The cluster computes what is missing."""

    def complete(file: "FileInfo") -> "FileInfo":
        if file.is_lost and not reread:
            raise DataLostError("It is lost. Upload it again, or delete it.")
        if algorithm in file.digests and not reread:
            return file
        return client.digest(file.bucket, file.key, algorithms=[algorithm], reread=reread)

    return batch.run((it.key, partial(complete, it)) for it in files if not it.is_folder)


def _conclusion(work: "Verification", *, reread: bool) -> Iterator[str]:
    counts = work.counts
    if differing := ", ".join(
        f"{count:,} {kind}" for kind, count in sorted(counts.items()) if kind != "matching"
    ):
        yield f"The folder does NOT match the list: {differing}. Matching: {counts['matching']:,}."
    else:
        yield f"The folder matches the list: {counted(counts['matching'], 'file')}."
    if counts["missing"] and counts["extra"] and not counts["matching"]:
        yield "No name is in both. If the list's paths begin with a folder, name that with --strip."
    if work.loose_count:
        yield f"Names that match but for how their accents are stored: {work.loose_count:,}."
    if reread:
        yield "Every digest was computed afresh from the stored bytes."
    else:
        read = f"Files that were read, since their digest was not on record: {work.read_count:,}. "
        yield (
            f"This compared the list with the store's records. {read * bool(work.read_count)}"
            "To check the stored bytes too, add --reread, or run `nacre audit`."
        )
