"""Nacre's speed over S3, beside that of any other stores. They take turns within one run."""

import argparse
import asyncio
import contextlib
import json
import os
import random
import secrets
import ssl
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import aiohttp
import boto3
from botocore.config import Config
from yarl import URL

from benchmarks.harness import KIB, MIB, cluster, judge, medians, show
from nacre.local.up import Options, running

RANGE_BYTES = 64 * KIB


class Size(NamedTuple):
    label: str
    object_bytes: int
    count: int
    clients: int


LARGE, SMALL = Size("64 MiB", 64 * MIB, 8, 4), Size("4 KiB", 4 * KIB, 600, 16)
MIDDLING = Size("256 KiB", 256 * KIB, 200, 16)
SIZES = (LARGE, Size("4 MiB", 4 * MIB, 48, 4), MIDDLING, SMALL)


class Timing(NamedTuple):
    rate: float  # of requests
    latencies: list[float]


class Store:
    """A bucket of its own, in which each object is another stretch of one run of random bytes."""

    def __init__(self, access, noise, trust=True):
        self._noise = memoryview(noise)
        self._bucket = f"bench-{secrets.token_hex(6)}"
        self._keys = []
        self._trust = trust
        self._s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=access["url"],
            aws_access_key_id=access["access_key"],
            aws_secret_access_key=access["secret_key"],
            config=Config(signature_version="s3v4", s3={"addressing_style": "path"}),
            verify=trust is True or str(trust),
        )
        self._s3.create_bucket(Bucket=self._bucket)

    def put(self, size):
        self._keys += (keys := [f"{size.object_bytes}/{number}" for number in range(size.count)])
        calls = [("PUT", key, self._content(size, at), {}) for at, key in enumerate(keys)]
        return self._time(calls, size.clients)

    def get(self, size):
        """In another order than they were written in."""
        order = random.sample(range(size.count), size.count)
        calls = [("GET", f"{size.object_bytes}/{at}", self._content(size, at), {}) for at in order]
        return self._time(calls, size.clients)

    def get_ranges(self):
        calls = []
        for _ in range(SMALL.count):
            at, start = random.randrange(LARGE.count), random.randrange(63 * MIB)
            span = {"Range": f"bytes={start}-{start + RANGE_BYTES - 1}"}
            expected = self._content(LARGE, at)[start:][:RANGE_BYTES]
            calls.append(("GET", f"{LARGE.object_bytes}/{at}", expected, span))
        return self._time(calls, SMALL.clients)

    def close(self):
        self._time([("DELETE", key, b"", {}) for key in self._keys], 16)
        self._s3.delete_bucket(Bucket=self._bucket)

    def _tls(self):
        return self._trust is True or ssl.create_default_context(cafile=self._trust)

    def _content(self, size, number):
        return self._noise[number:][: size.object_bytes]

    def _time(self, calls, clients):
        """Signing and copying are done beforehand, so that it is the store that is timed."""
        ready = []
        for method, key, content, headers in calls:
            name = {"Bucket": self._bucket, "Key": key}
            url = self._s3.generate_presigned_url(f"{method.lower()}_object", name)
            ready.append((method, URL(url, encoded=True), bytes(content), headers))
        return asyncio.run(_run(ready[::-1], clients, self._tls()))


async def _run(calls, clients, tls):
    async def work(session):
        while calls:
            method, url, content, headers = calls.pop()
            began, position, sent = time.perf_counter(), 0, content if method == "PUT" else None
            async with session.request(method, url, data=sent, headers=headers, ssl=tls) as reply:
                reply.raise_for_status()
                while piece := await reply.content.readany():
                    assert content.startswith(piece, position), f"wrong bytes from {url.path}"
                    position += len(piece)
            assert method != "GET" or position == len(content), f"too few bytes from {url.path}"
            latencies.append(time.perf_counter() - began)

    latencies, started = [], time.perf_counter()
    async with aiohttp.ClientSession(skip_auto_headers=["Content-Type"], read_bufsize=MIB) as own:
        await asyncio.gather(*(work(own) for _ in range(clients)))
        return Timing(len(latencies) / (time.perf_counter() - started), latencies)


def _workloads(store):
    """Each with its name, and what makes its unit of a request."""
    for size in SIZES:
        unit, scale = ("MB/s", size.object_bytes / 1e6) if size != SMALL else ("/s", 1)
        for method, work in (("PUT", store.put), ("GET", store.get)):
            yield f"{method} {size.label}, {unit}", scale, partial(work, size)
    yield "GET 64 KiB range, /s", 1, store.get_ranges


