"""What small files cost at rest, before and after merging."""

import contextlib
import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from benchmarks.harness import BUCKET, GIB, KIB, cluster, judge, request, seconds, show

TABLES = ("objects", "bodies", "extents", "segments", "fragments", "events")


def _sizes(rng):
    while True:
        yield rng.randint(2 * KIB, 200 * KIB)


def _on_disk(local):
    """Files, and the bytes that the file system has given them."""
    sizes = [it.stat().st_blocks * 512 for it in local.layout.nodes.glob("*/fragments/*/*")]
    return len(sizes), sum(sizes)


def _rows(local):
    with contextlib.closing(sqlite3.connect(local.layout.catalog)) as db:
        return {it: db.execute(f"SELECT count(*) FROM {it}").fetchone()[0] for it in TABLES}


def small_files():
    """2,000 files of 2 to 200 KiB, sent one by one, and then merged by `gc`"""
    noise, count = random.randbytes(200 * KIB), 2000
    sizes = list(islice(_sizes(random.Random(1)), count))
    with cluster() as (local, client):
        for number, size in enumerate(sizes):
            request(local, "PUT", number, noise[:size])
        files, stored = _on_disk(local)
        show(
            "before: bytes for a byte, files for an object",
            f"{stored / sum(sizes):.2f}, {files / count:.2f}",
        )
        show("merging", f"{seconds(client.collect):.1f} s")
        (files, stored), rows = _on_disk(local), _rows(local)
    judge("bytes on disk for each byte", stored / sum(sizes), at_most=1.6)
    judge("files for each object", files / count, at_most=0.1)
    show("rows in the log for each object", f"{rows.pop('events') / count:.2f}")
    judge("other rows for each object", sum(rows.values()) / count, at_most=4)


def small_audit():
    """an audit of 1 GiB of such files, without the catalog's own audit"""
    noise, sizes, total = random.randbytes(200 * KIB), [], 0
    for size in _sizes(random.Random(1)):
        sizes.append(size)
        if (total := total + size) >= GIB:
            break
    with cluster() as (local, client), ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda at: request(local, "PUT", at, noise[: sizes[at]]), range(len(sizes))))
        before = client.audit(BUCKET)
        show("merging", f"{seconds(client.collect):.1f} s")
        after = client.audit(BUCKET)
    assert before.verdict == after.verdict == "intact"
    show("before merging", f"{before.bytes_covered / before.bytes_transferred:.0f}")
    judge(
        "covered for each byte moved", after.bytes_covered / after.bytes_transferred, at_least=1000
    )
