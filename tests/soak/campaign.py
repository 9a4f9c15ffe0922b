"""Rounds of faults under load. In each, up to m nodes suffer, and any other service may."""

import contextlib
import itertools
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import nacre
from soak.model import BUCKET, Worker
from soak.wires import Wires
from support import postgresql
from support.cluster import wait_until
from support.rig import Rig, fill, small_disk
from support.tampering import sql

_M = 2
_FAULTS_PER_ROUND = 26
_GAP_S = 0.2
# Short, so that leases run out, data is moved, and snapshots are taken in the midst of it.
_SETTINGS = {
    "manual": "false",
    "lease_s": 3,
    "node_deadline_s": 2,
    "grace_s": 2,
    "snapshot_period_s": 5,
    "sample_period_s": 2,
}
_WEIGHTS = {
    ("rot", "node"): 24, ("hang", "node"): 20, ("partition", "node"): 20,
    ("full disk", "node"): 12, ("kill", "node"): 6,
    ("hang", "gateway"): 3, ("partition", "gateway"): 3, ("kill", "gateway"): 1,
    ("hang", "auditor"): 4, ("partition", "auditor"): 4, ("kill", "auditor"): 1.5,
    ("restart", "database"): 1,
}  # fmt: skip
# One of these ends each round, once the nodes are back and while the load goes on.
_OF_THE_CATALOG = ("row rotted", "catalog rolled back", "catalog lost")
_ROTTING = {
    "objects": "size = size + 1",
    "extents": '"offset" = "offset" + 1',
    "segments": "users = 0",
    "bodies": "state = 'retired'",
}


class _WiredRig(Rig):
    """A node's wire leads to it, and a gateway's or auditor's to the database."""

    def __init__(self, directory, database, wires):
        self._database, self._wires = database, wires
        super().__init__(directory, 7, f"rs:4+{_M}", database.new_database(), **_SETTINGS)

    def address(self, name):
        if name in self.nodes:
            port = self._wires.ports.get(name) or self._wires.lay(
                name, urlsplit(self.url(name)).port
            )
            return f"http://127.0.0.1:{port}"
        return self.url(name)

    def environment(self, name):
        if name in self.nodes:
            return super().environment(name)
        port = self._wires.ports.get(name) or self._wires.lay(name, self._database.socket)
        url = f"{self.env['NACRE_CATALOG'].partition('?')[0]}?host=127.0.0.1&port={port}"
        return super().environment(name) | {"NACRE_CATALOG": url}


