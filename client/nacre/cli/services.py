"""Commands that run one service each, and `init`, which prepares a cluster for them."""

import contextlib
import math
import os
import re
import socket
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.names import DEFAULT_PASS_PERIOD_S, DEFAULT_PORT, DEFAULT_PROFILE

if TYPE_CHECKING:
    import ssl

    from starlette.types import ASGIApp

_AUDITOR_PORT = DEFAULT_PORT + 1
_NODE_PORT = DEFAULT_PORT + 10
_NODE = re.compile(r"([a-z0-9][a-z0-9.-]{0,62})=(https?://[\w.:\[\]-]+)/?(?:,([\w.-]{1,63}))?")

Host = Annotated[str, typer.Option(envvar="NACRE_HOST", help="The address to listen on.")]
Port = Annotated[
    int, typer.Option(envvar="NACRE_PORT", min=0, max=65535, help="0 picks a free one.")
]
Descriptor = Annotated[int | None, typer.Option(hidden=True)]
CatalogPlace = Annotated[str, typer.Option(envvar="NACRE_CATALOG", help="The catalog's file.")]
KeyPath = Annotated[Path, typer.Option(envvar="NACRE_MASTER_KEY_FILE", help="The key's file.")]
Memory = Annotated[
    int, typer.Option(envvar="NACRE_MEMORY_MIB", min=64, help="For data in transit.")
]
Lease = Annotated[
    float,
    typer.Option(
        envvar="NACRE_LEASE_S", min=1, help="How long a dead process holds up collection."
    ),
]
Deadline = Annotated[
    float,
    typer.Option(
        envvar="NACRE_NODE_DEADLINE_S", min=1, help="For a node's reply; more if it is large."
    ),
]
Manual = Annotated[
    bool,
    typer.Option(
        "--manual",
        envvar="NACRE_MANUAL",
        help="Audit, scrub, repair, patch and collect only on request.",
    ),
]
TlsCert = Annotated[
    Path | None, typer.Option(envvar="NACRE_TLS_CERT", help="Serve HTTPS with this chain, in PEM.")
]
TlsKey = Annotated[Path | None, typer.Option(envvar="NACRE_TLS_KEY", help="Its private key.")]


def _domain(value: str | None) -> str | None:
    if value and not re.fullmatch(r"([a-z0-9-]+\.)*[a-z][a-z0-9-]*", value.lower()):
        raise typer.BadParameter("give a host's name alone, such as s3.example.org")
    return value and value.lower()


S3Domain = Annotated[
    str | None,
    typer.Option(envvar="NACRE_S3_DOMAIN", callback=_domain, help="Serve S3 at BUCKET.DOMAIN too."),
]


def _seconds(variable: str, meaning: str) -> object:
    return typer.Option(envvar=variable, min=0.1, max=1e9, callback=_finite, help=meaning)


def _finite(value: float) -> float:
    if math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


_MEMORY_MIB, _LEASE_S, _DEADLINE_S = 320, 60.0, 10.0


def init(
    data: Annotated[Path, typer.Option(envvar="NACRE_DATA", help="Where to put the files.")],
    nodes: Annotated[
        list[str], typer.Option("--node", metavar="NAME=URL[,ZONE]", help="Once for each node.")
    ],
    profile: Annotated[str, typer.Option(help="For new buckets.")] = DEFAULT_PROFILE,
) -> None:
    """Make a master key, a catalog, a token and each node's directory, and start nothing."""
    from nacre.local.directory import Layout, Setup
    from nacre_core.coding.profile import Profile
    from nacre_core.runtime.files import write_durably

    addresses: dict[str, tuple[str, str]] = {}
    for text in nodes:
        match = _NODE.fullmatch(text)
        if not match:
            raise InvalidRequestError(
                f"{text!r} is not a node. Write it as node-1=http://HOST:PORT."
            )
        if match[1] in addresses or match[2] in dict(addresses.values()):
            raise InvalidRequestError(f"{text!r} repeats a name or an address. Give each its own.")
        addresses[match[1]] = match[2], match[3] or match[1]
    chosen, layout = Profile.parse(profile), Layout(data)
    chosen.require_nodes(len(addresses))
    layout.lock()
    with layout.writable(), contextlib.closing(Setup(layout, chosen)) as setup:
        if setup.nodes:
            raise SetupError(f"{data} holds a cluster already. Choose an empty directory.")
        for problem in setup.enrol(addresses).values():
            raise SetupError(problem)
        write_durably(data / "token", setup.token.encode() + b"\n")
    trusted = f"--catalog {layout.catalog} --master-key {layout.master_key}"
    output.say(
        f"Back up {layout.master_key} now: without it, no stored byte can be read.",
        f"Give each node its own directory from {layout.nodes}, and nothing else. Then run:",
        "  nacre node --data DIRECTORY --host HOST --port PORT",
        f"  nacre auditor {trusted}",
        f"  nacre gateway {trusted}",
        f"Clients need NACRE_URL, and NACRE_TOKEN from {data / 'token'}.",
    )


