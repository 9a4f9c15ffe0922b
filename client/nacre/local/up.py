"""Runs nodes, gateway and auditor on loopback, each as its own process."""

import contextlib
import hashlib
import itertools
import json
import os
import re
import socket
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import urlsplit

from nacre.local.directory import LOCAL_ZONE, Layout, Setup
from nacre.local.forking import apart
from nacre.local.processes import NODE_MODULES, TRUSTED_MODULES, Child, Children, preload
from nacre.sdk import discovery
from nacre_core.coding.profile import Profile
from nacre_core.crypto import key_file
from nacre_core.crypto.keys import MasterKey
from nacre_core.field import kernel
from nacre_core.runtime.http.tls import server_context
from nacre_core.runtime.process import files
from nacre_core.runtime.process.startup import listen, url_of
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.names import DEFAULT_PROFILE

DEFAULT_NODE_COUNT = 7
_HOST = "127.0.0.1"
_OF_GATEWAY = ("tls_cert", "tls_key", "s3_domain", "public_url")
_OWN_NAME = re.compile(r"node-[0-9]+")


@dataclass(frozen=True)
class Options:
    directory: Path
    port: int
    node_count: int | None = None
    profile: str | None = None
    manual: bool = False
    replace: Collection[str] = ()
    log: IO[bytes] | None = None
    discoverable: bool = True
    tls_cert: Path | None = None
    tls_key: Path | None = None
    s3_domain: str | None = None
    catalog: str | None = field(default=None, repr=False)
    host: str = _HOST  # the gateway's; the other services stay on loopback
    public_url: str | None = None


@dataclass(frozen=True)
class LocalCluster:
    layout: Layout
    url: str
    token: str
    profile: Profile
    children: dict[str, Child]
    node_names: list[str]
    staying_down: dict[str, str]  # why, by node
    made_key: bool


@contextlib.contextmanager
def running(options: Options) -> Iterator[LocalCluster]:
    """Yields once the cluster can serve. It is stopped when the block ends."""
    kernel.active()  # one refusal here, and not one from each child
    with apart(lambda: bool(server_context(options.tls_cert, options.tls_key))) as checked:
        checked()
    layout = Layout(options.directory.absolute(), options.catalog)
    profile = None if options.profile is None else Profile.parse(options.profile)
    if not os.path.exists(layout.master_key):  # noqa: PTH110  (it may be a locked directory)
        wanted = profile or Profile.parse(DEFAULT_PROFILE)
        wanted.require_nodes(options.node_count or DEFAULT_NODE_COUNT)
    cluster_file = layout.root / discovery.CLUSTER_FILE
    with contextlib.ExitStack() as stack:

        def listener(host: str = _HOST, port: int = 0) -> socket.socket:
            return stack.enter_context(listen(host, port))

        stack.callback(os.close, layout.lock())
        with layout.writable():
            cluster_file.unlink(missing_ok=True)
            front = listener(options.host, options.port)
            with apart(partial(_open, options, layout, profile)) as opened:
                preload(*NODE_MODULES, *TRUSTED_MODULES)
                last_ports, made_key = opened()
            sockets = {
                name: stack.enter_context(_node_listener(port)) for name, port in last_ports.items()
            }
            urls = {name: url_of(each) for name, each in sockets.items()}
            with apart(partial(_enrol, options, layout, profile, urls)) as enrolled:
                down, profile, token_salt = enrolled()
        children = stack.enter_context(contextlib.closing(Children(options.log)))
        # The nodes stop last, since a running write needs them to its end.
        stack.callback(children.stop, ["gateway", "auditor"])
        _start_nodes(layout, children, sockets, down, manual=options.manual)
        _start_trusted(layout, children, front, listener(), options)
        url = children.all["gateway"].url
        master = key_file.load(layout.master_key)  # only now, with every child started
        token = master.admin_token(token_salt)
        cluster = LocalCluster(layout, url, token, profile, children.all, [*urls], down, made_key)
        if options.discoverable:
            _register(layout.root, stack)
        stack.callback(cluster_file.unlink, missing_ok=True)
        with layout.writable():
            files.write_durably(cluster_file, _describe(cluster, master, token_salt, urls, options))
        yield cluster


def _open(options: Options, layout: Layout, profile: Profile | None) -> tuple[dict[str, int], bool]:
    """The nodes to run, each with its last port or 0; and whether the master key is new."""
    with contextlib.closing(Setup(layout, profile)) as setup:
        names, known = _node_names(options, layout, setup), setup.nodes
        ports = {it: (urlsplit(known[it].url).port or 0) if it in known else 0 for it in names}
        return ports, setup.made_key


