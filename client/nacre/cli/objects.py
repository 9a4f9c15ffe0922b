"""Commands for objects."""

import signal
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre.cli.bucket_rules import settings_of
from nacre.cli.output import Json, counted, size
from nacre.cli.targets import (
    connect,
    no_such_folder,
    relative_path,
    split,
    split_object,
    standard_input,
)
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import as_folder

if TYPE_CHECKING:
    from collections.abc import Iterator

    from nacre.cli.transfers import Advance, Uploader
    from nacre.sdk.client import Client
    from nacre_core.wire.api import ObjectInfo

ObjectName = Annotated[str, typer.Argument(metavar="BUCKET/KEY")]
Version = Annotated[str | None, typer.Option(metavar="ID", help="One from `nacre versions`.")]
Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Everything below it.")]

_OF_SYNC = "`nacre sync` moves only what has changed, and keeps times and modes."


def put(
    source: Annotated[str, typer.Argument(help="A file, a directory, or - for standard input.")],
    target: Annotated[
        str, typer.Argument(metavar="BUCKET[/KEY]", help="After a final /, the file's name.")
    ],
    recursive: Recursive = False,
    content_type: Annotated[str | None, typer.Option(help="Default: by the key's suffix.")] = None,
    meta: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Metadata. May be repeated.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Upload a file, standard input, or with -r the contents of a directory.

    To send only what has changed, and to keep times and modes, use `nacre sync`.
    """
    from nacre.cli.transfers import Uploader

    path, (bucket, key) = Path(source), split(target)
    is_tree = source != "-" and path.is_dir()
    if is_tree and not recursive:
        raise InvalidRequestError(f"{source} is a directory. Add -r to upload all that it holds.")
    if not is_tree and as_folder(key) == key:
        if source == "-":
            raise InvalidRequestError("Standard input has no name. Write BUCKET/KEY in full.")
        key += path.name
    with connect() as client:
        client.bucket(bucket)  # so that a refusal comes before the bytes, not after
        uploader = Uploader(client, bucket, content_type, _metadata(meta or []))
        if is_tree:
            _put_tree(uploader, path, as_folder(key), as_json)
            return
        with output.progress(key, None if source == "-" else path.stat().st_size) as advance:
            if source == "-":
                info = uploader.stream(standard_input(), key, advance)
            else:
                info = uploader.file(path, key, advance)
    output.show(info, as_json, _stored(info))


def get(
    source: ObjectName,
    destination: Annotated[
        str, typer.Argument(help="A file, a directory, or - for standard output.")
    ] = ".",
    recursive: Recursive = False,
    version: Version = None,
    as_json: Json = False,
) -> None:
    """Download an object, or with -r all below a prefix. A file appears only when it is whole.

    To fetch only what has changed, and to keep times and modes, use `nacre sync`.
    """
    from nacre.cli import transfers

    if recursive and version is not None:
        raise InvalidRequestError("--version is of one object. For a folder, see `nacre restore`.")
    path = Path(destination)
    # So that a download which is told to stop removes its partial file.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    if destination in ("-", "/dev/stdout", "/dev/fd/1"):
        if recursive or as_json:
            raise InvalidRequestError("Standard output takes one object's bytes. Name a path.")
        cat(source, version=version)
    elif recursive:
        with connect() as client:
            _get_tree(client, *split(source), path, as_json)
    else:
        bucket, key = split_object(source)
        if destination.endswith("/") or path.is_dir():
            path /= relative_path(key).name
        with connect() as client, client.stream(bucket, key, version=version) as download:
            if destination.endswith("/"):
                path.parent.mkdir(parents=True, exist_ok=True)
            with output.progress(key, download.length) as advance:
                transfers.save(download, path.resolve() if path.is_file() else path, advance)
        document, line = _saved(download.info, path)
        output.show(document, as_json, line)


def cat(
    source: ObjectName,
    offset: Annotated[int, typer.Option(min=0, help="The first byte.")] = 0,
    length: Annotated[int | None, typer.Option(min=1, help="At most this many bytes.")] = None,
    version: Version = None,
) -> None:
    """Write an object, or a range of it, to standard output."""
    from nacre.cli import transfers

    bucket, key = split_object(source)
    with (
        connect() as client,
        client.stream(bucket, key, offset=offset, length=length, version=version) as download,
    ):
        transfers.write_out(download, lambda _count: None)


def stat(
    target: Annotated[str, typer.Argument(metavar="BUCKET[/KEY]")],
    version: Version = None,
    as_json: Json = False,
) -> None:
    """Show an object's attributes, digests, nodes and known damage, or a bucket's settings."""
    bucket, key = split(target) if version is None else split_object(target)
    with connect() as client:
        if not key:
            own = client.bucket(bucket)
            output.show(own, as_json, *output.columns(settings_of(own)))
            return
        info = client.stat(bucket, key, version=version)
    expiry = info.expiry and f"{output.local_time(info.expiry.at)}, by the rule {info.expiry.rule}"
    optional = {"version": info.version or version, "lock": str(info.lock or ""), "expires": expiry}
    optional["public"] = "anyone may read it" * info.is_public
    health = {
        "ok": "ok: no damage is known",
        "damaged": "damaged: a fault is known, or a node is away. See `nacre status`",
        "lost": "lost: it is too damaged to be read",
    }
    rows = [
        ("object", f"{info.bucket}/{info.key}"),
        ("size", f"{size(info.size)} ({counted(info.size, 'byte')})"),
        ("modified", output.local_time(info.modified_at)),
        ("etag", info.etag),
        *([] if info.sha256 else [("sha256", "not yet computed; `nacre manifest` does that now")]),
        *((it.algorithm, it.value + f" ({it.origin})" * bool(it.origin)) for it in info.checksums),
        ("type", info.content_type),
        *((name, text) for name, text in optional.items() if text),
        *(("metadata", f"{name}={value}") for name, value in info.metadata.items()),
        ("stored", f"{size(info.stored_bytes)} in {counted(info.segment_count, 'segment')}"),
        ("pending", counted(info.pending_pages, "page")),
        ("nodes", ", ".join(info.nodes) or "none"),
        ("audited", output.local_time(info.checked_at) if info.checked_at else "not yet in full"),
        ("health", health[info.health]),
    ]
    output.show(info, as_json, *output.columns(rows))


def _put_tree(uploader: "Uploader", root: Path, prefix: str, as_json: bool) -> None:
    from nacre.cli.transfers import Batch, walk

    batch = Batch()
    with output.progress(str(root), None) as advance, output.listing(as_json) as add:
        jobs = (
            (
                str(path),
                partial(uploader.tree_file, path, f"{prefix}{path.relative_to(root)}", advance),
            )
            for path in walk(root)
        )
        for info in batch.run(jobs):
            add(info, _stored(info))
    output.hint(_OF_SYNC)
    batch.require_success()


def _get_tree(client: "Client", bucket: str, prefix: str, root: Path, as_json: bool) -> None:
    from nacre.cli import transfers

    def fetch(info: "ObjectInfo", advance: "Advance") -> tuple[dict[str, object], str]:
        rest = info.key.removeprefix(as_folder(prefix))
        path = root / relative_path(rest)
        transfers.make_room(root, path)
        if info.key.endswith("/") and not info.size:  # how other tools mark a folder
            return _saved(info, path.parent)
        with client.stream(bucket, info.key) as download:
            transfers.save(download, path, advance)
        return _saved(download.info, path)

    batch = transfers.Batch()
    with output.progress(bucket, None) as advance, output.listing(as_json) as add:
        jobs = ((info.key, partial(fetch, info, advance)) for info in below(client, bucket, prefix))
        for document, line in batch.run(jobs):
            add(document, line)
    output.hint(_OF_SYNC)
    batch.require_success()


def below(client: "Client", bucket: str, prefix: str) -> "Iterator[ObjectInfo]":
    info = None
    for info in client.objects(bucket, prefix=as_folder(prefix)):
        yield info
    if info is None and prefix:
        raise no_such_folder(client, bucket, as_folder(prefix), "For one object, leave -r out.")


def _metadata(pairs: list[str]) -> dict[str, str]:
    metadata = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals or name.lower() in metadata:
            raise InvalidRequestError(f"Write --meta as NAME=VALUE, each name once: not {pair!r}.")
        metadata[name.lower()] = value
    return metadata


def _stored(info: "ObjectInfo") -> str:
    return f"Stored {info.bucket}/{info.key} ({size(info.size)})."


def _saved(info: "ObjectInfo", path: Path) -> tuple[dict[str, object], str]:
    document = {**info.model_dump(mode="json"), "path": str(path)}
    return document, f"Saved {info.bucket}/{info.key} as {path} ({size(info.size)})."
