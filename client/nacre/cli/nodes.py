"""Commands for nodes, and for the jobs that move data between them."""

import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar
from urllib.parse import urlsplit

import typer

from nacre.cli import output
from nacre.cli.output import Json, counted, local_time, size
from nacre.cli.targets import MasterKey, NoEmptyPlaces, connect
from nacre_core.wire.errors import InvalidRequestError, UnreachableError
from nacre_core.wire.names import port_of

if TYPE_CHECKING:
    from nacre.sdk.client import Client
    from nacre_core.wire.api import NodeInfo
    from nacre_core.wire.operations import Identity, Job

T = TypeVar("T")

nodes = typer.Typer(
    name="nodes", help="Add, drain, replace and remove nodes.", no_args_is_help=True
)

Directory = Annotated[
    Path,
    typer.Argument(
        metavar="DIR", help="Gets its node.json. Empty: the node's own, or one to copy from."
    ),
]
Url = Annotated[str | None, typer.Option(help="Default: as before.")]
Zone = Annotated[str | None, typer.Option(help="Nodes that may fail together share one.")]
Wait = Annotated[bool, typer.Option("--wait", help="Show progress until it is done.")]

_POLL_S, _ASKING_GAP_S = 0.5, 2.0


@nodes.command("ls")
def list_nodes(as_json: Json = False) -> None:
    """List the nodes, with what each holds."""
    with connect() as client, output.listing(as_json) as add:
        found = client.nodes()
        for node, line in zip(found, node_lines(found), strict=True):
            add(node, line)


@nodes.command(cls=NoEmptyPlaces)
def add(
    name: str,
    url: Annotated[
        str, typer.Argument(help="https://HOST:PORT, or http:// on a network of your own.")
    ],
    directory: Directory,
    zone: Zone = None,
    master_key: MasterKey = None,
    as_json: Json = False,
) -> None:
    """Enrol a node. Once it runs, it is given its share of the data."""
    with connect(master_key) as client:
        _enrol(lambda: client.add_node(name, url, zone=zone), url, directory, as_json)


@nodes.command(cls=NoEmptyPlaces)
def replace(
    name: str,
    directory: Directory,
    url: Url = None,
    zone: Zone = None,
    master_key: MasterKey = None,
    as_json: Json = False,
) -> None:
    """Give a node's name to an empty disk. What the old one held is moved or rebuilt."""
    with connect(master_key) as client:
        # Listing probes every node, so it is done only where nothing else gives the address.
        place = url or next((it.url for it in client.nodes() if it.name == name), "")
        _enrol(lambda: client.replace_node(name, url=url, zone=zone), place, directory, as_json)


@nodes.command()
def change(
    name: str,
    url: Url = None,
    zone: Zone = None,
    master_key: MasterKey = None,
    as_json: Json = False,
) -> None:
    """Record a node's new address or zone."""
    with connect(master_key) as client:
        node = client.change_node(name, url=url, zone=zone)
    output.show(node, as_json, *node_lines([node]))


@nodes.command()
def drain(
    name: str,
    wait: Wait = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Take the node back into use.")] = False,
    master_key: MasterKey = None,
    as_json: Json = False,
) -> None:
    """Move all that a node holds to the others."""
    with connect(master_key) as client:
        node = client.change_node(name, draining=not cancel)
    if wait and not cancel:
        with connect() as client:  # the master key's proof would not last
            follow(client, lambda job: (job.kind, job.subject) == ("drain", name))
            node = client.change_node(name)
    if node.safe_to_switch_off:
        advice = f"It is safe to switch {name} off. Then run `nacre nodes remove {name}`."
    else:
        advice = f"{name} is in use again." if cancel else f"Keep {name} running. See `nacre jobs`."
    output.show(node, as_json, advice)


@nodes.command("may-stop")
def may_stop(
    name: str,
    wait: Annotated[bool, typer.Option("--wait", help="Ask again until it may.")] = False,
    as_json: Json = False,
) -> None:
    """Say whether a node may be stopped now, as for an upgrade. Exits with 1 if it may not."""
    told: list[str] = []
    with connect() as client:
        advice = client.may_stop_node(name)
        while wait and not advice.may_stop:
            if advice.reasons != told:
                output.complain(f"Waiting. {' '.join(told := advice.reasons)}")
            advice = _ask_again(lambda: client.may_stop_node(name), _ASKING_GAP_S)
    if advice.is_stopped:
        output.show(advice, as_json, f"{name} is away already, so stopping it changes nothing.")
    elif advice.may_stop:
        text = f"{name} may be stopped now. Start it again before you ask about the next."
        output.show(advice, as_json, text)
    else:
        output.show(advice, as_json, f"Do not stop {name} now.", *advice.reasons)
        raise typer.Exit(output.EXIT_FAILURE)