def _enrol(
    options: Options, layout: Layout, profile: Profile | None, urls: dict[str, str]
) -> tuple[dict[str, str], Profile, bytes]:
    """Why any node stays down, the profile for new buckets, and the token's salt."""
    with contextlib.closing(Setup(layout, profile)) as setup:
        zones = {name: node.zone for name, node in setup.nodes.items()}
        addresses = {name: (url, zones.get(name, LOCAL_ZONE)) for name, url in urls.items()}
        files.write_durably(layout.own_nodes, "".join(f"{name}\n" for name in urls).encode())
        down = setup.enrol(addresses, options.replace, rebalance=not options.manual, local=True)
        return down, setup.profile, setup.record.token_salt


def _register(directory: Path, stack: contextlib.ExitStack) -> None:
    """Lets this user's client commands find the cluster with no settings at all."""
    with contextlib.suppress(OSError, RuntimeError):  # without a home, they need NACRE_URL
        link = discovery.registry() / hashlib.sha256(os.fsencode(directory)).hexdigest()[:16]
        link.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(directory)
        stack.callback(link.unlink, missing_ok=True)


def _node_names(options: Options, layout: Layout, setup: Setup) -> list[str]:
    """Those that it runs. Any others have been added by hand, and run elsewhere."""
    own = files.read_text(layout.own_nodes).split() if layout.own_nodes.exists() else []
    local = (name for name, node in setup.nodes.items() if node.zone == LOCAL_ZONE or name in own)
    names = list(filter(_OWN_NAME.fullmatch, local))
    if setup.nodes and not names:
        raise InvalidRequestError(
            "This directory was made by `nacre init`. Start its services one by one, with "
            "`nacre node`, `nacre auditor` and `nacre gateway`."
        )
    count = options.node_count or len(names) or DEFAULT_NODE_COUNT
    if count < len(names):
        raise InvalidRequestError(
            f"This cluster has {len(names)} nodes. Leave --nodes out, or give a number no smaller. "
            "To shrink it, use `nacre nodes drain`."
        )
    for name in (f"node-{number}" for number in itertools.count(1)):
        if len(names) == count:
            break
        if name not in setup.nodes:
            names.append(name)
    if unknown := [name for name in options.replace if name not in setup.nodes]:
        raise InvalidRequestError(f"There is no node {unknown[0]!r} to replace. Check its name.")
    return names


def _node_listener(last_port: int) -> socket.socket:
    """On its last port if that is free, since grants name the nodes' addresses."""
    with contextlib.suppress(SetupError):
        return listen(_HOST, last_port)
    return listen(_HOST, 0)


def _start_nodes(
    layout: Layout,
    children: Children,
    sockets: dict[str, socket.socket],
    down: dict[str, str],
    *,
    manual: bool,
) -> None:
    for name, listener in sockets.items():
        if name in down:
            listener.close()
        else:
            children.start(
                name,
                [
                    "node",
                    "--data",
                    layout.nodes / name,
                    "--name",
                    name,
                    "--no-tls",
                    *["--manual"] * manual,
                ],
                listener,
            )
    # The others must find the nodes up, to learn whether the catalog is behind them.
    for child in children.all.values():
        if not child.comes_up():
            down[child.name] = "It did not start; its own message says why."


def _start_trusted(
    layout: Layout, children: Children, front: socket.socket, back: socket.socket, options: Options
) -> None:
    shared: list[str | Path] = ["--master-key", layout.master_key]
    if not layout.other_catalog:
        shared += ["--catalog", layout.catalog]
    start = partial(children.start, catalog=layout.other_catalog)
    auditor = start(
        "auditor", ["auditor", *shared, "--no-tls", *["--manual"] * options.manual], back
    )
    given = {name: getattr(options, name) for name in _OF_GATEWAY}
    own = [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value]
    arguments = ["gateway", *shared, *own, "--auditor", auditor.url]
    gateway = start("gateway", arguments, front, secure=options.tls_cert is not None)
    for child in (auditor, gateway):
        if not child.comes_up():
            raise SetupError(f"The {child.name} did not start. Its own message says why.")


def _describe(
    cluster: LocalCluster,
    master: MasterKey,
    token_salt: bytes,
    urls: dict[str, str],
    options: Options,
) -> bytes:
    pids = {name: child.process.pid for name, child in cluster.children.items()}
    access_key, secret_key = master.admin_access_key(token_salt)
    document = {
        "version": 1,
        "url": cluster.url,
        "token": cluster.token,
        "access_key": access_key,
        "secret_key": secret_key,
        "public_key": master.signing_key().public.hex(),
        "certificate": options.tls_cert and str(options.tls_cert.absolute()),
        "gateway": {"pid": pids["gateway"]},
        "auditor": {"url": cluster.children["auditor"].url, "pid": pids["auditor"]},
        "nodes": [
            {
                "name": name,
                "url": url,
                "pid": pids.get(name),
                "dir": str(cluster.layout.nodes / name),
            }
            for name, url in urls.items()
        ],
    }
    return json.dumps(document, indent=2).encode() + b"\n"
