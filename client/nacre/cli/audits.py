"""Commands that say whether the data is safe: status, audits and collection."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre.cli.documents import read_grant
from nacre.cli.grants import Direct, GatewayUrl, audit_under, route_for
from nacre.cli.nodes import node_summary
from nacre.cli.output import EXIT_FAILURE, Json, Yes, counted, local_time, size
from nacre.cli.reports import print_report
from nacre.cli.targets import MasterKey, connect, split
from nacre_core.wire import words
from nacre_core.wire.errors import InvalidRequestError, NotFoundError

if TYPE_CHECKING:
    from nacre_core.wire.api import Status


def status(
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 unless the cluster is healthy.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show the nodes, the totals, the kernel in use, and whatever needs attention."""
    with connect() as client:
        state = client.status()
    files = f"{counted(state.object_count, 'object')} ({size(state.size)})"
    catalog = "Every change to it is saved on the nodes."
    if "catalog_problems" not in state.model_fields_set:
        catalog = "Only a snapshot saves it, since the gateway is of the first release."
    if state.snapshot_at:
        catalog += f" Its last full copy is from {local_time(state.snapshot_at)}."
    repairs = "Nothing is waiting."
    if any(node.held_bytes and not node.online for node in state.nodes):
        repairs += " An absent node's data is rebuilt once its grace period has passed."
    if waiting := state.segments_awaiting_repair:
        repairs = f"Damage in {counted(waiting, 'place')} is waiting. `nacre audit` tries now."
    checked = "Nothing is stored yet."
    if state.checked_since:
        checked = f"Every byte was checked or written since {local_time(state.checked_since)}."
    facts = [
        ("cluster", f"{client.url}, Nacre {state.version}"),
        (
            "health",
            "The cluster is healthy."
            if state.healthy
            else "NOT HEALTHY. Before you stop a node, ask `nacre nodes may-stop NAME`.",
        ),
        *[("deposits", "Some are NOT AS DELIVERED. See the warnings below.")]
        * bool(state.changed_deposits),
        ("data", f"{files} in {counted(state.bucket_count, 'bucket')}"),
        *(("public", line) for it in state.public for line in it.sentences[:5]),
        ("safety", _tolerance(state)),
        ("checked", checked),
        ("repairs", repairs),
        ("undo", f"It keeps {_undo(state)}." if state.undo_count else "There is nothing to undo."),
        ("catalog", "NOT WELL. See the warnings below." if state.catalog_problems else catalog),
        ("auditor", "It is online." if state.auditor_online else "It is AWAY."),
        ("kernel", f"Erasure coding uses the {state.kernel} routines."),
    ]
    warnings = [f"Note: {note}" for note in words.shared_disks(state.shared_disks)]
    warnings += [f"Warning: {warning}" for warning in state.warnings]
    output.show(state, as_json, *output.columns(facts), "", *node_summary(state.nodes), *warnings)
    if check and not state.healthy:
        raise typer.Exit(EXIT_FAILURE)


def _undo(state: "Status") -> str:
    versions = counted(state.undo_count, "deleted or replaced version")
    return f"{versions} (at most {size(state.undo_bytes)} in all)"


def _tolerance(state: "Status") -> str:
    if state.segments_lost:
        return "Some data is LOST."
    if not state.healthy and state.margin is not None and state.margin < state.nodes_tolerated:
        if state.margin < 0:
            return "Some files may not be readable just now."
        if not state.margin:
            return "If one more node fails, some files may be lost."
        return f"For now, some files survive the loss of only {counted(state.margin, 'more node')}."
    nodes, zones = (
        counted(state.nodes_tolerated, "node"),
        counted(state.zones_tolerated, "whole zone"),
    )
    zones = f"or of {zones}" if state.zones_tolerated else "but not of a whole zone"
    return f"At {state.default_profile}, the default, files survive the loss of {nodes}, {zones}."


