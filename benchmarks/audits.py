"""What auditing and repair cost, and whether a sample catches what its report says."""

import contextlib
import math
import random
import signal
import sqlite3
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks import harness, seeding
from benchmarks.harness import BUCKET, MIB, chunks, cluster, judge, medians, request, seconds, show
from nacre.local import chaos

OBJECTS = range(16)
OBJECT_BYTES = 64 * MIB


def _each_object(local, method, body=None):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: request(local, method, key, body), OBJECTS))


def _expect(verdict, report):
    assert report.verdict == verdict, report
    return report


def full_audit():
    """a full audit of 1 GiB against downloading it by four clients"""
    with cluster() as (local, client):
        _each_object(local, "PUT", b"".join(chunks(OBJECT_BYTES)))
        works = {
            "audit": lambda: _expect("intact", client.audit()),
            "download": lambda: _each_object(local, "GET"),
        }
        times = medians(works, 7)
    show("audit, download", f"{times['audit']:.2f} s, {times['download']:.2f} s")
    judge("times faster", times["download"] / times["audit"], at_least=2)


def rebuild():
    """refilling an emptied node, against uploading 1 GiB by four clients"""
    with cluster() as (local, client):
        body = b"".join(chunks(OBJECT_BYTES))
        upload = len(OBJECTS) * OBJECT_BYTES / seconds(lambda: _each_object(local, "PUT", body))
        rates = []
        for node in local.node_names[:3]:
            held = [
                it for key in OBJECTS for it in chaos.fragments_of(local.layout, BUCKET, str(key))
            ]
            lost = [it for it in held if it.node == node]
            for fragment in lost:
                fragment.path.unlink()
            taken = seconds(lambda: _expect("repaired", client.audit()))
            rates.append(sum(it.segment.size for it in lost) / taken)
    rate = statistics.median(rates)
    show("user bytes made safe, uploaded", f"{rate / 1e6:.0f} MB/s, {upload / 1e6:.0f} MB/s")
    judge("rebuilding against uploading", rate / upload, at_least=1)


def background():
    """uploads and downloads while passes and scrubs run on default settings, against --manual"""
    body = b"".join(chunks(OBJECT_BYTES))
    with cluster() as quiet, cluster(manual=False) as busy:
        for local, _ in (quiet, busy):
            _each_object(local, "PUT", body)
            for key in range(8):  # so that a pass is under way throughout
                request(local, "PUT", f"cold-{key}", body)

        def timed(running, resting, method):
            """The other cluster is stopped meanwhile, or its background would slow both."""
            for child in resting[0].children.values():
                child.process.send_signal(signal.SIGSTOP)
            try:
                taken = seconds(
                    lambda: _each_object(running[0], method, body if method == "PUT" else None)
                )
            finally:
                for child in resting[0].children.values():
                    child.process.send_signal(signal.SIGCONT)
            time.sleep(0.5)
            for _, client in (running, resting):
                client.status()
                client.collect()
            return taken

        for method, rounds in (("PUT", 5), ("GET", 11)):
            ratios = [
                timed(quiet, busy, method) / timed(busy, quiet, method) for _ in range(rounds)
            ]
            judge(f"{method} throughput kept", statistics.median(ratios), at_least=0.85)


def many():
    """a full audit of 100,000 objects of 4 KiB, against 10,000"""
    results = []
    with cluster() as (local, client):
        for numbers in (range(10_000), range(10_000, 100_000)):
            seeding.seed(local.layout, numbers)
            _expect("intact", client.audit())  # to warm the caches alike
            taken = seconds(lambda: _expect("intact", client.audit()))
            results.append((taken, harness.peak_bytes(local.children["auditor"].process.pid)))
            show(
                f"{numbers.stop:,}", f"{taken:.1f} s, auditor's peak {results[-1][1] / MIB:.0f} MiB"
            )
    judge("time", results[1][0] / results[0][0], at_most=12)
    judge("memory", results[1][1] / results[0][1], at_most=1.3)


def detection():
    """how often 400 sampled audits catch rot in 1% of the groups, against what they state"""
    trials = 400
    with cluster() as (local, client):
        client.put(BUCKET, "object", chunks(64 * MIB))
        files = chaos.fragments_of(local.layout, BUCKET, "object")
        [row] = [
            it for it in client.audit(coverage=0.5).detection if 0.01 <= it.damaged_share < 0.02
        ]
        groups = [
            (file, group) for file in files[::6] for group in range(file.segment.geometry.groups)
        ]
        for file, group in random.Random(1).sample(groups, row.damaged_groups):
            with file.path.open("r+b") as stored:
                stored.seek(file.segment.record_offset(group, file.number))
                stored.write(b"rot")
        with contextlib.closing(sqlite3.connect(local.layout.catalog)) as db:
            for coverage in (0.02, 0.1, 0.3):
                caught = 0
                for _ in range(trials):
                    report = client.audit(coverage=coverage, repair=False)
                    caught += report.verdict == "damaged"
                    with db:  # else the next audit would know where to look
                        db.execute("DELETE FROM repairs")
                [stated] = [
                    it.chance for it in report.detection if it.damaged_groups == row.damaged_groups
                ]
                show(
                    f"coverage {coverage}: stated, measured", f"{stated:.3f}, {caught / trials:.3f}"
                )
                deviation = math.sqrt(stated * (1 - stated) / trials)
                judge(
                    "  standard deviations apart",
                    abs(caught / trials - stated) / deviation,
                    at_most=3,
                )
