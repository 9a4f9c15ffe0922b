"""Commands that delete, and that show and restore what was deleted or replaced."""

import contextlib
import shlex
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output, quantities
from nacre.cli.objects import ObjectName, Recursive, Version, below
from nacre.cli.output import EXIT_FAILURE, Json, Yes, counted, exact_time, local_time, size
from nacre.cli.targets import connect, split, split_object
from nacre_core.wire import words
from nacre_core.wire.errors import (
    InvalidRequestError,
    NacreError,
    ObjectNotFoundError,
)
from nacre_core.wire.names import as_folder

if TYPE_CHECKING:
    from nacre.sdk.client import Client
    from nacre_core.wire.versions import Restoration, VersionInfo

_SHOWN_MAX = 20


def rm(
    target: ObjectName,
    recursive: Recursive = False,
    version: Version = None,
    all_versions: Annotated[
        bool, typer.Option("--all-versions", help="With S3's old versions and delete markers.")
    ] = False,
    bypass_governance: Annotated[
        bool, typer.Option("--bypass-governance", help="Also a version under a governance lock.")
    ] = False,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Delete an object, or with -r all below a prefix."""
    from nacre.cli.transfers import Batch

    bucket, key = split(target) if recursive else split_object(target)
    if version is not None and (recursive or all_versions):
        raise InvalidRequestError("--version names one version. Leave -r and --all-versions out.")
    path = as_folder(key) if recursive else key

    def remove(key: str, version: str | None) -> tuple[dict[str, object], str]:
        client.delete(bucket, key, version=version, bypass_governance=bypass_governance)
        own = {"version": version} if version else {}
        return {
            "bucket": bucket,
            "key": key,
            **own,
        }, f"Deleted {bucket}/{key}{f', version {version}' * bool(version)}."

    def chosen() -> Iterator[tuple[str, str | None]]:
        if not all_versions:
            return ((info.key, None) for info in below(client, bucket, key))
        found = client.versions(bucket, prefix=path) if recursive else client.versions(bucket, key)
        return ((it.key, it.version) for it in found if it.state in ("current", "old"))

    with connect() as client:
        asks = recursive and output.would_ask(yes)
        advice = (
            ""
            if as_json and not asks
            else _how_to_undo(client, bucket, path, by_id=bool(version or all_versions))
        )
        if not (recursive or all_versions):
            is_final = _is_final(client, bucket, key, version, yes)
            document, line = remove(key, version)
            output.show(
                document,
                as_json,
                line,
                *filter(None, ["That cannot be undone." if is_final else advice]),
            )
            return
        if asks and (count := sum(1 for _ in chosen())):
            what = counted(count, "version" if all_versions else "object")
            final = "" if advice else " That cannot be undone."
            output.confirm(f"Delete {what} in {bucket}/{path}?{final}")
        batch, line = Batch(), ""
        try:
            with output.listing(as_json) as add:
                for document, line in batch.run((it[0], partial(remove, *it)) for it in chosen()):
                    add(document, line)
        finally:
            output.say(*[advice] * bool(line and advice and not as_json))
    batch.require_success()


def _is_final(client: "Client", bucket: str, key: str, version: str | None, yes: bool) -> bool:
    """What is lost does not go into undo, and what is in undo has nowhere left to go."""
    if version is None:
        return client.stat(bucket, key).health == "lost" and not client.bucket(bucket).versioning
    is_in_undo = any(
        it.version == version and it.state == "undo" for it in client.versions(bucket, key)
    )
    if is_in_undo and output.would_ask(yes):
        output.confirm(
            "That version is deleted already, and only undo keeps it. Destroy it for good?"
        )
    return is_in_undo


def versions(
    target: Annotated[
        str, typer.Argument(metavar="BUCKET/KEY", help="After a final /, all below.")
    ],
    as_json: Json = False,
) -> None:
    """List an object's versions, newest first."""
    bucket, key = split(target)
    is_folder, item = as_folder(key) == key, None
    with connect() as client, output.listing(as_json) as add:
        for item in (
            client.versions(bucket, prefix=key) if is_folder else client.versions(bucket, key)
        ):
            add(item, _version_line(item) + f"  {item.key}" * is_folder)
        if item is None and not is_folder:
            raise ObjectNotFoundError(
                f"No version of {bucket}/{key} is kept. For a folder, add a final slash. "
                f"See also `nacre ls --deleted {bucket}`."
            )


def restore(
    target: Annotated[str, typer.Argument(metavar="BUCKET[/PREFIX]", help="Or one object.")],
    as_of: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Such as '2 hours ago', 'yesterday 18:00' or RFC 3339."),
    ] = None,
    version: Version = None,
    delete_later: Annotated[
        bool, typer.Option("--delete-later", help="Also delete the files that came later.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what it would do.")] = False,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Put a file, a folder or a deleted bucket back as it was. It moves no data.

    Exits with 1 if a file is known to have had a version then that is no longer kept.
    """
    if (as_of is None) == (version is None):
        raise InvalidRequestError(
            "Give either --as-of TIME or --version ID. `nacre versions` lists both."
        )
    bucket, path = split(target) if version is None else split_object(target)
    at = None if as_of is None else quantities.past_time(as_of, datetime.now(UTC))
    aim = f"{bucket}/{path} " + (f"as it was at {local_time(at)}" if at else f"to {version}")
    with connect() as client:
        run = partial(
            client.restore, bucket, path, as_of=at, version=version, delete_later=delete_later
        )
        if not dry_run and output.would_ask(yes) and _changes_anything(plan := run(dry_run=True)):
            output.confirm(*_told(plan, _SHOWN_MAX, is_plan=True), f"Restore {aim}?")
        done = run(dry_run=dry_run)
    lines = _told(done, len(done.changes), is_plan=dry_run)
    if dry_run:
        lines.append(f"That is what it takes to restore {aim}. Nothing was changed.")
    elif _changes_anything(done):
        lines.append(f"To undo this: {_command(bucket, path, done.began_at)} --delete-later")
    output.show(done, as_json, *lines)
    if done.counts.get("gone"):
        raise typer.Exit(EXIT_FAILURE)


def _changes_anything(done: "Restoration") -> bool:
    return done.bucket_restored or bool(done.counts.keys() & {"restored", "deleted"})


def _told(done: "Restoration", most: int, *, is_plan: bool) -> list[str]:
    lines = [f"{it.key}: {words.RESTORE_ACTIONS[it.action]}" for it in done.changes[:most]]
    if more := sum(done.counts.values()) - len(lines):
        lines.append(f"and {more:,} more")
    summary = words.restore_summary(done.counts, is_plan=is_plan)
    return [
        *lines,
        "The deleted bucket comes back. " * done.bucket_restored + summary,
        *(f"Warning: {it}" for it in done.warnings),
    ]


def _how_to_undo(client: "Client", bucket: str, path: str, *, by_id: bool) -> str:
    """By the cluster's clock. Empty if there is no way."""
    with contextlib.suppress(NacreError):  # which the deletion itself will tell, if it matters
        own = client.bucket(bucket)
        if by_id and own.undo_s:
            listing = f"nacre versions {shlex.quote(f'{bucket}/{path}')}"
            return (
                f"For {words.period(own.undo_s)}, `{listing}` still lists each deleted version, "
                "and `nacre restore --version` brings it back."
            )
        if not by_id and (own.undo_s or own.versioning == "enabled"):
            at = client.version_page(bucket, prefix=path, limit=1).at
            within = "" if own.versioning == "enabled" else f" within {words.period(own.undo_s)}"
            return f"To undo this{within}: {_command(bucket, path, at)}"
    return ""


def _command(bucket: str, path: str, at: datetime) -> str:
    target = f"{bucket}/{path}" if path else bucket
    return f"nacre restore {shlex.quote(target)} --as-of {exact_time(at)}"


def _version_line(item: "VersionInfo") -> str:
    state = f"in undo until {local_time(item.kept_until)}" if item.kept_until else item.state
    length = "marker" if item.is_marker else size(item.size)
    lock = f", {item.lock}" if str(item.lock or "") and item.state != "undo" else ""
    return f"{item.version}  {local_time(item.modified_at)}  {length:>10}  {state}{lock}"
