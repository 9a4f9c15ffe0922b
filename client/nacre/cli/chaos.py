"""Commands that damage a local cluster on purpose, for demos and tests."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

import typer

from nacre.cli import output
from nacre.cli.objects import ObjectName
from nacre.cli.output import Json
from nacre.cli.targets import split_object
from nacre.sdk.discovery import CLUSTER_FILE
from nacre_core.wire.errors import SetupError

if TYPE_CHECKING:
    from nacre.local.chaos import FragmentOnDisk

chaos = typer.Typer(name="chaos", help="Damage a local cluster on purpose.", no_args_is_help=True)

Data = Annotated[Path, typer.Option(help="The cluster's directory.")]
AnyHolder = Annotated[str | None, typer.Option(help="Default: one that holds part of the object.")]
NodeName = Annotated[str, typer.Option()]

_DECOY_BYTES = 4 << 20  # so that it is one segment, which is never merged
_FILE_FAULTS = {
    "truncate": "Cut the last quarter off one fragment's file.",
    "extend": "Make one fragment's file too long.",
    "misdirect-block": "Put another block in one block's place.",
    "misdirect-file": "Put another fragment in one fragment's place.",
    "lose-write": "Remove one fragment's file, as if its write had never reached the disk.",
    "tear-write": "Zero one fragment's file from a sector in its middle on.",
    "wrong-parity": "Change a parity block, and give it valid tags. This uses the master key.",
}


@chaos.command()
def forge(
    target: ObjectName,
    data: Data,
    node: Annotated[str | None, typer.Option(help="Default: all nodes collude.")] = None,
    as_json: Json = False,
) -> None:
    """Play a dishonest node: change one coded byte, and mend every checksum that needs no key.

    Collusion changes more blocks than the code can bear, so it destroys that part of the object.
    A read then fails, and a full audit says `lost`.
    """
    from nacre.local import chaos
    from nacre.local.directory import Layout

    _tell(chaos.forge(Layout(data), *split_object(target), node), as_json)


@chaos.command()
def decoy(target: ObjectName, data: Data, as_json: Json = False) -> None:
    """Store a new object of random bytes, under keys of its own, for `retag` to alter."""
    from nacre.local import chaos
    from nacre.local.directory import Layout
    from nacre.sdk.client import Client
    from nacre.sdk.discovery import running_in

    if (address := running_in(data)) is None:
        raise SetupError(f"No cluster is running in {data}. Check --data, or start `nacre up`.")
    with Client(address.url, address.token, ca_file=address.ca_file) as client:
        client.put(*split_object(target), os.urandom(_DECOY_BYTES), if_none_match="*")
    files = chaos.isolate(Layout(data), *split_object(target))
    told = f"Stored {target}. Let the witness take it in, and then run `nacre chaos retag`."
    output.show({"nodes": [it.node for it in files]}, as_json, told)


@chaos.command()
def retag(target: ObjectName, data: Data, as_json: Json = False) -> None:
    """Play a dishonest owner: change one byte of a decoy, and make parity and all tags anew.

    The owner's own audit still says `intact`. A witness that has taken the decoy in finds it.
    """
    from nacre.local import chaos
    from nacre.local.directory import Layout

    _tell(chaos.retag(Layout(data), *split_object(target)), as_json)


@chaos.command()
def flip(
    target: ObjectName,
    data: Data,
    node: AnyHolder = None,
    field: Annotated[
        Literal[
            "block", "header", "footer", "identity", "signature", "audit-tag", "grant-tag", "crc"
        ],
        typer.Option(),
    ] = "block",
    as_json: Json = False,
) -> None:
    """Flip one bit in one fragment's file."""
    from nacre.local import chaos
    from nacre.local.directory import Layout

    _tell([chaos.flip(Layout(data), *split_object(target), node, field)], as_json)


def _add_file_fault(fault: str, meaning: str) -> None:
    @chaos.command(fault, help=meaning)
    def command(
        target: ObjectName, data: Data, node: AnyHolder = None, as_json: Json = False
    ) -> None:
        from nacre.local import chaos
        from nacre.local.directory import Layout

        _tell([chaos.damage(Layout(data), *split_object(target), node, fault)], as_json)


for _fault in _FILE_FAULTS.items():
    _add_file_fault(*_fault)


@chaos.command()
def snapshot(data: Data, node: NodeName) -> None:
    """Keep a copy of a node's fragments, for `roll-back`."""
    from nacre.local import chaos
    from nacre.local.directory import Layout

    output.say(f"Copied {node}'s fragments to {chaos.snapshot(Layout(data), node)}.")


@chaos.command()
def roll_back(data: Data, node: NodeName) -> None:
    """Put a node's fragments back as `snapshot` found them."""
    from nacre.local import chaos
    from nacre.local.directory import Layout

    chaos.roll_back(Layout(data), node)
    output.say(f"Rolled {node} back.")


@chaos.command()
def rogue(
    behaviour: Annotated[
        Literal[
            "bad-sector",
            "deny",
            "from-map",
            "replay",
            "wrong-answers",
            "zeros",
            "false-proof",
            "hang",
            "drip",
        ],
        typer.Argument(),
    ],
    data: Data,
    node: NodeName,
) -> None:
    """Run in the place of a node that you have stopped, and misbehave, until Ctrl-C.

    bad-sector: each file that it holds now has a read error in one block. deny: it admits no
    fault. from-map: it answers with its recorded signatures. replay: it repeats its first answers.
    false-proof: its signatures are true, and its proofs are not.
    """
    from nacre.local import chaos, rogue
    from nacre.local.directory import Layout
    from nacre_core.runtime.process import files, logs, startup
    from nacre_node.server import Server

    directory = chaos.node_directory(Layout(data), node)
    try:
        nodes = json.loads(files.read_text(data / CLUSTER_FILE))["nodes"]
        [port] = [urlsplit(each["url"]).port or 0 for each in nodes if each["name"] == node]
    except (ValueError, KeyError, TypeError):
        raise SetupError(
            f"{data / CLUSTER_FILE} does not list {node}. Restart `nacre up`."
        ) from None
    try:
        listener = startup.listen("127.0.0.1", port)
    except SetupError:
        raise SetupError(
            f"{node}'s port is in use. Stop it, by its pid in {CLUSTER_FILE}."
        ) from None
    logs.configure(f"rogue {node}")
    liar = rogue.Rogue(directory, behaviour)
    startup.announce(listener, secure=False)
    Server(liar.answer, listener, None).run(liar.upkeep(), stop_s=0)


def _tell(changed: "list[FragmentOnDisk]", as_json: bool) -> None:
    document: dict[str, object] = {
        "changed": [{"node": file.node, "path": str(file.path)} for file in changed]
    }
    output.show(document, as_json, *(f"Changed {file.path} on {file.node}." for file in changed))
