"""Commands for deposits: folders that are held against a signed receipt."""

import contextlib
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre.cli.output import EXIT_FAILURE, Json, Yes, counted, local_time, size
from nacre.cli.targets import Folder, connect, split_folder
from nacre_core.wire import words
from nacre_core.wire.errors import ConflictError, InvalidRequestError, NotFoundError

if TYPE_CHECKING:
    from nacre.cli.folders.spill import Spill
    from nacre.sdk.client import Client
    from nacre_core.wire.deposits import DepositCheck, Receipt

deposit = typer.Typer(
    name="deposit",
    help="Folders with a signed receipt, from `bag import` or `sync --deposit`.",
    no_args_is_help=True,
)

ReceiptFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the signed receipt here.")
]

_SHOWN_MAX = 20


@deposit.command("ls")
def list_deposits(
    target: Annotated[str | None, typer.Argument(metavar="[BUCKET[/PREFIX]]")] = None,
    every: Annotated[bool, typer.Option("--all", help="With earlier receipts.")] = False,
    as_json: Json = False,
) -> None:
    """List the deposits."""
    with connect() as client, output.listing(as_json) as add:
        places = [split_folder(target)] if target else [(it.name, "") for it in client.buckets()]
        for bucket, prefix in places:
            for item in client.deposits(bucket):
                if (every or item.is_active) and (it := item.receipt).prefix.startswith(prefix):
                    state = "CHANGED" if item.is_changed else "active"
                    state = (
                        state if item.is_active else "ended" if it.action == "ended" else "earlier"
                    )
                    held = f"{counted(it.file_count, 'file'):>14}  {size(it.size):>10}"
                    add(item, f"{it.id}  {local_time(it.at)}  {state:<8}{held}  {it.folder}")


@deposit.command("receipt")
def show_receipt(
    target: Folder,
    receipt_id: Annotated[
        str | None, typer.Option("--id", help="Default: the folder's latest.")
    ] = None,
    _as_json: Json = True,
) -> None:
    """Print the signed receipt as JSON, with each file and its SHA-256."""
    bucket, prefix = split_folder(target)
    with connect() as client:
        found = (it.receipt for it in client.deposits(bucket))
        chosen = [
            it for it in found if (it.id == receipt_id if receipt_id else it.prefix == prefix)
        ]
        if not chosen:
            raise NotFoundError(
                f"{bucket}/{prefix} has no such receipt. See `nacre deposit ls --all`."
            )
        print_receipt(client, chosen[-1])


@deposit.command()
def check(target: Folder, as_json: Json = False) -> None:
    """Compare the digests on record with the receipt. Exits with 1 if anything differs."""
    with connect() as client:
        own = _active(client, target)
        found = client.check_deposit(own.bucket, own.id)
    output.show(
        found,
        as_json,
        *lines_of(found),
        "This compared records. `nacre audit` also checks the stored bytes.",
    )
    if found.counts:
        raise typer.Exit(EXIT_FAILURE)


