"""Commands for a cluster on this machine: up and demo."""

import contextlib
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output
from nacre.cli.settings import (
    Config,
    Manual,
    OtherCatalog,
    Port,
    PublicUrl,
    S3Domain,
    TlsCert,
    TlsKey,
    check_for_services,
    warn_of_typos,
)
from nacre.cli.targets import proof_of
from nacre.sdk.discovery import CLUSTER_FILE, default_directory
from nacre_core.wire.errors import InvalidRequestError, NacreError
from nacre_core.wire.names import CONSOLE_PATH, DEFAULT_PORT, is_loopback

if TYPE_CHECKING:
    from nacre.local.up import LocalCluster

_TOKEN_PERIOD_S = 5.0
_WATCH_PERIOD_S = 0.1


def up(
    context: typer.Context,
    data: Annotated[
        Path | None,
        typer.Option(envvar="NACRE_DATA", help="Its directory. Default: ~/.local/share/nacre."),
    ] = None,
    nodes: Annotated[
        int | None,
        typer.Option(envvar="NACRE_NODES", min=1, max=64, help="Default: as before, or 7."),
    ] = None,
    profile: Annotated[
        str | None,
        typer.Option(
            envvar="NACRE_PROFILE", help="For new buckets. Default: as before, or rs:4+2."
        ),
    ] = None,
    port: Port = DEFAULT_PORT,
    # No variable, since a NACRE_HOST that was set for the single services must not open this one.
    host: Annotated[
        str, typer.Option(help="The gateway's address. 0.0.0.0 serves other machines.")
    ] = "127.0.0.1",
    plain_http: Annotated[
        bool, typer.Option("--plain-http", help="Serve other machines without TLS.")
    ] = False,
    public_url: PublicUrl = None,
    manual: Manual = False,
    replace: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE", help="Take this node's directory as a new disk."),
    ] = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    s3_domain: S3Domain = None,
    catalog: OtherCatalog = None,
    config: Config = None,
) -> None:
    """Run a whole cluster on this machine, until Ctrl-C."""
    warn_of_typos(context)
    check_for_services(context)
    if not (tls_cert or plain_http or is_loopback(host)):
        raise InvalidRequestError(
            f"On {host}, tokens and files would cross the network unencrypted. Give --tls-cert "
            "and --tls-key, or --plain-http if you trust that network."
        )
    _interrupt_on_termination()
    try:
        from nacre.local.up import Options, running

        options = Options(
            data or default_directory(),
            port,
            nodes,
            profile,
            manual,
            replace or (),
            tls_cert=tls_cert,
            tls_key=tls_key,
            s3_domain=s3_domain,
            catalog=catalog,
            host=host,
            public_url=public_url,
        )
        with running(options) as cluster:
            _greet(cluster)
            if public_url:
                output.say(f"Links and keys name {public_url} as its address.")
            elif not is_loopback(host):
                output.say(f"It listens on {host}. Give --public-url, for links and keys to use.")
            try:
                _watch(cluster)
            finally:
                output.say("Stopping, once running requests have finished.")
    except KeyboardInterrupt:
        output.say("Nacre has stopped.")


def demo(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(help="A file of your own. It is only read.")
    ] = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep the cluster until Ctrl-C, to try its console.")
    ] = False,
) -> None:
    """Store a file on a throw-away cluster, damage it, and watch it be found and mended."""
    from nacre.cli.demo import tell

    check_for_services(context)
    _interrupt_on_termination()
    tell(file, stay=stay)


def _interrupt_on_termination() -> None:
    """Only the first signal interrupts, so that a second cannot cut the clean-up short."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)

    def interrupt(_number: int, _frame: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)


def _greet(cluster: "LocalCluster") -> None:
    for name, why in cluster.staying_down.items():
        output.complain(f"{name} stays down. {why}")
    running = len(cluster.node_names) - len(cluster.staying_down)
    nodes = output.counted(len(cluster.node_names), "node")
    nodes = f"{running} of {nodes}" if cluster.staying_down else nodes
    output.say(
        f"Nacre is serving at {cluster.url}, with {nodes} and profile {cluster.profile}.",
        f"Its console is at {cluster.url}{CONSOLE_PATH}",
        f"Its address, token and S3 keys are in {cluster.layout.root / CLUSTER_FILE}.",
    )
    key = cluster.layout.master_key
    if key.stat().st_mode & 0o077:
        output.complain(f"{key} is open to other users. Run `chmod 600` on it.")
    if cluster.made_key:
        output.say(f"Back up {key} now: without it, no stored byte can be read.")
    output.say("In another terminal, try `nacre mb scans` and `nacre put FILE scans`.")


def _watch(cluster: "LocalCluster") -> None:
    alive = dict(cluster.children)
    token_due_at = time.monotonic() + _TOKEN_PERIOD_S
    while True:
        time.sleep(_WATCH_PERIOD_S)
        for name, child in list(alive.items()):
            if (code := child.process.exitcode) is not None:
                del alive[name]
                how = f"signal {-code}" if code < 0 else f"status {code}"
                output.complain(f"{name} ended with {how}, and stays down until the next start.")
        if "gateway" in alive and time.monotonic() > token_due_at:
            _follow_token(cluster)
            token_due_at = time.monotonic() + _TOKEN_PERIOD_S


def _follow_token(cluster: "LocalCluster") -> None:
    """It may be rotated from elsewhere, or change as an old catalog catches up."""
    from nacre.local import token_files
    from nacre.sdk.client import Client

    with contextlib.suppress(NacreError, OSError):
        with Client(cluster.url, proof_of(cluster.layout.master_key), timeout_s=1) as client:
            secrets = client.admin_secrets()
        for path in token_files.in_directory(cluster.layout.root):
            token_files.update(path, secrets)
