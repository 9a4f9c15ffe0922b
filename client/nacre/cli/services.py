"""Commands that run one service each."""

import os
import re
import socket
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import settings
from nacre.cli.documents import read_grant
from nacre.cli.grants import Direct, GatewayUrl, route_for
from nacre.cli.output import EXIT_FAILURE
from nacre.cli.reports import print_report
from nacre.cli.settings import amount
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.names import (
    DEFAULT_PASS_PERIOD_S,
    DEFAULT_PORT,
    DEFAULT_STOP_S,
    is_service_url,
)

if TYPE_CHECKING:
    from ssl import SSLContext

    from starlette.types import ASGIApp

_AUDITOR_PORT = DEFAULT_PORT + 1
_WITNESS_PORT = DEFAULT_PORT + 2
_NODE_PORT = DEFAULT_PORT + 10
_MEMORY_MIB, _WORKER_MIB, _LEASE_S, _DEADLINE_S = 320, 160, 60.0, 10.0


def node(
    context: typer.Context,
    data: Annotated[Path, typer.Option(envvar="NACRE_DATA", help="The node's own directory.")],
    name: Annotated[
        str | None,
        typer.Option(envvar="NACRE_NODE_NAME", help="Refuse any other node's directory."),
    ] = None,
    tls: Annotated[
        bool | None,
        typer.Option(envvar="NACRE_TLS", help="Default: as its URL was when it was added."),
    ] = None,
    manual: settings.Manual = False,
    scrub_period_s: Annotated[
        float, amount("NACRE_SCRUB_PERIOD_S", "To read back every block.")
    ] = DEFAULT_PASS_PERIOD_S,
    host: settings.Host = "127.0.0.1",
    port: settings.Port = _NODE_PORT,
    stop_s: settings.Stop = DEFAULT_STOP_S,
    log_level: settings.LogLevel = "info",
    log_format: settings.LogFormat = "text",
    config: settings.Config = None,
    listen_fd: settings.Descriptor = None,
    lifeline_fd: settings.Descriptor = None,
) -> None:
    """Run a storage node."""
    from nacre_core.runtime.http.tls import own_context
    from nacre_core.runtime.process import startup
    from nacre_node import identity
    from nacre_node.server import Server
    from nacre_node.service import Node

    own = identity.load(data, name)
    secure = own_context(own.certificate) if (own.tls if tls is None else tls) else None
    listener = _listen(context, own.name)
    served = Node(data, own, None if manual else scrub_period_s)
    if listen_fd is None:
        startup.announce(listener, secure=secure is not None)
    Server(served.answer, listener, secure).run(served.upkeep(), stop_s)


def gateway(
    context: typer.Context,
    catalog: settings.CatalogPlace,
    master_key: settings.KeyPath,
    auditor_url: Annotated[
        str,
        typer.Option("--auditor", envvar="NACRE_AUDITOR_URL", help="Several, with commas between."),
    ] = f"http://127.0.0.1:{_AUDITOR_PORT}",
    tls_cert: settings.TlsCert = None,
    tls_key: settings.TlsKey = None,
    s3_domain: settings.S3Domain = None,
    s3_v2: Annotated[
        bool, typer.Option(envvar="NACRE_S3_V2", help="Take S3 URLs with Signature Version 2.")
    ] = True,
    public_url: settings.PublicUrl = None,
    trusted_proxies: settings.TrustedProxies = "",
    workers: Annotated[
        int | None,
        typer.Option(
            envvar="NACRE_WORKERS",
            min=1,
            max=64,
            help="Processes. The default depends on the cores and --memory-mib, and is usually 2.",
        ),
    ] = None,
    memory_mib: settings.Memory = _MEMORY_MIB,
    lease_s: settings.Lease = _LEASE_S,
    node_deadline_s: settings.Deadline = _DEADLINE_S,
    host: settings.Host = "127.0.0.1",
    port: settings.Port = DEFAULT_PORT,
    stop_s: settings.Stop = DEFAULT_STOP_S,
    log_level: settings.LogLevel = "info",
    log_format: settings.LogFormat = "text",
    config: settings.Config = None,
    listen_fd: settings.Descriptor = None,
    lifeline_fd: settings.Descriptor = None,
) -> None:
    """Run a gateway."""
    from nacre_core.runtime.http.tls import server_context
    from nacre_gateway.service import service
    from nacre_store.cluster.context import Settings

    urls = [url.strip().removesuffix("/") for url in auditor_url.split(",")]
    if not all(map(is_service_url, urls)):
        raise InvalidRequestError("Give --auditor as http://HOST:PORT, or several with commas.")
    workers = workers or _default_workers(catalog, memory_mib)
    own_mib = memory_mib // workers
    if own_mib < settings.MEMORY_MIB_MIN:
        raise InvalidRequestError(
            f"{workers} workers need {workers * settings.MEMORY_MIB_MIN} MiB or more. "
            "Raise NACRE_MEMORY_MIB, or lower NACRE_WORKERS."
        )
    shared = Settings(catalog, master_key, own_mib, lease_s, node_deadline_s, workers, public_url)
    proxies = settings.networks_in(trusted_proxies)
    _serve(
        context,
        "gateway",
        lambda _: service(shared, urls, s3_domain, s3_v2=s3_v2, trusted_proxies=proxies),
        server_context(tls_cert, tls_key),
        workers,
    )


