"""A hundred node processes in ten zones on PostgreSQL, and several gateways and auditors."""

import contextlib
import itertools
import math
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import psycopg

from benchmarks.harness import BUCKET, KIB, cpu_seconds, judge, medians, show
from nacre import Client
from nacre.local.directory import Layout, Setup
from nacre.local.forking import apart
from nacre.local.processes import NODE_MODULES, TRUSTED_MODULES, Children, preload
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.startup import listen, url_of
from nacre_core.wire.node import READS_PATH
from tests.support import postgresql

_SEGMENTS = 1500
_LOGGING = "--log-level", "debug"
_IDLE_S, _WRITING_S = 30, 8


class Site:
    """Each service is a process of its own, and logs to a file of its own."""

    def __init__(self, stack, server, node_count):
        self.root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nacre-bench-")))
        self.layout = Layout(self.root, server.new_database())
        self.services, self._stack = {}, stack
        self.nodes = [f"node-{number + 1}" for number in range(node_count)]
        listeners = {name: listen("127.0.0.1", 0) for name in self.nodes}
        places = {it: (url_of(listeners[it]), f"z{at % 10}") for at, it in enumerate(self.nodes)}
        with apart(partial(self._enrol, places)) as enrolled:
            preload(*NODE_MODULES, *TRUSTED_MODULES)
            self.token = enrolled()
        for name, listener in listeners.items():
            self._start(name, listener, "--data", self.layout.nodes / name, "--no-tls", *_LOGGING)
        assert all(it.comes_up() for it, _ in self.services.values())

    def start(self, name, *flags):
        own = "--master-key", self.layout.master_key, *flags
        child = self._start(name, listen("127.0.0.1", 0), *own, catalog=self.layout.location)
        assert child.comes_up(), self.log(name)
        return child.url

    def serve(self, *auditor_flags):
        auditor = self.start("auditor-1", *auditor_flags)
        self.url = self.start("gateway-1", "--auditor", auditor)
        self.client = self._stack.enter_context(Client(self.url, self.token))
        self.client.create_bucket(BUCKET)
        return self

    def stop(self, name):
        self.services.pop(name)[1].stop([name])

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def query(self, statement):
        with psycopg.connect(self.layout.location) as db:
            return db.execute(statement).fetchall()

    def holders(self):
        """The nodes of each segment."""
        found = defaultdict(set)
        for segment_id, name in self.query(
            "SELECT segment_id, name FROM fragments JOIN nodes ON id = node_id "
            "WHERE fragments.state = 'placed'"
        ):
            found[segment_id].add(name)
        return found

    def cpu_s(self):
        return sum(cpu_seconds(child.process.pid) for child, _ in self.services.values())

    def _enrol(self, places):
        with contextlib.closing(Setup(self.layout, Profile.parse("rs:4+2"))) as setup:
            setup.enrol(places)
            return setup.token

    def _start(self, name, listener, *flags, catalog=None):
        log = self._stack.enter_context((self.root / f"{name}.log").open("ab"))
        own = self._stack.enter_context(contextlib.closing(Children(log)))
        child = own.start(name, [name.partition("-")[0], *flags], listener, catalog=catalog)
        self.services[name] = child, own
        return child


def hundred():
    """100 nodes against 7: idling, a small write and read; then placement, a rebuild and a pass"""
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(postgresql.server(durable=True))
        flags = "--merge-period-s", "1e6"
        small, large = sites = [Site(stack, server, count).serve(*flags) for count in (7, 100)]
        _compare_idling(sites)
        _compare_small_objects(sites)
        for name in [*small.services]:
            small.stop(name)
        _fill(large)
        _show_risk(large, "of all trios of nodes, the share that would lose data")
        _rebuild(large)
        _show_risk(large, "the same after that rebuild")
        _share_a_pass(large)
        _show_status(large)


def _compare_idling(sites):
    time.sleep(5)
    before = [site.cpu_s() for site in sites]
    time.sleep(_IDLE_S)
    few, many = (
        (site.cpu_s() - began) / len(site.nodes) / _IDLE_S
        for site, began in zip(sites, before, strict=True)
    )
    judge(f"idle CPU of all services, for each node ({many:.2%} of a core)", many / few, at_most=2)


def _compare_small_objects(sites):
    def step(site, method, *content):
        keys = (str(number) for number in itertools.count())
        return lambda: getattr(site.client, method)(BUCKET, next(keys), *content)

    for method, *content in [("put", bytes(4 * KIB)), ("get",)]:
        few, many = medians({site: step(site, method, *content) for site in sites}, 201).values()
        judge(f"{method} of 4 KiB ({many * 1000:.1f} ms)", many / few, at_most=1.5)


