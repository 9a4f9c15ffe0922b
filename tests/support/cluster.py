"""A real `nacre up`, whose processes a test can kill, pause and replace."""

import contextlib
import itertools
import json
import os
import secrets
import shutil
import signal
import socket
import sqlite3
import time
from collections import Counter
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from nacre import Client
from nacre.local import chaos
from nacre.local.directory import Layout
from nacre_core.crypto import key_file
from support import launcher
from support.launcher import NACRE, ROGUE


def wait_until(condition, what, timeout_s=60):
    began = time.monotonic()
    while not (result := condition()):
        waited_s = time.monotonic() - began
        assert waited_s < timeout_s, f"gave up waiting until {what}"
        time.sleep(min(0.01 + waited_s / 10, 0.25))  # asking takes time from the other tests
    return result


def run_nacre(*arguments, env=None, stdin=b"", cwd=None):
    command = [*NACRE, *map(str, arguments)]
    done = launcher.run(command, os.environ | (env or {}), stdin, cwd, timeout_s=150)
    done.out, done.err = done.stdout.decode(errors="replace"), done.stderr.decode()
    return done


_PORTS_PER_WORKER = 1500
_port_turns = itertools.count(secrets.randbelow(_PORTS_PER_WORKER))


def free_port():
    """Below the range that the system hands out, so that no `--port 0` takes it meanwhile.

    Each worker of the test run goes round a range of its own, so that no other test does either.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw7").removeprefix("gw")) % 8
    while True:
        port = 20_000 + worker * _PORTS_PER_WORKER + next(_port_turns) % _PORTS_PER_WORKER
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def state_of(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except (FileNotFoundError, ProcessLookupError):
        return ""


def is_running(pid):
    return state_of(pid) not in ("", "Z")


def peak_mib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) // 1024


def has_in_memory(pid, *texts):
    try:
        memory = Path(f"/proc/{pid}/mem").open("rb", buffering=0)  # noqa: SIM115
    except PermissionError:
        pytest.skip("needs permission to read another process's memory")
    with memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, rights, *_ = line.split()
            start, end = (int(edge, 16) for edge in span.split("-"))
            if rights.startswith("rw"):
                memory.seek(start)
                if any(map(memory.read(end - start).__contains__, texts)):
                    return True
    return False


def listens(url):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", urlsplit(url).port)) == 0


def fetch(url, method="GET", **options):
    """For our own services on loopback. Loading certificates would take a tenth of a second."""
    return httpx.request(method, url, verify=False, trust_env=False, timeout=60, **options)


def query(cluster, statement, *values):
    with contextlib.closing(sqlite3.connect(cluster.layout.catalog, timeout=30)) as db, db:
        return db.execute(statement, values).fetchall()


def await_health(url):
    wait_until(lambda: listens(url), f"{url} listens")
    assert fetch(f"{url}/-/health").is_success


class Cluster:
    def __init__(self, directory, *flags, manual=True, env=None, wrapper=(), hurry=False):
        self.directory = directory
        self.layout = Layout(directory)
        self.log_path = directory.with_name(directory.name + ".log")
        self._flags = flags
        self.env = os.environ | (env or {})
        self._wrapper = wrapper
        self._program = [*ROGUE, "hurry"] if hurry else NACRE
        self.manual = manual
        self._started = []
        self._disturbed = set()
        self._closing = contextlib.ExitStack()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_error):
        self.stop()

    def start(self, *flags):
        path = self.directory / "cluster.json"
        stale = path.read_bytes() if path.exists() else None

        def fresh():
            assert self.up.poll() is None, self.log_path.read_text()
            with contextlib.suppress(FileNotFoundError):
                return (content := path.read_bytes()) != stale and content

        arguments = ["up", "--data", self.directory, "--port", "0", *self._flags, *flags]
        arguments += ["--manual"] * self.manual
        self.up = self._spawn([*self._wrapper, *self._program, *arguments])
        self.info = json.loads(wait_until(fresh, "the cluster is up", 120))
        self.url, self.token = self.info["url"], self.info["token"]
        services = {node["name"]: node for node in self.info["nodes"]}
        self.nodes = list(services)
        services |= {"auditor": self.info["auditor"], "gateway": self.info["gateway"]}
        self.pids = {name: service["pid"] for name, service in services.items()}
        self.urls = {name: service.get("url", self.url) for name, service in services.items()}
        self.client = self._closing.enter_context(Client(self.url, self.token))
        self.http = self._closing.enter_context(self.http_client(self.url))
        return self

    def http_client(self, url):
        headers = {"Authorization": f"Bearer {self.token}"}
        return httpx.Client(
            base_url=url, headers=headers, timeout=120, verify=False, trust_env=False
        )

    def stop(self, how=signal.SIGKILL):
        """Signals every process that this object started, and their children."""
        self._closing.close()
        for process in self._started:
            with contextlib.suppress(ProcessLookupError):
                if process.poll() is None:
                    os.killpg(process.pid, how)
        for process in self._started:
            process.wait(60)
        self._started, self._disturbed = [], set()

    def restart(self, *flags):
        self.stop()
        return self.start(*flags)

    def is_worn(self):
        """Each full audit replays the whole journal. At some point a new start costs less."""
        [(audits, entries)] = query(
            self, "SELECT count(*), (SELECT max(number) FROM outbox) FROM reports"
        )
        return audits * entries > 10_000

    def begin_anew(self):
        self.stop()
        shutil.rmtree(self.directory)
        self.start()

    def run(self, *arguments, **options):
        env = {"NACRE_URL": self.url, "NACRE_TOKEN": self.token}
        return run_nacre(*arguments, env=env, **options)

    def kill(self, *names):
        for name in names:
            self._disturbed.add(name)
            if listens(self.urls[name]):  # else its id may be another process's by now
                with contextlib.suppress(ProcessLookupError):
                    os.kill(self.pids[name], signal.SIGKILL)
        for name in names:
            wait_until(lambda name=name: not listens(self.urls[name]), f"{name} is dead")

    def pause(self, *names):
        self._disturbed.update(names)
        for name in names:
            os.kill(self.pids[name], signal.SIGSTOP)

    def resume(self, *names):
        for name in names:
            os.kill(self.pids[name], signal.SIGCONT)

    def revive(self, *names, rogue=None):
        """Runs these services anew at their old addresses; with `rogue`, misbehaving so."""
        self.kill(*names)
        for name in names:
            program = [*ROGUE, rogue] if rogue else self._program
            port = str(urlsplit(self.urls[name]).port)
            self.pids[name] = self._spawn([*program, *self._command(name), "--port", port]).pid
        for name in names:
            await_health(self.urls[name])
        if not rogue:
            self._disturbed -= set(names)

    def go_rogue(self, behaviour, *names):
        self.kill(*names)
        self._log_mark = self.log_path.stat().st_size
        for name in names:
            command = ["chaos", "rogue", behaviour, "--data", self.directory, "--node", name]
            self.pids[name] = self._spawn([*NACRE, *command]).pid
        for name in names:
            await_health(self.urls[name])

    def log_since_revival(self):
        return self.log_path.read_bytes()[self._log_mark :].decode()

    def chaos(self, *arguments):
        done = run_nacre("chaos", *arguments, "--data", self.directory)
        assert done.returncode == 0, done.err

    def metrics(self, service="gateway"):
        text = fetch(f"{self.urls[service]}/-/metrics").text
        samples = (it for family in text_string_to_metric_families(text) for it in family.samples)
        return Counter({":".join([it.name, *it.labels.values()]): it.value for it in samples})

    def second_gateway(self, *flags, certificate=None):
        url = f"http{'s' if certificate else ''}://127.0.0.1:{(port := free_port())}"
        flags += ("--tls-cert", certificate) if certificate else ()
        self._spawn([*self._program, *self._command("gateway"), "--port", str(port), *flags])
        wait_until(lambda: listens(url), f"{url} listens")
        client = self._closing.enter_context(Client(url, self.token, ca_file=certificate))
        client.public_key()
        return client

    def heal(self):
        if self._disturbed:
            self.revive(*self._disturbed)
        self.client.status()  # makes the gateway look at its nodes again

    def empty(self):
        for bucket in self.client.buckets():
            for deposit in (it for it in self.client.deposits(bucket.name) if it.is_active):
                self.client.end_deposit(bucket.name, deposit.receipt.id)
            for info in reversed([*self.client.versions(bucket.name)]):
                if info.state != "undo":
                    self.client.delete(bucket.name, info.key, version=info.version)
            self.client.delete_bucket(bucket.name)
        self.client.collect()
        for path in self.files():
            path.unlink()
        for folder in self.layout.nodes.glob("*/fragments/*/"):  # which every listing would visit
            with contextlib.suppress(OSError):
                folder.rmdir()
        query(self, "DELETE FROM debts")
        query(self, "UPDATE histories SET fault_count = 0, score = 0")
        self.client.status()

    def files(self, node="*"):
        return sorted(p for p in self.layout.nodes.glob(f"{node}/fragments/**/*") if p.is_file())

    def snapshot(self):
        return {path: path.read_bytes() for path in self.files()}

    def fragments(self, bucket, key):
        return chaos.fragments_of(self.layout, bucket, key)

    def signing_key(self):
        return key_file.load(self.layout.master_key).signing_key()

    def _command(self, name):
        trusted = ["--catalog", self.layout.catalog, "--master-key", self.layout.master_key]
        if name == "gateway":
            return ["gateway", *trusted, "--auditor", self.urls["auditor"]]
        if name == "auditor":
            return ["auditor", *trusted, *["--manual"] * self.manual]
        return ["node", "--data", self.layout.nodes / name, *["--manual"] * self.manual]

    def _spawn(self, command):
        process = launcher.spawn(command, self.log_path, self.env, own_group=True)
        self._started.append(process)
        return process
