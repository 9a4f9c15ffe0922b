"""The command that makes one folder like another."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import deposits, output
from nacre.cli.deposits import ReceiptFile
from nacre.cli.output import Json, counted, size
from nacre.cli.targets import connect, no_such_folder, split, split_folder
from nacre_core.wire.errors import InvalidRequestError, NacreError

if TYPE_CHECKING:
    from nacre.cli.folders.spill import Spill
    from nacre.cli.folders.syncing import Options, Outcome, Sync
    from nacre.sdk.client import Client
    from nacre_core.wire.deposits import Receipt

Patterns = Annotated[
    list[str] | None, typer.Option(metavar="PATTERN", help="As in a .gitignore. May be repeated.")
]
_STORE = "s3://"
_VERBS = {
    "copied": "copy",
    "made": "make",
    "updated": "set the time and mode of",
    "deleted": "delete",
}


def sync(
    source: Annotated[str, typer.Argument(help="A directory or a file, or s3://BUCKET[/PREFIX].")],
    destination: Annotated[
        str, typer.Argument(metavar="TARGET", help="s3://BUCKET[/PREFIX], or a directory.")
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what it would do.")] = False,
    delete: Annotated[
        bool, typer.Option("--delete", help="Also delete what the source lacks.")
    ] = False,
    allow_empty: Annotated[
        bool, typer.Option("--allow-empty", help="With --delete: even if the source has no file.")
    ] = False,
    checksum: Annotated[
        bool, typer.Option("--checksum", help="Compare contents, even if size and time agree.")
    ] = False,
    include: Patterns = None,
    exclude: Patterns = None,
    deposit: Annotated[
        bool, typer.Option("--deposit", help="End with a signed receipt. See `nacre deposit`.")
    ] = False,
    receipt: ReceiptFile = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Name each file.")] = False,
    as_json: Json = False,
) -> None:
    """Make a folder like another, to or from the store. It moves only what differs.

    It keeps times, modes and empty folders. If it is cut short, run it again.
    """
    from nacre.cli.folders.local_tree import Selection
    from nacre.cli.folders.spill import Spill
    from nacre.cli.folders.syncing import Options

    deposit = deposit or receipt is not None
    is_upload = _is_upload(source, destination, deposit=deposit)
    options = Options(
        dry_run, delete, checksum or deposit, Selection(include or (), exclude or ()), allow_empty
    )
    changes, listed = Spill(), Spill()

    def tell(outcome: "Outcome") -> None:
        if deposit and outcome.sha256:
            listed[outcome.path] = outcome.size, outcome.sha256
        if outcome.action != "unchanged" and as_json:
            changes[outcome.path] = outcome.action
        elif outcome.action != "unchanged" and (verbose or dry_run or outcome.action == "deleted"):
            verb = f"Would {_VERBS[outcome.action]}" if dry_run else outcome.action.capitalize()
            output.say(f"{verb} {outcome.path}")

    with connect() as client:
        if deposit:
            deposits.require_room_for(client, *split_folder(destination), receipt)
            deposits.require_only_added(client, *split_folder(destination), Path(source))
        work = (_upward if is_upload else _downward)(client, source, destination, options)
        work.run(tell)
        if not as_json:
            output.say(summary(work, dry_run=dry_run))
        if is_upload and not deposit and (work.counts["copied"] or work.counts["deleted"]):
            deposits.warn_of_change(client, *split_folder(destination))
        made = None
        if deposit and not (dry_run or work.failures):
            made = deposits.make(client, *split_folder(destination), listed, receipt, quiet=as_json)
    if as_json:
        _print_json(work, changes, made, dry_run=dry_run)
    _require_all_done(work.failures, delete=delete, deposit=deposit)


def _require_all_done(failures: int, *, delete: bool, deposit: bool) -> None:
    if failures:
        left = " So nothing else was deleted." * delete + " No receipt was made." * deposit
        raise NacreError(f"Skipped {failures:,} in all, as named above. The rest is done.{left}")


def _print_json(
    work: "Sync", changes: "Spill", receipt: "Receipt | None", *, dry_run: bool
) -> None:
    document: dict[str, object] = {
        **{
            name: work.counts[name]
            for name in ("copied", "made", "updated", "unchanged", "deleted")
        },
        "copied_bytes": work.copied_bytes,
        "failed": work.failures,
        "dry_run": dry_run,
        "receipt": receipt.model_dump(mode="json") if receipt else None,
    }
    found = ({"path": path, "action": action} for path, action in changes.items())
    output.show_with_list(document, "changes", found)


def summary(work: "Sync", *, dry_run: bool = False) -> str:
    counts = work.counts
    files = f"{counted(counts['copied'], 'file')} ({size(work.copied_bytes)})"
    told = [f"{'Would copy' if dry_run else 'Copied'} {files}."]
    rest = {
        "made": "Empty folders",
        "unchanged": "Unchanged",
        "updated": "With only a new time or mode",
        "deleted": "To delete" if dry_run else "Deleted",
    }
    told += [
        f"{text}: {count:,}."
        for name, count in counts.items()
        if count and (text := rest.get(name))
    ]
    return " ".join(told) + " Nothing was changed." * dry_run


def _is_upload(source: str, destination: str, *, deposit: bool) -> bool:
    is_upload = destination.startswith(_STORE)
    if source.startswith(_STORE) == is_upload or not destination:
        raise InvalidRequestError(
            "Give one directory, and one place in the store that begins with s3://, as in "
            "`nacre sync photos s3://scans/photos`."
        )
    if deposit and not is_upload:
        raise InvalidRequestError("A deposit is made by an upload. Leave --deposit out.")
    return is_upload


def _upward(client: "Client", source: str, destination: str, options: "Options") -> "Sync":
    from nacre.cli.folders.sync_up import SyncUp

    root = Path(source)
    if root.is_file():
        root, options.selection.only = root.parent, root.name
    elif not root.is_dir():
        raise InvalidRequestError(f"{source} is not a directory or a file. Check the path.")
    return SyncUp(client, root, split_folder(destination), options)


def _downward(client: "Client", source: str, destination: str, options: "Options") -> "Sync":
    from nacre.cli.folders.sync_down import SyncDown

    (bucket, prefix), key, root = split_folder(source), split(source)[1], Path(destination)
    if root.exists() and not root.is_dir():
        raise InvalidRequestError(f"{destination} is not a directory. Name one.")
    if not client.list_page(bucket, prefix=prefix, limit=1).objects:
        if key not in (it.key for it in client.list_page(bucket, prefix=key, limit=1).objects):
            if prefix and not options.allow_empty:
                raise no_such_folder(client, bucket, prefix)
        else:
            above, slash, options.selection.only = key.rpartition("/")
            prefix = above + slash
    if not options.dry_run:
        root.mkdir(parents=True, exist_ok=True)
    return SyncDown(client, root, (bucket, prefix), options)