def _default_workers(catalog: str, memory_mib: int) -> int:
    """Few with PostgreSQL, since each has its own connections to that."""
    from nacre_core.runtime.process.tasks import CORES

    return min(CORES, max(memory_mib // _WORKER_MIB, 1), 2 if "://" in catalog else 8)


def auditor(
    context: typer.Context,
    catalog: settings.CatalogPlace,
    master_key: settings.KeyPath,
    tls: Annotated[
        bool, typer.Option(envvar="NACRE_TLS", help="With the cluster's own certificate.")
    ] = False,
    manual: settings.Manual = False,
    pass_period_s: Annotated[
        float, amount("NACRE_PASS_PERIOD_S", "To audit every byte.")
    ] = DEFAULT_PASS_PERIOD_S,
    sample_period_s: Annotated[float, amount("NACRE_SAMPLE_PERIOD_S", "Between samples.")] = 60.0,
    grace_s: Annotated[
        float, amount("NACRE_GRACE_S", "Until an absent node's data is rebuilt on others.")
    ] = 900.0,
    report_retention_days: Annotated[
        float, amount("NACRE_REPORT_RETENTION_DAYS", "0 is for ever.", 0)
    ] = 3660.0,
    upload_expiry_s: Annotated[
        float, amount("NACRE_UPLOAD_EXPIRY_S", "Until an idle multipart upload is aborted.")
    ] = 7 * 24 * 3600.0,
    snapshot_period_s: Annotated[
        float, amount("NACRE_SNAPSHOT_PERIOD_S", "The least time between snapshots.")
    ] = 600.0,
    merge_period_s: Annotated[
        float, amount("NACRE_MERGE_PERIOD_S", "Between rounds of merging small segments.")
    ] = 60.0,
    move_mib_per_s: Annotated[
        float, amount("NACRE_MOVE_MIB_PER_S", "The pace of moving, recoding and merging.")
    ] = 50.0,
    memory_mib: settings.Memory = _MEMORY_MIB,
    lease_s: settings.Lease = _LEASE_S,
    node_deadline_s: settings.Deadline = _DEADLINE_S,
    host: settings.Host = "127.0.0.1",
    port: settings.Port = _AUDITOR_PORT,
    stop_s: settings.Stop = DEFAULT_STOP_S,
    log_level: settings.LogLevel = "info",
    log_format: settings.LogFormat = "text",
    config: settings.Config = None,
    listen_fd: settings.Descriptor = None,
    lifeline_fd: settings.Descriptor = None,
) -> None:
    """Run an auditor. If NACRE_WEBHOOK_URL is set, alerts are posted there."""
    from nacre_auditor.policy import Policy
    from nacre_auditor.service import service
    from nacre_core.crypto import authority, key_file
    from nacre_core.runtime.http.tls import own_context
    from nacre_store.cluster.context import Settings

    shared = Settings(catalog, master_key, memory_mib, lease_s, node_deadline_s)
    periods = pass_period_s, sample_period_s, grace_s, report_retention_days, upload_expiry_s
    policy = Policy(
        manual, *periods, snapshot_period_s, merge_period_s, move_mib_per_s, _webhook_url()
    )
    secure = (
        own_context(authority.issue(key_file.load(master_key), authority.AUDITOR_NAME))
        if tls
        else None
    )
    _serve(context, "auditor", lambda place: service(shared, policy, place), secure)


def witness(
    context: typer.Context,
    grant: Annotated[Path, typer.Option(metavar="FILE", help="From the bucket's owner.")],
    public: Annotated[
        str,
        typer.Option("--key", metavar="PUBLIC", help="The cluster's public key, in hex or a file."),
    ],
    data: Annotated[Path, typer.Option(help="The witness's own directory. It is made if absent.")],
    once: Annotated[
        bool, typer.Option("--once", help="Run one round, and exit with 0 only if it is intact.")
    ] = False,
    period_s: Annotated[float, amount(None, "Between rounds.")] = 24 * 3600.0,
    intake_mib_per_s: Annotated[float, amount(None, "The pace of fetching new data.")] = 50.0,
    alert_share: Annotated[
        float,
        typer.Option(
            min=0,
            max=1,
            callback=settings.finite,
            help="Raise an alert if more than this share of the bucket goes in one round.",
        ),
    ] = 0.1,
    url: GatewayUrl = None,
    direct: Direct = False,
    as_json: Annotated[bool, typer.Option("--json", help="With --once: print JSON.")] = False,
    host: settings.Host = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="0 picks a free one.")
    ] = _WITNESS_PORT,
    tls_cert: settings.TlsCert = None,
    tls_key: settings.TlsKey = None,
    log_level: settings.LogLevel = "info",
    log_format: settings.LogFormat = "text",
) -> None:
    """Watch someone else's bucket under a grant, and sign reports of your own.

    It serves a status page, its reports and metrics. If NACRE_WEBHOOK_URL is set, alerts are posted
    there.
    """
    import asyncio

    from nacre_auditor.witness import service
    from nacre_auditor.witness.plan import Plan
    from nacre_core.runtime.http import server
    from nacre_core.runtime.http.tls import server_context
    from nacre_core.runtime.process import logs, startup

    route = route_for(held := read_grant(grant, public), url, direct=direct)
    plan = Plan(held, route, period_s, intake_mib_per_s * 2**20, alert_share, _webhook_url())
    logs.configure("witness", "warning" if once and log_level == "info" else log_level, log_format)
    if not once:
        tls, listener = server_context(tls_cert, tls_key), startup.listen(host, port)
        server.serve(service.service(plan, data), listener, announce=True, tls=tls)
        return
    print_report(report := asyncio.run(service.once(plan, data)), "json" if as_json else "text")
    if report.verdict != "intact":
        raise typer.Exit(EXIT_FAILURE)


