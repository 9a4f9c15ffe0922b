"""What old versions cost: in space, in the way of requests, and to restore."""

import asyncio
import multiprocessing
import os
import random
import signal
import statistics
import time
from datetime import UTC, datetime
from itertools import islice

from benchmarks.harness import (
    BUCKET,
    KIB,
    MIB,
    chunks,
    cluster,
    judge,
    medians,
    peak_bytes,
    seconds,
    show,
)
from benchmarks.seeding import opened, seed, seed_names
from nacre import Edit, LifecycleRule
from nacre_auditor.upkeep.lifecycle import SHARE_WITHIN_MAX, one_pass
from nacre_store.catalog.namespace import buckets, history, objects
from nacre_store.cluster.context import Settings
from nacre_store.opening import open_cluster

_PER_COMMIT = 2000


def kept_edits():
    """a 256 MiB object after 1,000 inserts of 4 KiB, each patched and all kept"""
    rng = random.Random(1)
    with cluster() as (local, client):

        def space(pattern):
            return sum(it.stat().st_blocks * 512 for it in local.layout.root.glob(pattern))

        client.put(BUCKET, "k", chunks(256 * MIB))
        alone = space("nodes/*/*/**/*")
        for _ in range(1000):
            client.edit(BUCKET, "k", Edit.insert(rng.randrange(256 * MIB), rng.randbytes(4 * KIB)))
            client.patch()
        client.collect(keep_undo=True)
        assert len([*client.versions(BUCKET)]) == 1001
        show("the catalog", f"{space('catalog.db') / MIB:.1f} MiB")
        judge(
            "on the nodes, against the object alone", space("nodes/*/*/**/*") / alone, at_most=2.5
        )
        client.collect()
        show("after gc, likewise", f"{space('nodes/*/fragments/*/*') / alone:.3f}")


def in_the_way():
    """a read, a write and a page of 1,000 keys, with 100,000 old versions or delete markers"""
    with cluster() as (local, client):
        kinds = {"none": "enabled", "versions": "enabled", "undo": None, "markers": "enabled"}
        for name, versioning in kinds.items():
            client.create_bucket(name, versioning=versioning)
            client.put(name, "0-hot", bytes(4 * KIB))
            seed_names(local.layout, name, (f"{at:04}/" for at in range(1000)))
        for name in ("versions", "undo"):
            _change_each(local.layout, name, ("0-hot" for _ in range(100_000)), _revise)
        _change_each(
            local.layout,
            "markers",
            (f"{at // 100:04}/{at}" for at in range(100_000)),
            history.delete,
        )
        works = {
            "a read": lambda name: client.get(name, "0-hot"),
            "a write": lambda name: client.put(name, "0-hot", bytes(4 * KIB)),
            "a page": client.list_page,
        }
        for what, work in works.items():
            times = medians({name: lambda name=name, work=work: work(name) for name in kinds}, 101)
            show(what, "; ".join(f"{name} {it * 1000:.2f} ms" for name, it in times.items()))
            none = times.pop("none")
            judge("  the worst, against none", max(times.values()) / none, at_most=2)


def restore():
    """restoring 100,000 deleted objects, against 10,000"""
    took, peak = {}, {}
    for count in (10_000, 100_000):
        with cluster() as (local, client):
            seed(local.layout, range(count), size=256, per_pack=64)
            then, files = datetime.now(UTC), {*local.layout.nodes.glob("*/fragments/*/*")}
            _change_each(local.layout, BUCKET, (f"{at:07}" for at in range(count)), history.delete)
            client.create_key()  # so that the seeded entries are shipped
            took[count] = seconds(lambda: client.restore(BUCKET, as_of=then))  # noqa: B023
            peak[count] = peak_bytes(local.children["gateway"].process.pid)
            assert client.bucket(BUCKET).object_count == count
            assert files == {*local.layout.nodes.glob("*/fragments/*/*")}
            show(f"{count:,} objects", f"{took[count]:.1f} s, {peak[count] / MIB:.0f} MiB at most")
    judge("time", took[100_000] / took[10_000], at_most=12)
    judge("the gateway's peak memory", peak[100_000] / peak[10_000], at_most=1.3)


def lifecycle():
    """a lifecycle pass with nothing due, at 1,000,000 objects"""
    with cluster() as (local, client):
        seed_names(local.layout, BUCKET, (f"{at:07}" for at in range(1_000_000)))
        client.put(BUCKET, "k", bytes(4 * KIB))
        client.change_bucket(BUCKET, lifecycle=[LifecycleRule(id="year", expire_days=365)])
        # The auditor rests between passes. This process does not, and is paused in turn.
        spawn, layout = multiprocessing.get_context("spawn"), local.layout
        worked = spawn.Queue()
        passes = spawn.Process(
            target=_keep_passing, args=(layout.location, layout.master_key, worked)
        )
        passes.start()
        try:
            show("the pass's own work", f"{worked.get():.1f} s")
            ratios = []
            for _ in range(15):
                during = _rate(client)
                os.kill(passes.pid, signal.SIGSTOP)
                ratios.append(during / _rate(client))
                os.kill(passes.pid, signal.SIGCONT)
        finally:
            passes.kill()
    judge("requests during a pass, against none", statistics.median(ratios), at_least=0.9)


def _keep_passing(location, master_key, worked):
    async def run():
        async with open_cluster(Settings(location, master_key, 64, 60, 10)) as own:
            worked.put(await one_pass(own))
            while True:
                await one_pass(own, SHARE_WITHIN_MAX)

    asyncio.run(run())


def _rate(client):
    began, count = time.perf_counter(), 0
    while time.perf_counter() - began < 2:
        client.put(BUCKET, "k", client.get(BUCKET, "k"))
        count += 1
    return count / (time.perf_counter() - began)


def _revise(db, _bucket, _key, old):
    now = old.info.model_copy(update={"modified_at": datetime.now(UTC)})
    history.revise(db, old, history.Draft(old.stored._replace(info=now)))


def _change_each(layout, name, keys, change):
    def change_some(db, some):
        bucket = buckets.get(db, name)
        for key in some:
            change(db, bucket, key, objects.find_in(db, bucket, key))

    with opened(layout) as catalog:
        while some := list(islice(keys, _PER_COMMIT)):
            catalog.write_now(change_some, some)