def node(
    data: Annotated[Path, typer.Option(envvar="NACRE_DATA", help="The node's own directory.")],
    host: Host = "127.0.0.1",
    port: Port = _NODE_PORT,
    manual: Manual = False,
    scrub_period_s: Annotated[
        float, _seconds("NACRE_SCRUB_PERIOD_S", "To read back every block.")
    ] = DEFAULT_PASS_PERIOD_S,
    listen_fd: Descriptor = None,
    lifeline_fd: Descriptor = None,
) -> None:
    """Run a storage node."""
    from nacre_node.identity import Identity
    from nacre_node.service import service

    identity = Identity.load(data)
    running = service(data, identity, None if manual else scrub_period_s)
    _serve(identity.name, running, (host, port), listen_fd, lifeline_fd)


def gateway(
    catalog: CatalogPlace,
    master_key: KeyPath,
    auditor: Annotated[
        str, typer.Option(envvar="NACRE_AUDITOR_URL", help="The auditor's address.")
    ] = f"http://127.0.0.1:{_AUDITOR_PORT}",
    host: Host = "127.0.0.1",
    port: Port = DEFAULT_PORT,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    s3_domain: S3Domain = None,
    memory_mib: Memory = _MEMORY_MIB,
    lease_s: Lease = _LEASE_S,
    node_deadline_s: Deadline = _DEADLINE_S,
    listen_fd: Descriptor = None,
    lifeline_fd: Descriptor = None,
) -> None:
    """Run a gateway."""
    from nacre_auditor.store.cluster import Settings
    from nacre_core.runtime.tls import server_context
    from nacre_gateway.service import service

    settings = Settings(catalog, master_key, memory_mib, lease_s, node_deadline_s)
    running, tls = service(settings, auditor, s3_domain), server_context(tls_cert, tls_key)
    _serve("gateway", running, (host, port), listen_fd, lifeline_fd, tls)


def auditor(
    catalog: CatalogPlace,
    master_key: KeyPath,
    manual: Manual = False,
    pass_period_s: Annotated[
        float, _seconds("NACRE_PASS_PERIOD_S", "To audit every byte.")
    ] = DEFAULT_PASS_PERIOD_S,
    sample_period_s: Annotated[float, _seconds("NACRE_SAMPLE_PERIOD_S", "Between samples.")] = 60.0,
    grace_s: Annotated[
        float, _seconds("NACRE_GRACE_S", "Until an absent node's data is rebuilt on others.")
    ] = 900.0,
    report_retention_days: Annotated[
        float,
        typer.Option(
            envvar="NACRE_REPORT_RETENTION_DAYS", min=0, callback=_finite, help="0 is for ever."
        ),
    ] = 3660.0,
    upload_expiry_s: Annotated[
        float, _seconds("NACRE_UPLOAD_EXPIRY_S", "Until an idle multipart upload is aborted.")
    ] = 7 * 24 * 3600.0,
    host: Host = "127.0.0.1",
    port: Port = _AUDITOR_PORT,
    memory_mib: Memory = _MEMORY_MIB,
    lease_s: Lease = _LEASE_S,
    node_deadline_s: Deadline = _DEADLINE_S,
    listen_fd: Descriptor = None,
    lifeline_fd: Descriptor = None,
) -> None:
    """Run the auditor. If NACRE_WEBHOOK_URL is set, alerts are posted there."""
    from nacre_auditor.audit.office import Policy
    from nacre_auditor.service import service
    from nacre_auditor.store.cluster import Settings

    settings = Settings(catalog, master_key, memory_mib, lease_s, node_deadline_s)
    webhook_url = os.environ.get("NACRE_WEBHOOK_URL", "").strip() or None  # no flag: it is a secret
    if webhook_url and not re.fullmatch(r"https?://[^\s/]\S*", webhook_url):
        raise SetupError("NACRE_WEBHOOK_URL must be an http:// or https:// address. Check it.")
    periods = pass_period_s, sample_period_s, grace_s, report_retention_days, upload_expiry_s
    _serve(
        "auditor",
        service(settings, Policy(manual, *periods, webhook_url)),
        (host, port),
        listen_fd,
        lifeline_fd,
    )


def _serve(
    name: str,
    service: AbstractAsyncContextManager["ASGIApp"],
    address: tuple[str, int],
    listen_fd: int | None,
    lifeline_fd: int | None,
    tls: "ssl.SSLContext | None" = None,
) -> None:
    from nacre_core.runtime import serving

    if lifeline_fd is not None:
        serving.die_with_parent(lifeline_fd)
    listener = serving.listen(*address) if listen_fd is None else socket.socket(fileno=listen_fd)
    serving.serve(name, service, listener, announce=listen_fd is None, tls=tls)
