"""Commands that make, move, copy and rebuild a cluster's catalog."""

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output, settings
from nacre.cli.output import EXIT_FAILURE, Json, counted, local_time, size
from nacre.cli.targets import connect
from nacre.sdk.discovery import default_directory
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.names import DEFAULT_PROFILE, NODE_NAME, NODE_URL, ZONE, is_service_url

if TYPE_CHECKING:
    from nacre_auditor.catalog.recovery import Recovered
    from nacre_core.wire.operations import HistoryChange

catalog = typer.Typer(
    name="catalog", help="Move the catalog, or join its histories.", no_args_is_help=True
)

Directory = Annotated[
    Path | None, typer.Option(envvar="NACRE_DATA", help="The cluster's directory.")
]

_NODE = re.compile(rf"({NODE_NAME})=({NODE_URL})/?(?:,({ZONE}))?")
_SHORT_SHOWN_MAX = 20


def init(
    data: Annotated[Path, typer.Option(envvar="NACRE_DATA", help="Where to put the files.")],
    nodes: Annotated[
        list[str], typer.Option("--node", metavar="NAME=URL[,ZONE]", help="Once for each node.")
    ],
    profile: Annotated[
        str, typer.Option(envvar="NACRE_PROFILE", help="For new buckets.")
    ] = DEFAULT_PROFILE,
    catalog: settings.OtherCatalog = None,
    if_absent: Annotated[
        bool, typer.Option("--if-absent", help="Do nothing if it is done.")
    ] = False,
    config: settings.Config = None,
) -> None:
    """Make a master key, a catalog, a token and each node's directory, and start nothing."""
    from nacre.local.directory import Layout, Setup
    from nacre_core.coding.profile import Profile
    from nacre_core.runtime.process.files import write_durably

    addresses: dict[str, tuple[str, str]] = {}
    for text in nodes:
        match = _NODE.fullmatch(text)
        if not (match and is_service_url(match[2])):
            raise InvalidRequestError(
                f"{text!r} is not a node. Write it as node-1=https://HOST:PORT, with a port from 1 "
                "to 65535."
            )
        if match[1] in addresses or match[2] in dict(addresses.values()):
            raise InvalidRequestError(f"{text!r} repeats a name or an address. Give each its own.")
        addresses[match[1]] = match[2], match[3] or match[1]
    chosen, layout = Profile.parse(profile), Layout(data, catalog)
    chosen.require_nodes(len(addresses))
    layout.lock()
    with layout.writable(), contextlib.closing(Setup(layout, chosen)) as setup:
        if setup.nodes and not if_absent:
            raise SetupError(f"{data} holds a cluster already. Choose an empty directory.")
        write_durably(data / "token", setup.token.encode() + b"\n")
        if setup.nodes:
            return
        for problem in setup.enrol(addresses).values():
            raise SetupError(problem)
    trusted = f"--catalog {'URL' if catalog else layout.catalog} --master-key {layout.master_key}"
    output.say(
        f"Back up {layout.master_key} now: without it, no stored byte can be read.",
        f"Give each node its own directory from {layout.nodes}, and nothing else. Then run:",
        "  nacre node --name NAME --data DIRECTORY --host HOST --port PORT",
        f"  nacre auditor {trusted}",
        f"  nacre gateway {trusted}",
        f"Clients need NACRE_URL, and NACRE_TOKEN_FILE={data / 'token'}.",
    )


def snapshot(as_json: Json = False) -> None:
    """Copy the catalog to the nodes now, which shortens its journal."""
    with connect() as client:
        taken = client.snapshot()
    held = f"{counted(taken.object_count, 'object')} as of {local_time(taken.taken_at)}"
    output.show(taken, as_json, f"The nodes have a snapshot of {held} ({size(taken.size)}).")


def recover(
    data: Directory = None,
    nodes: Annotated[
        list[str] | None,
        typer.Option("--node", metavar="URL", help="Each that runs, beside those of `up`."),
    ] = None,
    catalog: settings.OtherCatalog = None,
    master_key: Annotated[
        Path | None,
        typer.Option(envvar="NACRE_MASTER_KEY_FILE", help="Default: the one in --data."),
    ] = None,
    forwarded: Annotated[
        bool,
        typer.Option(
            "--forwarded", help="Trust http:// addresses that are forwarded to a node, as by NAT."
        ),
    ] = False,
    config: settings.Config = None,
    as_json: Json = False,
) -> None:
    """Rebuild a lost catalog from the master key and the nodes. Stop the other services first.

    Exits with 1 if something is known to be missing.
    """
    from nacre.local import recovery
    from nacre.local.directory import Layout
    from nacre_core.runtime.process import logs

    urls = [url.removesuffix("/") for url in nodes or ()]
    if not all(map(is_service_url, urls)):
        raise InvalidRequestError(
            "Give each --node as http://HOST:PORT or https://HOST:PORT. Ports run from 1 to 65535."
        )
    if urls and not (data or (catalog and master_key)):
        raise InvalidRequestError("With --node, give --catalog and --master-key, or --data.")
    logs.configure("recover", "error")
    layout = Layout((data or default_directory()).absolute(), catalog)
    if not urls and not layout.root.exists():
        raise SetupError(f"There is no cluster in {layout.root}. Name its directory with --data.")
    # After `nacre init`, the directories there may be only the originals of those that run.
    starts_own = not urls or bool(data and layout.own_nodes.exists())
    done = recovery.run(
        layout, master_key or layout.master_key, urls, starts_own=starts_own, forwarded=forwarded
    )
    output.show(done, as_json, *_describe(done))
    if done.objects_short or done.missing or done.objects_lost:
        raise typer.Exit(EXIT_FAILURE)


