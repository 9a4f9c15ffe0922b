"""What it costs to keep the catalog safe, as it grows."""

import contextlib
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import BUCKET, KIB, MIB, cluster, judge, peak_bytes, show
from benchmarks.seeding import seed
from nacre_store.catalog.backup.snapshots import GROWTH_SHARE, NEGLIGIBLE_BYTES

_CHANGES = 1000


def catalog():
    """the journal's bytes, the catalog's audit and a recovery, at up to 1,000,000 objects"""
    written, audit, recovery = {}, {}, {}
    for count in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory(prefix="nacre-bench-") as directory:
            with cluster(directory=directory) as (local, client):
                seed(local.layout, range(count), size=256, per_pack=64)
                client.create_key()  # so that the seeded entries are shipped
                client.snapshot()
                written[count] = _written(local, client)
            with cluster(directory=directory) as (local, client):  # so that the peak is the audit's
                began = time.perf_counter()
                report = _audit_catalog(local, client)
                audit[count] = (
                    time.perf_counter() - began,
                    peak_bytes(local.children["auditor"].process.pid),
                )
                assert report.verdict == "intact" and report.catalog.rows_checked > 3 * count
            recovery[count] = _recover(directory)
        for what, (took_s, peak) in [("its audit", audit[count]), ("a recovery", recovery[count])]:
            show(f"{count:,} objects: {what}", f"{took_s:.1f} s, {peak / MIB:.0f} MiB at most")
    judge(
        "bytes for a change, at 1,000,000 against 10,000",
        written[1_000_000] / written[10_000],
        at_most=2,
    )
    for what, found in [("the audit", audit), ("a recovery", recovery)]:
        judge(
            f"{what}, at 1,000,000 against 100,000",
            found[1_000_000][0] / found[100_000][0],
            at_most=12,
        )


def _written(local, client):
    """On the nodes' disks, with a snapshot spread over the changes that make one due."""

    def on_disk(folder):
        return {it: it.stat().st_size for it in local.layout.nodes.glob(f"*/{folder}")}

    held, taken = sum(it.held_bytes for it in client.nodes()), client.snapshot()
    snapshot_bytes = sum(it.held_bytes for it in client.nodes()) - held
    before = sum(on_disk("journal/*").values())
    for number in range(_CHANGES):
        client.put(BUCKET, f"change/{number}", bytes(4 * KIB))
    journal_bytes = sum(on_disk("journal/*").values()) - before
    rounds = GROWTH_SHARE * (taken.size - NEGLIGIBLE_BYTES) / (journal_bytes / 3)
    total = journal_bytes + snapshot_bytes / rounds
    show(
        f"{taken.object_count:,} objects: bytes for {_CHANGES:,} changes",
        f"{total:,.0f}, of which the journal {journal_bytes:,}; a snapshot is {taken.size:,}",
    )
    return total


def _audit_catalog(local, client):
    """After damage, even the audit of an empty bucket begins with the whole catalog."""
    client.create_bucket("empty")
    with contextlib.closing(sqlite3.connect(local.layout.catalog, timeout=30)) as db, db:
        db.execute("UPDATE cluster SET is_damaged = true")
    return client.audit("empty")


def _recover(directory):
    for path in Path(directory).glob("catalog.db*"):
        path.unlink()
    # Its own peak: the system's count for a child would begin at this process's size.
    code = (
        "import atexit; from nacre.cli.main import main; "
        "atexit.register(lambda: print(open('/proc/self/status').read())); main()"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, "recover", "--data", directory],
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - began, int(done.stdout.partition("VmHWM:")[2].split()[0]) * KIB
