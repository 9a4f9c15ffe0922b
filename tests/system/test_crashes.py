"""`kill -9`, at each step in turn and at random."""

import contextlib
import itertools
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import nacre
from support.cluster import is_running, listens, wait_until
from support.data import KIB, MIB, flip_block, payload


def test_the_gateway_dies_at_each_step_of_a_write(start_cluster):
    cluster = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    client, witness = cluster.client, cluster.second_gateway()
    old, new = payload(100 * KIB), payload(16 * MIB + 1)  # the new one has two segments
    client.create_bucket("crash")
    survivors = []
    for step in itertools.count(1):
        witness.put("crash", "k", old)
        cluster.revive("gateway", rogue=f"die:{step}")
        with contextlib.suppress(nacre.UnreachableError):
            client.put("crash", "k", new)
            break
        survivors.append([old, new].index(witness.get("crash", "k")))
        assert witness.audit().verdict == "intact"
    # Before and after each of three commits and six fragments, and then of the entry's copies.
    assert survivors == sorted(survivors) and survivors.count(0) >= 17 and survivors.count(1) >= 5

    cluster.restart()
    assert cluster.client.get("crash", "k") == new
    assert cluster.client.collect().fragments_unknown == 0
    assert len(cluster.files()) == 6


def test_a_node_dies_at_each_step_of_a_write(start_cluster):
    cluster = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    client = cluster.client
    client.create_bucket("crash")
    client.create_bucket("spared", profile="rs:1+1")
    client.put("crash", "k", old := payload(100 * KIB))
    for step in range(1, 7):
        cluster.revive("node-2", rogue=f"node_die:{step}")
        with contextlib.suppress(nacre.UnavailableError):
            client.put("crash", "k", payload(100 * KIB, step))
        assert not listens(cluster.urls["node-2"])
        assert client.get("crash", "k") == old

        cluster.revive("node-2", rogue=f"node_die:{step}")
        while listens(cluster.urls["node-2"]):
            client.status()
            client.put("spared", "k", acknowledged := random.randbytes(1000))
        assert client.get("spared", "k") == acknowledged
    cluster.revive("node-2")
    assert client.audit().verdict == "intact"
    assert client.collect().fragments_unknown == 0
    assert len(cluster.files()) == 3 + 2
    assert list((cluster.layout.nodes / "node-2/incoming").iterdir()) == []


def test_the_auditor_dies_at_each_step_of_repair_and_collection(start_cluster):
    cluster = start_cluster("--nodes", "3", "--profile", "rs:1+2")
    client = cluster.client
    client.create_bucket("crash")
    client.put("crash", "k", data := payload(KIB))
    before, victim = cluster.snapshot(), cluster.fragments("crash", "k")[0]
    for step in itertools.count(1):
        victim.path.write_bytes(before[victim.path])
        flip_block(victim)
        client.put("crash", "gone", b"garbage")
        client.delete("crash", "gone")
        cluster.revive("auditor", rogue=f"die:{step}")
        with contextlib.suppress(nacre.UnavailableError):
            assert client.audit().verdict == "repaired"
            client.collect()
            break
        assert client.get("crash", "k") == data
    assert step > 15
    assert cluster.snapshot() == before
    verdicts = {report.verdict for report in client.reports()}
    assert verdicts == {"repaired", "inconclusive"}  # none is left running, none claims too much


def test_everything_dies_at_once_under_load(start_cluster):
    cluster, rng = start_cluster(), random.Random(1)
    cluster.client.create_bucket("crash")
    sizes = [10, 100 * KIB, 3 * MIB, 17 * MIB]
    acknowledged = dict.fromkeys(sizes, 0)
    for size in sizes:
        cluster.client.put("crash", str(size), payload(size))
    progress = threading.Semaphore(0)

    def write(size):
        with nacre.Client(cluster.url, cluster.token) as own, contextlib.suppress(nacre.NacreError):
            while True:
                own.put("crash", str(size), payload(size, acknowledged[size] + 1))
                acknowledged[size] += 1
                progress.release()

    for _ in range(3):
        with ThreadPoolExecutor(len(sizes)) as pool:
            writers = pool.map(write, sizes)
            while progress.acquire(blocking=False):
                pass
            for _ in range(rng.randint(20, 60)):
                assert progress.acquire(timeout=60)
            cluster.stop(signal.SIGKILL)
            list(writers)
        cluster.start()
        for size, version in acknowledged.items():
            allowed = [payload(size, version), payload(size, version + 1)]
            acknowledged[size] += allowed.index(cluster.client.get("crash", str(size)))
    assert cluster.client.audit().verdict == "intact"
    assert cluster.client.collect().fragments_unknown == 0
    needed = [item.path for size in sizes for item in cluster.fragments("crash", str(size))]
    assert cluster.files() == sorted(needed)


def test_no_service_outlives_a_killed_nacre_up(start_cluster):
    cluster = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    cluster.client.create_bucket("crash")
    cluster.client.put("crash", "k", b"kept")
    cluster.up.kill()
    wait_until(lambda: not any(map(is_running, cluster.pids.values())), "the services are gone")
    assert cluster.restart().client.get("crash", "k") == b"kept"