def _side_by_side(accesses, noise, rounds):
    rates, tails = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for _ in range(rounds):
        for name, access in accesses.items():
            with contextlib.closing(Store(access, noise)) as store:
                for workload, scale, work in _workloads(store):
                    rate, latencies = work()
                    rates[workload][name].append(rate * scale)
                    if workload.startswith(f"GET {SMALL.label}"):
                        tails[name] += latencies
            time.sleep(12)  # so that freeing the space is not counted against the next store
    print(f"  {'':24}" + "".join(f"{name:>10}" for name in accesses), " against the fastest other")
    for workload, by_store in rates.items():
        ours, *others = found = list(map(statistics.median, by_store.values()))
        ratio = f"{ours / max(others):8.2f}" if others else ""
        print(f"  {workload:24}" + "".join(f"{rate:10.0f}" for rate in found), ratio)
    ratios = {it: statistics.quantiles(own, n=100) for it, own in tails.items()}
    for name, cuts in ratios.items():
        show(
            f"{name}: small reads, median and 99%", f"{cuts[49] * 1e3:.1f}, {cuts[98] * 1e3:.1f} ms"
        )
    judge(
        "the 99th percentile, of the median", ratios["nacre"][98] / ratios["nacre"][49], at_most=5
    )


def _command_line(local):
    env = os.environ | {"NACRE_URL": local.url, "NACRE_TOKEN": local.token}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    commands = {"ls": ["-m", "nacre", "ls"], "httpx": ["-c", "import httpx"]}
    run = partial(subprocess.run, env=env, check=True, capture_output=True)
    taken = medians({it: partial(run, [sys.executable, *own]) for it, own in commands.items()}, 11)
    what = f"`nacre ls` ({taken['ls'] * 1000:.0f} ms), of importing httpx"
    judge(what, taken["ls"] / taken["httpx"], at_most=3)


def _access(local):
    return json.loads((local.layout.root / "cluster.json").read_bytes())


def _read_rates(store, before_each=lambda: None):
    works = {it.label: partial(store.get, it) for it in (LARGE, MIDDLING, SMALL)}
    rates = {}
    for name, work in (works | {"ranges": store.get_ranges}).items():
        rates[name] = statistics.median(before_each() or work().rate for _ in range(5))
    return rates


def _filled(store):
    for size in (LARGE, MIDDLING, SMALL):
        store.put(size)
    return store


def _drop_from_cache(local):
    for path in local.layout.nodes.glob("*/fragments/*/*"):
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _reads_in_harder_cases(local, noise):
    usual = _read_rates(store := _filled(Store(_access(local), noise)))
    for name, rate in _read_rates(store, partial(_drop_from_cache, local)).items():
        show(f"GET {name}, page cache dropped, of usual", f"{rate / usual[name]:.2f}")
    with tempfile.TemporaryDirectory() as directory:
        pem = Path(directory, "gateway.pem")
        made = ["-newkey", "rsa:2048", "-nodes", "-keyout", pem, "-out", pem, "-subj", "/CN=bench"]
        command = ["openssl", "req", "-x509", *made, "-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run(command, check=True, capture_output=True)
        with running(
            Options(Path(directory, "data"), 0, 6, discoverable=False, tls_cert=pem)
        ) as own:
            for name, rate in _read_rates(_filled(Store(_access(own), noise, pem))).items():
                show(f"GET {name}, over HTTPS, of usual", f"{rate / usual[name]:.2f}")
    healthy = _read_rates(store)
    for name in local.node_names[:2]:
        local.children[name].process.kill()
    for name, rate in _read_rates(store).items():
        judge(f"GET {name}, two nodes dead, of healthy", rate / healthy[name], at_least=0.7)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    about = "another store: FILE is JSON with its url, access_key and secret_key"
    parser.add_argument("others", nargs="*", metavar="NAME=FILE", help=about)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    try:
        given = (other.split("=", 1) for other in arguments.others)
        others = {name: json.loads(Path(path).read_bytes()) for name, path in given}
    except (OSError, ValueError) as error:
        parser.error(f"give each store as NAME=FILE, with JSON in the file ({error})")
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    noise = random.randbytes(65 * MIB)
    with cluster(node_count=6, manual=False) as (local, _):
        own = _access(local)
        _side_by_side({"nacre": own} | others, noise, arguments.rounds)
        _command_line(local)
        _reads_in_harder_cases(local, noise)


if __name__ == "__main__":
    main()
