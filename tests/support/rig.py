"""A cluster as an operator runs it: made by `nacre init`, with each service started on its own."""

import contextlib
import os
import signal
import subprocess
from urllib.parse import urlsplit

import httpx

from nacre import Client
from nacre.local.directory import Layout
from support.cluster import fetch, free_port, listens, run_nacre, wait_until
from support.launcher import NACRE, spawn


class Rig:
    def __init__(
        self, directory, nodes=3, profile="rs:2+1", catalog=None, scheme="http", **settings
    ):
        self.layout = Layout(directory, catalog)
        self.log_path = directory.with_name("rig.log")
        self.scheme = scheme
        self.nodes = [f"node-{number}" for number in range(1, nodes + 1)]
        self.gateways, self.auditors = ["gateway-1", "gateway-2"], ["auditor-1", "auditor-2"]
        self.launcher = NACRE
        self.ports = {}
        self.processes = {}
        self._profile = profile
        self._clients = {}
        given = {"manual": "true", "node_deadline_s": 3, "catalog": self.layout.location} | settings
        given |= {"master_key_file": self.layout.master_key}
        self.env = {f"NACRE_{name.upper()}": str(value) for name, value in given.items()}

    def __enter__(self):
        nodes = [f"--node={name}={self.address(name)}" for name in self.nodes]
        done = run_nacre(
            "init", "--data", self.layout.root, "--profile", self._profile, *nodes, env=self.env
        )
        assert done.returncode == 0, done.err
        self.token = (self.layout.root / "token").read_text().strip()
        return self

    def __exit__(self, *_error):
        for client in self._clients.values():
            client.close()
        self.kill(*self.processes)

    def url(self, name):
        if name not in self.ports:
            self.ports[name] = free_port()
        return f"{'http' if name.startswith('gateway') else self.scheme}://127.0.0.1:{self.ports[name]}"

    def address(self, name):
        """Where the others look for it."""
        return self.url(name)

    def environment(self, name):
        auditors = ",".join(map(self.address, self.auditors))
        return self.env | {"NACRE_AUDITOR_URL": auditors, "NACRE_TLS": str(self.scheme == "https")}

    def spawn(self, name):
        kind = name.partition("-")[0]
        own = ["--name", name, "--data", self.layout.nodes / name] * (kind == "node")
        command = [*self.launcher, kind, *own, "--port", str(urlsplit(self.url(name)).port)]
        env = os.environ | self.environment(name)
        self.processes[name] = spawn(command, self.log_path, env)

    def start(self, *names):
        """Nodes first. Without names, all of them, an auditor and a gateway."""
        names = names or [*self.nodes, "auditor-1", "gateway-1"]
        for is_node in (True, False):
            wave = [name for name in names if name.startswith("node") == is_node]
            for name in wave:
                self.spawn(name)
            for name in wave:
                wait_until(lambda name=name: self._serves(name), f"{name} serves")
        return self

    def kill(self, *names, how=signal.SIGKILL):
        for name in names:
            self.processes[name].send_signal(how)
        return [self.processes[name].wait(60) for name in names]

    def client_of(self, gateway, **options):
        if gateway not in self._clients:
            self._clients[gateway] = Client(self.url(gateway), self.token, **options)
        return self._clients[gateway]

    @property
    def client(self):
        return self.client_of("gateway-1")

    def run(self, *arguments):
        return run_nacre(
            *arguments,
            env=self.env | {"NACRE_URL": self.url("gateway-1"), "NACRE_TOKEN": self.token},
        )

    def ok(self, *arguments):
        done = self.run(*arguments)
        assert done.returncode == 0, done.err
        return done.out

    def is_on_duty(self, auditor):
        headers = {"Authorization": f"Bearer {self.token}"}
        return fetch(self.url(auditor) + "/v1/gc", "POST", headers=headers).is_success

    def files(self, node="*"):
        return sorted(self.layout.nodes.glob(f"{node}/fragments/*/*"))

    def _serves(self, name):
        assert self.processes[name].poll() is None, self.log_path.read_text()
        with contextlib.suppress(httpx.TransportError):
            return listens(self.url(name)) and fetch(f"{self.url(name)}/-/health")
        return False


@contextlib.contextmanager
def small_disk(directory, mib, inodes=100_000):
    """Needs root."""
    directory.mkdir(parents=True, exist_ok=True)
    options = f"size={mib}m,nr_inodes={inodes},mode=700"
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", options, "none", directory],
        check=True,
        capture_output=True,
    )
    try:
        yield directory
    finally:
        subprocess.run(["umount", "--lazy", directory], check=True)


def can_mount(scratch):
    with (
        contextlib.suppress(OSError, subprocess.CalledProcessError),
        small_disk(scratch / "probe", 1),
    ):
        return True
    return False


def fill(directory):
    """Takes every free byte of its disk, and returns the file that holds them."""
    with contextlib.suppress(OSError), (directory / "filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(1 << 20))
    return directory / "filler"