@catalog.command()
def move(
    to: Annotated[
        str,
        typer.Option(
            envvar="NACRE_NEW_CATALOG",
            callback=settings.without_password,
            help="An empty database.",
        ),
    ],
    data: Directory = None,
    catalog: settings.OtherCatalog = None,
    as_json: Json = False,
) -> None:
    """Move the catalog, such as from SQLite to PostgreSQL. The old one then refuses all use."""
    from nacre.local.directory import Layout
    from nacre_store.catalog.backup import transfer
    from nacre_store.catalog.engine.database import Catalog

    with contextlib.closing(Catalog(Layout(data or default_directory(), catalog).location)) as old:
        name, totals = transfer.move(old, to)
    output.show(
        {"catalog": name, **totals._asdict()},
        as_json,
        f"Moved the catalog of {counted(totals.object_count, 'object')} to {name}.",
        "Restart `nacre up`, or each gateway and auditor, with NACRE_CATALOG as that.",
    )


@catalog.command()
def histories(
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Make the other history's changes here too.")
    ] = False,
    as_json: Json = False,
) -> None:
    """If the catalog has two histories, list the changes that only one has.

    Exits with 1 while the catalog stays on hold.
    """
    from nacre_store.catalog.holds import TWO_HISTORIES

    with connect() as client:
        found = client.histories(take_over=take_over)
    lines = list(map(_change_line, found.changes))
    if (more := found.change_count - len(found.changes)) > 0:
        lines.append(f"... and {more:,} more.")
    ending = found.held or "The catalog has one history, and takes writes."
    if found.held == TWO_HISTORIES:
        first = (
            "Start any nodes that are down, and try again"
            if take_over
            else "Add --take-over to keep the changes of both"
        )
        ending = f"{first}. Or give up the other history's, with `nacre gc --accept-catalog`."
    output.show(found, as_json, *lines, ending)
    if found.held:
        raise typer.Exit(EXIT_FAILURE)


def _change_line(change: "HistoryChange") -> str:
    side = "Only the other history" if change.is_other else "Only this history"
    outcome = f": {change.outcome}" if change.outcome else ""
    return f"{side} has {change.action} the {change.kind} {change.name}{outcome}."


def _describe(done: "Recovered") -> list[str]:
    held = f"{counted(done.object_count, 'object')} in {counted(done.bucket_count, 'bucket')}"
    doubt = ", unless one was made with nearly all nodes down" * (len(done.nodes_absent) > 1)
    lines = [
        f"Recovered {held}, up to {done.recovered_to.astimezone():%Y-%m-%d %H:%M:%S %Z}.",
        *[f"It has every change that was acknowledged{doubt}."] * done.is_complete,
        *done.missing,
        *done.notes,
    ]
    if done.nodes_absent:
        lines.append(f"Not reached: {', '.join(done.nodes_absent)}.")
    if done.nodes_absent and not done.is_complete:
        lines.append(
            "They may hold later changes. If any can be reached, then before you start the "
            "cluster, move the new catalog away and recover again with them too."
        )
    if done.segments_unknown:
        lines.append(
            f"Segments that this catalog does not name: {done.segments_unknown:,}. They are kept, "
            "since later changes on a node that was not reached may need them. If you are sure "
            "that none will turn up, `nacre gc --delete-unknown` deletes them for good."
        )
    for name in done.objects_short[:_SHORT_SHOWN_MAX]:
        lines.append(f"{name} cannot be read: too few fragments are on these nodes.")
    for name in done.objects_lost[:_SHORT_SHOWN_MAX]:
        lines.append(f"The catalog's record of {name} is incomplete, so it is lost.")
    if max(len(done.objects_short), len(done.objects_lost)) > _SHORT_SHOWN_MAX:
        lines.append("There are more such objects, which an audit will list.")
    return [*lines, "Start the cluster, and run `nacre audit`."]