def audit(
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="[BUCKET[/KEY]]", help="After a final /, all below. Default: everything."
        ),
    ] = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Take KEY as a folder in any case.")
    ] = False,
    coverage: Annotated[
        float, typer.Option(help="The share of bytes to check. Below 1, it is a sample.")
    ] = 1.0,
    repair: Annotated[bool, typer.Option(help="Repair what is found.")] = True,
    grant: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Audit as an outsider, with this grant alone."),
    ] = None,
    signing_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --grant: your own key. It is made if absent."),
    ] = None,
    previous: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --grant: your last report, to chain to."),
    ] = None,
    public: Annotated[
        str | None,
        typer.Option("--key", metavar="PUBLIC", help="With --grant: the cluster's public key."),
    ] = None,
    url: GatewayUrl = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Check every stored byte, name any node at fault, and repair. Deposits are checked too.

    Exits with 0 if the verdict is intact or repaired, 1 otherwise, and 2 on misuse.
    """
    if (
        target if grant else signing_key or previous or public or url or direct or None
    ) is not None:
        raise InvalidRequestError(
            "--grant takes no bucket, and --signing-key, --previous, --key, --url and --direct "
            "need --grant."
        )
    if grant:
        route = route_for(held := read_grant(grant, public), url, direct=direct)
        result = audit_under(held, route, coverage, signing_key, previous)
    else:
        bucket, key = (None, None) if target is None else split(target)
        with connect() as client:
            try:
                prefix, key = (key or None, None) if recursive else (None, key or None)
                result = client.audit(bucket, key, coverage=coverage, repair=repair, prefix=prefix)
            except NotFoundError as error:
                raise InvalidRequestError(error.detail) from error
    print_report(result, "json" if as_json else "text")
    if result.verdict not in ("intact", "repaired"):
        raise typer.Exit(EXIT_FAILURE)


def gc(
    accept_catalog: Annotated[
        bool,
        typer.Option("--accept-catalog", help="End a hold, and keep this catalog."),
    ] = False,
    delete_unknown: Annotated[
        bool,
        typer.Option("--delete-unknown", help="Also delete, for good, what the catalog lacks."),
    ] = False,
    drop_snapshot: Annotated[
        bool, typer.Option("--drop-snapshot", help="Give up a snapshot that is spare.")
    ] = False,
    keep_undo: Annotated[
        bool, typer.Option("--keep-undo", help="Keep what can still be restored.")
    ] = False,
    master_key: MasterKey = None,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Free now all space that can safely be freed. What was deleted can then not be restored."""
    with connect(master_key) as client:
        if not keep_undo and output.would_ask(yes) and (state := client.status()).undo_count:
            output.confirm(
                f"Undo keeps {_undo(state)}. After this, they can no longer be restored.",
                "To keep them, answer no and add --keep-undo. Go on?",
            )
        done = client.collect(
            accept_catalog=accept_catalog,
            delete_unknown=delete_unknown,
            drop_snapshot=drop_snapshot,
            keep_undo=keep_undo,
        )
    lines = [f"Freed {size(done.bytes_freed)} in {counted(done.fragments_deleted, 'fragment')}."]
    if done.bytes_written:
        gain, written = max(done.bytes_freed - done.bytes_written, 0), size(done.bytes_written)
        lines = [f"Freed {size(gain)}, after writing {written} to merge or compact small files."]
    elif done.undo_ended and not done.bytes_freed:
        lines.append(
            "A file that shares its space frees it only once others there are deleted too."
        )
    if done.undo_ended:
        lines.append(f"Versions that can no longer be restored: {done.undo_ended:,}.")
    if done.fragments_waiting:
        lines.append(f"Dead fragments that cannot be deleted yet: {done.fragments_waiting:,}.")
    if done.fragments_unknown:
        lines.append(
            f"Files unknown to the catalog: {done.fragments_unknown:,}. They are kept, since a "
            "newer catalog may need them."
        )
    output.show(done, as_json, *lines, *filter(None, [done.held]))
    if done.held:
        raise typer.Exit(EXIT_FAILURE)
