"""A real cluster of seven nodes at rs:4+2. Needs Linux, for /proc."""

import contextlib
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks import harness
from benchmarks.harness import BUCKET, GIB, MIB, chunks, cluster, judge, medians, seconds, show
from nacre_core.coding.profile import Profile


def space():
    """bytes in fragment files for each byte of an object"""
    ratios = []
    with cluster() as (local, client):
        for size in (16 * MIB, 16 * MIB + 1, 17 * MIB, 100 * MIB):
            client.put(BUCKET, "object", chunks(size))
            client.collect()
            files = local.layout.nodes.glob("*/fragments/*/*")
            ratios.append(sum(file.stat().st_size for file in files) / size)
            show(f"{size:,} bytes", f"{ratios[-1]:.4f}")
    judge("worst", max(ratios), at_most=1.52)


def _cpu(local):
    spent = Counter()
    for name, child in local.children.items():
        spent[name.partition("-")[0]] += harness.cpu_seconds(child.process.pid)
    return spent


def audit():
    """a clean full audit, by the size stored"""
    with cluster() as (local, client):
        for number in range(64):
            client.put(BUCKET, str(number), chunks(64 * MIB))
            if number + 1 not in (1, 4, 32, 64):
                continue
            before = _cpu(local)
            *_, report = (client.audit() for _ in range(3))
            assert report.verdict == "intact"
            ratio, spent = report.bytes_covered / report.bytes_transferred, _cpu(local) - before
            stored = f"{report.bytes_covered / GIB:.2f} GiB stored"
            show(f"{stored}: covered for each byte moved", f"{ratio:.0f}")
    judge("the auditor's CPU, of the nodes'", spent["auditor"] / spent["node"], at_most=0.1)


def profiles():
    """64 MiB objects by four clients: time against rs:4+2, for each byte stored or downloaded"""
    body, names = b"".join(chunks(64 * MIB)), ("rs:4+2", "copies:3", "xor:4", "array:4+2", "pqrs:4")
    with cluster() as (local, client), ThreadPoolExecutor(4) as pool:

        def transfer(method, name):
            client.change_bucket(BUCKET, profile=name)
            call = partial(harness.request, local, method, body=body if method == "PUT" else None)
            list(pool.map(call, (f"{name}-{number}" for number in range(4))))

        for method in ("PUT", "GET"):
            taken = medians({name: partial(transfer, method, name) for name in names}, 7)
            for name, profile in zip(names, map(Profile.parse, names), strict=True):
                taken[name] *= profile.k / profile.n if method == "PUT" else 1
            for name in names[1:]:
                judge(f"{method} {name}", taken[name] / taken["rs:4+2"], at_most=1.3)


def _command_peak(local, *arguments, feed=()):
    env = os.environ | {"NACRE_URL": local.url, "NACRE_TOKEN": local.token}
    command = [sys.executable, "-m", "nacre", *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=env, **pipes) as process:
        peak = 0
        for chunk in feed:
            process.stdin.write(chunk)
            peak = harness.peak_bytes(process.pid)
        process.stdin.close()
        while process.stdout.read(MIB):
            with contextlib.suppress(IndexError):  # it has ended
                peak = harness.peak_bytes(process.pid)
    assert process.returncode == 0
    return peak


def _peaks(size):
    with cluster() as (local, client):
        put = _command_peak(local, "put", "-", f"{BUCKET}/object", feed=chunks(size))
        cat = _command_peak(local, "cat", f"{BUCKET}/object")
        for file in local.layout.nodes.glob("node-1/fragments/*/*"):
            file.unlink()
        assert client.audit().verdict == "repaired"
        peaks = Counter({"command line": max(put, cat)})
        for name, child in local.children.items():
            peaks |= {name.partition("-")[0]: harness.peak_bytes(child.process.pid)}
        return peaks


def memory():
    """peak resident memory over upload, download, audit and the rebuilding of one node"""
    small, large = _peaks(200 * MIB), _peaks(2 * GIB)
    for name in small:
        show(f"{name}: 200 MiB, 2 GiB", f"{small[name] / MIB:.0f} MiB, {large[name] / MIB:.0f} MiB")
    judge("worst growth", max(large[name] / small[name] for name in small), at_most=1.3)
    judge("largest, in MiB", max(large.values()) / MIB, at_most=512)


def transfer():
    """64 MiB objects over REST, by four clients that do no work of their own"""
    body, count = b"".join(chunks(64 * MIB)), 16

    def call(method, number):
        harness.request(local, method, number, body if method == "PUT" else None)

    with cluster() as (local, _), ThreadPoolExecutor(4) as pool:
        for method in ("PUT", "GET"):
            before = _cpu(local)
            took = seconds(lambda: list(pool.map(call, [method] * count, range(count))))  # noqa: B023
            spent, gigabytes = _cpu(local) - before, count * len(body) / 1e9
            costs = ", ".join(
                f"{name} {spent[name] / gigabytes:.2f}" for name in ("gateway", "node")
            )
            show(method, f"{gigabytes * 1000 / took:.0f} MB/s; CPU seconds per GB: {costs}")