@nodes.command()
def remove(name: str, master_key: MasterKey = None, as_json: Json = False) -> None:
    """Forget a node that holds nothing."""
    with connect(master_key) as client:
        client.remove_node(name)
    output.show({"node": name}, as_json, f"Removed {name}. Its disk may be wiped.")


@nodes.command()
def rebalance(wait: Wait = False, as_json: Json = False) -> None:
    """Fill the emptier nodes to their fair share. Adding a node does this by itself."""
    with connect() as client:
        job = client.rebalance()
        if wait:
            job = follow(client, lambda job: job.kind == "rebalance")[-1]
    output.show(job, as_json, job_line(job))


def jobs(wait: Wait = False, as_json: Json = False) -> None:
    """Show how far draining, rebalancing and recoding have come."""
    with connect() as client, output.listing(as_json) as add:
        for job in (found := follow(client, lambda _job: True) if wait else client.jobs()):
            add(job, job_line(job))
    if not found and not as_json:
        output.say("No job has run in the last week. `nacre status` counts the repairs.")


def follow(client: "Client", is_wanted: Callable[["Job"], bool]) -> "list[Job]":
    shown: set[tuple[object, ...]] = set()
    every = client.jobs()
    while True:
        found = list(filter(is_wanted, every))
        if all(job.finished_at for job in found):
            return found
        for job in found:
            progress = job.finished_at or int(job.share_done * 20)
            if (step := (job.kind, job.subject, progress, job.waiting_for)) not in shown:
                shown.add(step)
                output.complain(job_line(job))
        every = _ask_again(client.jobs, _POLL_S)


def _ask_again(ask: Callable[[], T], gap_s: float) -> T:
    """A gateway that has answered before may only be restarting, as in an upgrade."""
    is_told = False
    while True:
        time.sleep(gap_s)
        try:
            return ask()
        except UnreachableError:
            if not is_told:
                output.complain("Waiting. The gateway no longer answers.")
            is_told = True


def job_line(job: "Job") -> str:
    state = f"done {local_time(job.finished_at)}" if job.finished_at else f"{job.share_done:.0%}"
    waiting = f" Waiting. {job.waiting_for}" if job.waiting_for else ""
    return (
        f"{f'{job.kind} {job.subject}'.strip()}: {state}, {size(job.moved_bytes)} moved.{waiting}"
    )


def node_lines(found: "list[NodeInfo]") -> list[str]:
    def state(node: "NodeInfo") -> str:
        if node.safe_to_switch_off:
            return "drained: safe to switch off"
        return ("online" if node.online else "AWAY") + f", {node.state}" * (node.state != "active")

    is_mixed = len({node.version for node in found if node.online}) > 1
    return output.columns(
        (
            node.name,
            state(node),
            node.standing + f" ({counted(node.fault_count, 'fault')})" * bool(node.fault_count),
            f"zone {node.zone}",
            f"{size(node.held_bytes)} held",
            "" if node.free_bytes is None else f"{size(node.free_bytes)} free",
            *[f"Nacre {node.version}" if node.version else ""] * is_mixed,
            node.url,
        )
        for node in found
    )


def node_summary(found: "list[NodeInfo]") -> list[str]:
    """For status: every node, or of many, the zones and the nodes that need attention."""
    from nacre_core.wire import zones

    if not (summaries := zones.summarise(found)):
        return node_lines(found)
    lines = output.columns(
        (
            zone.name,
            f"{zone.online_count} of {counted(len(zone.nodes), 'node')} online",
            f"{size(zone.held_bytes)} held",
            "" if (free := zone.least_free_bytes) is None else f"{size(free)} free on the fullest",
        )
        for zone in summaries
    )
    ailing = sorted(filter(zones.needs_attention, found), key=lambda node: node.online)
    shown, more = ailing[: zones.LISTED_MAX], len(ailing) - zones.LISTED_MAX
    closing = (
        f"Another {more:,} need attention. " * (more > 0) + "`nacre nodes ls` lists every node."
    )
    return [*lines, *["", *node_lines(shown)] * bool(shown), closing]


def _enrol(enrol: Callable[[], "Identity"], url: str, directory: Path, as_json: bool) -> None:
    from nacre_core.runtime.process.files import make_directories
    from nacre_node import identity

    make_directories(directory.absolute())
    taken = any((directory / name).exists() for name in (identity.FILE_NAME, "fragments"))
    if taken or not os.access(directory, os.W_OK):
        raise InvalidRequestError(
            f"{directory} is a node's, or is not writable. Name an empty one."
        )
    identity.save(directory, made := enrol())
    command = ["nacre", "node", "--name", made.name, "--data", str(directory)]
    output.show(
        {"node": made.name, "file": str(directory / identity.FILE_NAME)},
        as_json,
        f"Wrote {directory / identity.FILE_NAME}, which is {made.name}'s secret.",
        "On its machine, with that file in the directory that --data names, run:",
        f"  {shlex.join(command)} --host {urlsplit(url).hostname} --port {port_of(url)}",
        "Then follow `nacre jobs --wait`.",
    )