def _webhook_url() -> str | None:
    url = os.environ.get(settings.WEBHOOK_VARIABLE, "").strip() or None  # no flag: a secret
    if url and not re.fullmatch(r"https?://[^\s/]\S*", url):
        raise SetupError("NACRE_WEBHOOK_URL must be an http:// or https:// address. Check it.")
    return url


def _serve(
    context: typer.Context,
    name: str,
    service_at: Callable[[str], AbstractAsyncContextManager["ASGIApp"]],
    tls: "SSLContext | None",
    worker_count: int = 1,
) -> None:
    from nacre_core.runtime.http import server, workers
    from nacre_core.runtime.process import logs, startup

    given, listener, place = context.params, None, ""
    crew = workers.fork(worker_count, given["listen_fd"]) if worker_count > 1 else None
    if isinstance(crew, workers.Follower):
        logs.configure(name, given["log_level"], given["log_format"])
    else:
        listener = _listen(context, name)
        place = f"{socket.gethostname()} {startup.url_of(listener)}"
    is_own, stop_s = given["listen_fd"] is None, given["stop_s"]
    server.serve(service_at(place), listener, announce=is_own, tls=tls, stop_s=stop_s, crew=crew)


def _listen(context: typer.Context, name: str) -> socket.socket:
    """Takes the options that all three have, from `host` on."""
    from nacre_core.runtime.process import logs, startup

    given = context.params
    logs.configure(name, given["log_level"], given["log_format"])
    if given["listen_fd"] is None:
        settings.warn_of_typos(context)
        return startup.listen(given["host"], given["port"])
    startup.die_with_parent(given["lifeline_fd"])
    return socket.socket(fileno=given["listen_fd"])
