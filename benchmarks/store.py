"""A real cluster of seven nodes at rs:4+2. Needs Linux, for /proc."""

import contextlib
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from benchmarks import harness
from benchmarks.harness import BUCKET, GIB, MIB, chunks, cluster, judge, seconds, show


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


def audit():
    """a clean full audit of a 256 MiB object"""
    with cluster() as (_, client):
        client.put(BUCKET, "object", chunks(256 * MIB))
        report = client.audit()
    assert report.verdict == "intact"
    show("covered, moved", f"{report.bytes_covered:,} B, {report.bytes_transferred:,} B")
    judge(
        "covered for each byte moved", report.bytes_covered / report.bytes_transferred, at_least=100
    )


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

    def cpu():
        spent = Counter()
        for name, child in local.children.items():
            spent[name.partition("-")[0]] += harness.cpu_seconds(child.process.pid)
        return spent

    with cluster() as (local, _), ThreadPoolExecutor(4) as pool:
        for method in ("PUT", "GET"):
            before = cpu()
            took = seconds(lambda: list(pool.map(call, [method] * count, range(count))))  # noqa: B023
            spent, gigabytes = cpu() - before, count * len(body) / 1e9
            costs = ", ".join(
                f"{name} {spent[name] / gigabytes:.2f}" for name in ("gateway", "node")
            )
            show(method, f"{gigabytes * 1000 / took:.0f} MB/s; CPU seconds per GB: {costs}")