def _fill(site):
    """One at a time, so that each has a segment of its own, on six nodes."""
    for number in range(_SEGMENTS):
        site.client.put(BUCKET, f"wide/{number}", bytes(64 * KIB))


def _show_risk(site, what):
    holders = site.holders().values()
    trios = {trio for own in holders for trio in itertools.combinations(sorted(own), 3)}
    judge(what, len(trios) / math.comb(len(site.nodes), 3), at_most=0.02)


def _rebuild(site):
    """The nodes' logs say which of them are read from."""
    dead, logs = site.nodes[0], {name: len(site.log(name)) for name in site.nodes}
    count = sum(dead in own for own in site.holders().values())
    site.stop(dead)
    site.client.change_node(dead, draining=True)
    while not all(job.finished_at for job in site.client.jobs()):
        time.sleep(0.5)
    sources = sum(f"path='{READS_PATH}'" in site.log(name)[at:] for name, at in logs.items())
    judge(f"nodes read from, to rebuild {count} fragments", sources, at_least=20)


def _share_a_pass(site):
    site.stop("auditor-1")
    flags = *_LOGGING, "--merge-period-s", "1e6", "--pass-period-s", "40"
    for name in (names := ["auditor-2", "auditor-3", "auditor-4"]):
        site.start(name, *flags)

    def await_a_beginning():
        last = site.query(begun := "SELECT max(started_at) FROM passes WHERE name LIKE 'full%'")
        while site.query(begun) == last:
            time.sleep(0.2)
        return [len(site.log(name)) for name in names]

    while site.query("SELECT count(*) FROM passes WHERE name LIKE 'full-%/3'") != [(3,)]:
        starts = await_a_beginning()
    counts = [
        sum(map(int, re.findall(r"origin='pass' segments=(\d+)", site.log(name)[start:end])))
        for name, start, end in zip(names, starts, await_a_beginning(), strict=True)
    ]
    judge(f"the largest share of a pass, of {counts}", max(counts) / sum(counts), at_most=0.45)


def _show_status(site):
    for name in site.nodes[5::10]:
        site.stop(name)
    env = os.environ | {"NACRE_URL": site.url, "NACRE_TOKEN": site.token}
    command = [sys.executable, "-m", "nacre", "status"]
    text = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    show("lines of `nacre status`, with a whole zone away", len(text.splitlines()))


def commits():
    """commits a second on PostgreSQL, with one gateway and with four"""
    with contextlib.ExitStack() as stack:
        site = Site(stack, stack.enter_context(postgresql.server(durable=True)), 7)
        site.serve("--manual")
        urls = [site.start(f"gateway-{number}", "--workers", "1") for number in range(2, 6)]
        pool = stack.enter_context(multiprocessing.Pool(8))
        rates = defaultdict(list)
        for clients, gateways in [(1, 1), (8, 1), (8, 4)] * 3:
            work = [(urls[at % gateways], site.token) for at in range(clients)]
            [(before,)] = site.query(sequence := "SELECT sequence FROM cluster")
            writing = pool.starmap_async(_write_for_a_while, work)
            locked = _share_locked(site, writing.ready)
            [(after,)] = site.query(sequence)
            rates[f"clients: {clients}, gateways: {gateways}"].append(
                ((after - before) / _WRITING_S, sum(writing.get()) / _WRITING_S, locked)
            )
        for case, found in rates.items():
            made, writes, locked = map(statistics.median, zip(*found, strict=True))
            show(
                case,
                f"{made:.0f} commits/s, {writes:.0f} writes/s, locked {locked:.0%}, "
                f"or {locked / writes * 1000:.1f} ms for a write",
            )


def _write_for_a_while(url, token):
    """Empty objects, which cost a commit and an entry, and no fragment."""
    ends_at, count = time.monotonic() + _WRITING_S, 0
    with Client(url, token) as client:
        while time.monotonic() < ends_at:
            client.put(BUCKET, f"{ends_at}/{(count := count + 1)}", b"")
    return count


def _share_locked(site, is_done):
    seen = []
    writer = "SELECT count(*) > 0 FROM pg_locks WHERE locktype = 'transactionid' AND granted"
    with psycopg.connect(site.layout.location, autocommit=True) as db:
        while not is_done():
            seen.append(db.execute(writer).fetchone()[0])
            time.sleep(0.03)
    return statistics.mean(seen)