class Campaign:
    def __init__(self, directory, seed):
        self._directory = directory
        self._seed = seed
        self._rng = random.Random(seed)
        self._turns = {}
        self._of_the_catalog = itertools.cycle(_OF_THE_CATALOG)
        self.faults = Counter()
        self.requests = Counter()

    def run(self, fault_count, tell=lambda _line: None):
        with contextlib.ExitStack() as stack:
            self._database = stack.enter_context(postgresql.server())
            self._wires = stack.enter_context(contextlib.closing(Wires()))
            rig = _WiredRig(self._directory / "cluster", self._database, self._wires)
            for name in rig.nodes:
                stack.enter_context(small_disk(rig.layout.nodes / name, 128))
            self._rig = stack.enter_context(rig).start(*rig.nodes, *rig.auditors, *rig.gateways)
            clients = [rig.client_of(name, timeout_s=60) for name in rig.gateways]
            rig.client.create_bucket(BUCKET)
            self._workers = [
                Worker(at, clients, random.Random(f"{self._seed}/{at}")) for at in range(4)
            ]
            # Every kind comes once at the start, so that a short run has them all.
            kinds = [*_WEIGHTS, *self._rng.choices([*_WEIGHTS], _WEIGHTS.values(), k=fault_count)]
            while self.faults.total() < fault_count:
                self._round(kinds[self.faults.total() : fault_count][:_FAULTS_PER_ROUND])
                self._settle()
                self.requests = sum((worker.counts for worker in self._workers), Counter())
                tell(f"{self.faults.total()} faults, {self.requests.total()} requests")
            self._require_no_leak()

    def _round(self, kinds):
        rig, rng, stop = self._rig, self._rng, threading.Event()
        targets = {
            "node": rng.sample(rig.nodes, _M),
            "gateway": rig.gateways,
            "auditor": rig.auditors,
        }

        def work(worker):
            while not stop.is_set():
                time.sleep(0.02 if worker.step() else 0.1)

        with ThreadPoolExecutor(len(kinds) + len(self._workers)) as pool:
            working = [pool.submit(work, worker) for worker in self._workers]
            try:
                faults = []
                for fault, role in kinds:
                    time.sleep(rng.expovariate(1 / _GAP_S))
                    name = rng.choice(targets.get(role, [role]))
                    faults.append(
                        pool.submit(self._strike, fault, name, random.Random(rng.random()))
                    )
                    self.faults[f"{fault}: {role}"] += 1
                for each in faults:
                    each.result()
                fault = next(self._of_the_catalog)
                getattr(self, "_" + fault.replace(" ", "_"))()
                self.faults[fault] += 1
            finally:
                stop.set()
            for each in working:
                each.result()

    def _strike(self, fault, name, rng):
        # One in ten outlasts the leases and deadlines.
        lasts_s = rng.uniform(3, 5) if rng.random() < 0.1 else rng.uniform(0.02, 0.6)
        subject = "process" if fault in ("kill", "hang") else fault
        with self._turns.setdefault((subject, name), threading.Lock()):
            getattr(self, "_" + fault.replace(" ", "_"))(name, lasts_s, rng)

    def _kill(self, name, lasts_s, _rng):
        self._rig.kill(name)
        time.sleep(lasts_s)
        while True:  # as a supervisor would, since the catalog may be away just now
            with contextlib.suppress(AssertionError):
                self._rig.start(name)
                return
            self._rig.kill(name)

    def _hang(self, name, lasts_s, _rng):
        self._rig.processes[name].send_signal(signal.SIGSTOP)
        time.sleep(lasts_s)
        self._rig.processes[name].send_signal(signal.SIGCONT)

    def _partition(self, name, lasts_s, rng):
        self._wires.cut(name)
        time.sleep(lasts_s)
        self._wires.mend(name, reset=rng.random() < 0.5)

    def _full_disk(self, name, lasts_s, _rng):
        filler = fill(self._rig.layout.nodes / name)
        time.sleep(lasts_s)
        filler.unlink(missing_ok=True)

    def _restart(self, _name, lasts_s, _rng):
        self._database.crash()
        time.sleep(lasts_s)
        self._database.start()

    def _rot(self, name, _lasts_s, rng):
        def spoil():
            with contextlib.suppress(OSError, IndexError, ValueError):  # it has just been collected
                path = rng.choice(self._rig.files(name))
                with path.open("r+b") as file:
                    file.seek(rng.randrange(path.stat().st_size))
                    return (
                        rng.choice(
                            [lambda: file.write(rng.randbytes(9)), file.truncate, path.unlink]
                        )()
                        or True
                    )
            return False

        wait_until(spoil, f"{name} holds a file")

    def _row_rotted(self):
        table = self._rng.choice([*_ROTTING])
        some = f"SELECT mac FROM {table} ORDER BY mac LIMIT 3"
        sql(
            self._rig.env["NACRE_CATALOG"],
            f"UPDATE {table} SET {_ROTTING[table]} WHERE mac IN ({some})",
        )
        time.sleep(1)

    def _catalog_rolled_back(self):
        backup = self._database.copy_of(self._rig.env["NACRE_CATALOG"])
        time.sleep(1)
        self._rig.kill(*self._rig.auditors, *self._rig.gateways)
        self._rig.env["NACRE_CATALOG"] = backup
        self._rig.start(*self._rig.auditors, *self._rig.gateways)

    def _catalog_lost(self):
        rig = self._rig
        rig.kill(*rig.auditors, *rig.gateways)
        rig.env["NACRE_CATALOG"] = self._database.new_database()
        rig.ok("recover", "--forwarded", *(f"--node={rig.address(name)}" for name in rig.nodes))
        rig.start(*rig.auditors, *rig.gateways)

    def _settle(self):
        """With the faults stopped, all must come right, and every call must succeed."""
        client = self._rig.client

        def is_whole():
            with contextlib.suppress(nacre.UnavailableError):
                if client.collect().held:  # an entry that was on its way has made a second history
                    client.histories(take_over=True)
                report = client.audit()
                assert report.verdict != "lost", report.notes
                return report.verdict == "intact" and client.status().healthy
            return False

        wait_until(is_whole, "an audit ends intact", 180)
        for worker in self._workers:
            for key in worker.keys:
                worker.read(client, key)

    def _require_no_leak(self):
        client = self._rig.client
        held = {key.name for worker in self._workers for key in worker.keys if key.etag}
        assert {info.key for info in client.objects(BUCKET)} == held
        for name in held:
            client.delete(BUCKET, name)
        client.delete_bucket(BUCKET)

        def is_empty():
            client.collect(drop_snapshot=True, delete_unknown=True)
            left = sql(
                self._rig.env["NACRE_CATALOG"], "SELECT id FROM segments WHERE bucket_id = ''"
            )
            of_snapshots = {segment_id.hex() for (segment_id,) in left}
            return len(left) <= 2 and {path.name[:32] for path in self._rig.files()} <= of_snapshots

        wait_until(is_empty, "the nodes hold nothing but a snapshot")
        assert not list(self._rig.layout.nodes.glob("*/incoming/*"))
        assert "Traceback" not in self._rig.log_path.read_text()
