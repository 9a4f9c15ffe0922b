"""Timing, printing, and a cluster to measure."""

import contextlib
import http.client
import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from nacre import Client
from nacre.local.up import LocalCluster, Options, running

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
BUCKET = "bench"

Name = TypeVar("Name")


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians(works: Mapping[Name, Callable[[], object]], rounds: int) -> dict[Name, float]:
    """Seconds for each. They take turns, so that drift falls on all alike."""
    times = [[seconds(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(statistics.median, zip(*times, strict=True)), strict=True))


def show(what: str, value: object) -> None:
    print(f"  {what:<51} {value}", flush=True)


def judge(what: str, ratio: float, *, at_least: float = 0, at_most: float | None = None) -> None:
    met = ratio >= at_least if at_most is None else ratio <= at_most
    target = f"at least {at_least}" if at_most is None else f"at most {at_most}"
    show(what, f"{ratio:.4g}  (target {target}: {'met' if met else 'MISSED'})")


def chunks(size: int) -> Iterator[bytes]:
    """`size` bytes, at no cost to the client. Nacre neither compresses nor deduplicates."""
    block = random.randbytes(MIB)
    return (block[: size - at] for at in range(0, size, MIB))


def request(local: LocalCluster, method: str, key: object, body: bytes | None = None) -> None:
    """One call by a client that does no work of its own, so that the store is what is timed."""
    link = http.client.HTTPConnection(local.url.removeprefix("http://"))
    headers = {"Authorization": f"Bearer {local.token}"}
    link.request(method, f"/v1/buckets/{BUCKET}/objects/{key}", body, headers)
    reply, sink = link.getresponse(), bytearray(MIB)
    while reply.readinto(sink):
        pass
    assert reply.status < 300 and not reply.length
    link.close()


@contextlib.contextmanager
def cluster(directory: str | None = None, **options: Any) -> Iterator[tuple[LocalCluster, Client]]:
    with (
        tempfile.TemporaryDirectory(prefix="nacre-bench-") as own,
        running(
            Options(Path(directory or own), 0, **{"manual": True, "discoverable": False} | options)
        ) as local,
        Client(local.url, local.token) as client,
    ):
        client.create_bucket(BUCKET)
        yield local, client


def _with_workers(pid: int) -> list[Path]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [Path(f"/proc/{it}") for it in (pid, *children)]


def cpu_seconds(pid: int) -> float:
    found = ((it / "stat").read_text().rpartition(")")[2].split() for it in _with_workers(pid))
    return sum(int(it[11]) + int(it[12]) for it in found) / os.sysconf("SC_CLK_TCK")


def peak_bytes(pid: int) -> int:
    """Of the largest of its workers."""
    found = ((it / "status").read_text().partition("VmHWM:")[2] for it in _with_workers(pid))
    return max(int(it.split()[0]) for it in found) * KIB