@deposit.command()
def restore(
    target: Folder,
    delete_added: Annotated[
        bool, typer.Option("--delete-added", help="Also delete the files that came later.")
    ] = False,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Put back every file that was changed or deleted. It moves no data.

    Exits with 1 if the deposit is then still not as it was delivered.
    """
    with connect() as client:
        own = _active(client, target)
        _ask(client, own, yes, f"Put {own.folder} back as it was?")
        done = client.restore_deposit(own.bucket, own.id, delete_added=delete_added)
        after = client.check_deposit(own.bucket, own.id)
    done_counts = {name: count for name, count in done.counts.items() if name != "gone"}
    summary = [words.restore_summary(done_counts)] if done_counts else []
    output.show(done, as_json, *summary, *lines_of(after))
    if after.counts:
        raise typer.Exit(EXIT_FAILURE)


@deposit.command()
def accept(
    target: Folder, receipt: ReceiptFile = None, yes: Yes = False, as_json: Json = False
) -> None:
    """Make a new receipt for the folder as it is now. What was replaced goes into undo."""
    with connect() as client:
        own = _active(client, target)
        _require_new(receipt)
        _ask(client, own, yes, f"Accept {own.folder} as it is now?")
        _tell(client, client.accept_deposit(own.bucket, own.id), receipt, as_json)


@deposit.command()
def end(
    target: Folder, receipt: ReceiptFile = None, yes: Yes = False, as_json: Json = False
) -> None:
    """Stop comparing a folder with its receipt. Its files stay; replaced ones go into undo."""
    with connect() as client:
        own = _active(client, target)
        _require_new(receipt)
        _ask(client, own, yes, f"End the deposit {own.folder}?")
        _tell(client, client.end_deposit(own.bucket, own.id), receipt, as_json)


def around(client: "Client", bucket: str, prefix: str) -> "list[Receipt]":
    """The deposits that share any key with this folder."""
    active = (it.receipt for it in client.deposits(bucket) if it.is_active)
    return [it for it in active if it.prefix.startswith(prefix) or prefix.startswith(it.prefix)]


def require_room_for(client: "Client", bucket: str, prefix: str, file: Path | None) -> None:
    """So that a refusal comes before the bytes, not after."""
    _require_new(file)
    client.bucket(bucket)
    for it in (it for it in around(client, bucket, prefix) if it.prefix != prefix):
        raise ConflictError(
            f"{it.folder} is a deposit, and one cannot lie within another, so nothing was stored. "
            "Choose another folder."
        )


def require_only_added(client: "Client", bucket: str, prefix: str, source: Path) -> None:
    """Else the sync would change a deposit, and only then be refused its receipt."""
    from nacre.cli.folders.local_tree import digests_of

    for own in around(client, bucket, prefix):
        for it in client.deposited_files(bucket, own.id):
            path = source / it.path if source.is_dir() else source
            is_meant = source.is_dir() or source.name == it.path
            with contextlib.suppress(OSError), path.open("rb") as file:
                if is_meant and digests_of(file, ["sha256"])["sha256"] == it.sha256:
                    continue
            raise ConflictError(
                f"{own.folder} is a deposit, and {source} lacks its {it.path} or has another, so "
                "nothing was stored. To change it, sync without --deposit, and have the "
                "administrator run `nacre deposit accept`."
            )


def warn_of_change(client: "Client", bucket: str, prefix: str) -> None:
    for it in around(client, bucket, prefix):
        command = f"nacre deposit check {shlex.quote(it.folder)}"
        output.complain(
            f"{it.folder} is a deposit. To see whether this changes it, run `{command}`."
        )


def make(
    client: "Client", bucket: str, prefix: str, listed: "Spill", file: Path | None, *, quiet: bool
) -> "Receipt":
    from nacre_core.wire.deposits import DepositedFile

    if not listed:
        raise InvalidRequestError("There is no file to deposit. Check the path and the patterns.")
    files = (DepositedFile(path=path, size=it[0], sha256=it[1]) for path, it in listed.items())
    made = client.create_deposit(bucket, prefix, files)
    _save(client, made, file)
    if not quiet:
        output.say(*_told(made, file))
    return made


def print_receipt(client: "Client", receipt: "Receipt") -> None:
    files = (it.model_dump() for it in client.deposited_files(receipt.bucket, receipt.id))
    output.show_with_list(receipt.model_dump(mode="json"), "files", files)


def lines_of(found: "DepositCheck", most: int | None = None) -> list[str]:
    from nacre_core.reports import wording

    changes = [f"  {wording.of_change(found, it)}" for it in found.changes[:most]]
    more = sum(found.counts.values()) - len(changes)
    return [
        wording.of_deposit(found),
        *changes,
        *[f"  and {more:,} more"] * bool(more),
        *wording.remedies(found),
    ]


def _active(client: "Client", target: str) -> "Receipt":
    bucket, prefix = split_folder(target)
    found = around(client, bucket, prefix)
    if found and found[0].prefix == prefix:
        return found[0]
    advice = f"Did you mean {found[0].folder}?" if found else "See `nacre deposit ls`."
    raise NotFoundError(f"{bucket}/{prefix} is not a deposit. {advice}")


def _ask(client: "Client", own: "Receipt", yes: bool, question: str) -> None:
    if output.would_ask(yes):
        found = client.check_deposit(own.bucket, own.id)
        output.confirm(
            *lines_of(found, _SHOWN_MAX)[: 1 + min(len(found.changes), _SHOWN_MAX)], question
        )


def _require_new(file: Path | None) -> None:
    if file and (file.exists() or not os.access(file.parent, os.W_OK)):
        raise InvalidRequestError(
            f"{file} exists already, or cannot be made. Name a new file for the receipt."
        )


def _save(client: "Client", receipt: "Receipt", file: Path | None) -> None:
    if file:
        with file.open("x") as opened, contextlib.redirect_stdout(opened):
            print_receipt(client, receipt)


def _tell(client: "Client", receipt: "Receipt", file: Path | None, as_json: bool) -> None:
    _save(client, receipt, file)
    if as_json:
        print_receipt(client, receipt)
    else:
        output.say(*_told(receipt, file))


def _told(receipt: "Receipt", file: Path | None) -> list[str]:
    from nacre_core.reports import wording

    saving = f"To save it: nacre deposit receipt {shlex.quote(receipt.folder)} > receipt.json"
    return [wording.of_receipt(receipt), f"It is saved as {file}." if file else saving]
