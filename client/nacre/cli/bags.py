"""Commands for BagIt bags."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import deposits, output
from nacre.cli.deposits import ReceiptFile
from nacre.cli.output import EXIT_FAILURE, Json, counted, size
from nacre.cli.sync import summary
from nacre.cli.targets import Folder, NoEmptyPlaces, connect, files_below, split_folder
from nacre_core.wire.errors import ConflictError, IntegrityError, InvalidRequestError, NacreError

if TYPE_CHECKING:
    from nacre.cli.folders.bag_reading import Bag
    from nacre.cli.folders.syncing import Outcome
    from nacre.sdk.client import Client

bag = typer.Typer(name="bag", help="Import and export BagIt bags.", no_args_is_help=True)

Directory = Annotated[Path, typer.Argument(metavar="DIR")]

_SHOWN_MAX = 100


@bag.command("import", cls=NoEmptyPlaces)
def import_bag(
    directory: Directory, target: Folder, receipt: ReceiptFile = None, as_json: Json = False
) -> None:
    """Validate a bag, store all of it, and end with a signed receipt.

    Of a bag that fails, nothing is stored. If it is cut short, run it again.
    """
    from nacre.cli.folders.bag_reading import Bag
    from nacre.cli.folders.spill import Spill
    from nacre.cli.folders.sync_up import SyncUp
    from nacre.cli.folders.syncing import Options

    (bucket, prefix), listed = split_folder(target), Spill()
    if not directory.is_dir():
        raise InvalidRequestError(
            f"{directory} is not a directory. If it is an archive, unpack it first."
        )

    def tell(outcome: "Outcome") -> None:
        if outcome.sha256:
            listed[outcome.path] = outcome.size, outcome.sha256

    with connect() as client:
        deposits.require_room_for(client, bucket, prefix, receipt)
        (delivered := Bag(directory, prefix)).validate()
        if count := delivered.problems.count:
            for problem in delivered.problems.first[:_SHOWN_MAX]:
                output.complain(problem)
            raise IntegrityError(
                f"{directory} is not a valid bag, so nothing was stored. Problems: {count:,}. "
                "Mend them, or ask its sender for a good copy."
            )
        _require_no_other_files(client, bucket, prefix, delivered)
        work = SyncUp(
            client, directory, (bucket, prefix), Options(checksum=True), delivered.files()
        )
        work.run(tell)
        if work.failures:
            raise NacreError(
                "The files named above were not stored, so no receipt was made. Run it again."
            )
        if not as_json:
            output.say(f"The bag is valid, by BagIt {delivered.version}. {summary(work)}")
        made = deposits.make(client, bucket, prefix, listed, receipt, quiet=as_json)
        if as_json:
            deposits.print_receipt(client, made)


@bag.command("export", cls=NoEmptyPlaces)
def export_bag(source: Folder, directory: Directory, as_json: Json = False) -> None:
    """Write any folder as a bag, into a new directory.

    An imported bag comes back as it was. Exits with 1 if it is of a deposit that has changed.
    """
    from nacre.cli.folders.bag_writing import OLD_TAGS, RENAMED, Export

    bucket, prefix = split_folder(source)
    with connect() as client:
        (work := Export(client, bucket, prefix, directory)).run(files_below(client, bucket, prefix))
        around = deposits.around(client, bucket, prefix)
        changed = [it for it in around if client.check_deposit(bucket, it.id).counts]
    if work.stale:
        problems = work.stale.problems
        for problem in problems.first[:_SHOWN_MAX]:
            output.complain(problem)
        why = (
            "no longer fit its files" if problems.count else "are in a form that not all tools read"
        )
        output.complain(
            f"The stored bag's manifests {why}, so new ones were written. "
            f"The old ones are in {OLD_TAGS}/."
        )
    if renamed := len(work.renamed):
        output.complain(
            f"Files that got another name, since a bag cannot have theirs: {renamed:,}. "
            f"See {RENAMED}."
        )
    document = {
        "path": str(directory),
        "file_count": work.file_count,
        "size": work.size,
        "renamed": renamed,
    }
    output.show(
        document,
        as_json,
        f"Wrote the bag {directory}: {counted(work.file_count, 'file')} ({size(work.size)}).",
    )
    for it in changed:
        output.complain(
            f"The deposit {it.folder} is not as it was delivered. "
            f"See `nacre deposit check {shlex.quote(it.folder)}`."
        )
    if changed:
        raise typer.Exit(EXIT_FAILURE)


def _require_no_other_files(client: "Client", bucket: str, prefix: str, delivered: "Bag") -> None:
    """An import replaces nothing. What an earlier attempt has stored may stay."""
    for file in (it for it in client.files(bucket, prefix=prefix) if not it.is_folder):
        wanted = delivered.sha256_of(file.key.removeprefix(prefix))
        if wanted and (
            file.is_lost
            or wanted
            == (file.digests.get("sha256") or client.digest(bucket, file.key).digests["sha256"])
        ):
            continue
        raise ConflictError(
            f"{bucket}/{file.key} {'differs from the file in' if wanted else 'is not in'} "
            "this bag, so nothing was stored. Choose an empty folder. To put an earlier import "
            "back as it was, run `nacre deposit restore`."
        )
