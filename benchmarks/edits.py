"""What an edit costs: to make, to read past, and to patch in."""

import random

from benchmarks.harness import (
    BUCKET,
    GIB,
    KIB,
    MIB,
    chunks,
    cluster,
    judge,
    medians,
    request,
    seconds,
    show,
)
from nacre import Edit
from nacre_store.streams.upload import SEGMENT_BYTES

PAGE = random.Random(1).randbytes(4 * KIB)


def insert():
    """4 KiB inserted at a random place, through the SDK, with every version kept"""
    rng = random.Random(1)
    with cluster() as (_, client):
        client.put(BUCKET, "small", chunks(MIB))
        upload = min(seconds(lambda: client.put(BUCKET, "large", chunks(GIB))) for _ in range(2))

        def into(key, size):
            return lambda: client.edit(BUCKET, key, Edit.insert(rng.randrange(size), PAGE))

        times = medians({"into 1 MiB": into("small", MIB), "into 1 GiB": into("large", GIB)}, 101)
    for name, taken in (times | {"uploading 1 GiB": upload}).items():
        show(name, f"{taken * 1000:.1f} ms")
    judge("1 GiB against 1 MiB", times["into 1 GiB"] / times["into 1 MiB"], at_most=1.5)
    judge("uploading again against inserting", upload / times["into 1 GiB"], at_least=200)


def pages():
    """a download after 100 inserts of 4 KiB at random places, against one with none"""
    for size, rounds in ((64 * MIB, 41), (256 * MIB, 21), (GIB, 9)):
        with cluster() as (local, client):
            for key in ("patched", "plain", "pending"):
                client.put(BUCKET, key, chunks(size))
                for offset in random.Random(1).sample(range(size), 0 if key == "plain" else 100):
                    client.edit(BUCKET, key, Edit.insert(offset, PAGE))
                if key == "patched":
                    client.patch()
                    client.collect()
            keys = ("plain", "pending", "patched")
            times = medians({k: lambda k=k: request(local, "GET", k) for k in keys}, rounds)
        show(f"{size // MIB} MiB, no pages", f"{times['plain'] * 1000:.0f} ms")
        judge("  with pages pending", times["pending"] / times["plain"], at_most=1.2)
        judge("  after patching", times["patched"] / times["plain"], at_most=1.05)


def patch():
    """segments' worth of bytes that patching one 4 KiB edit writes into a 256 MiB object"""
    edits = {
        "insert within a segment": Edit.insert(SEGMENT_BYTES + 12345, PAGE),
        "insert between two": Edit.insert(4 * SEGMENT_BYTES, PAGE),
        "replace across two": Edit.replace(8 * SEGMENT_BYTES - 100, PAGE),
        "append": Edit.append(PAGE),
    }
    costs = []
    with cluster() as (local, client):
        client.change_bucket(BUCKET, undo_s=0)
        for name, edit in edits.items():
            client.put(BUCKET, "object", chunks(256 * MIB))
            whole = client.stat(BUCKET, "object").stored_bytes
            client.edit(BUCKET, "object", edit)
            before = set(local.layout.nodes.glob("*/fragments/*/*"))
            client.patch()
            written = set(local.layout.nodes.glob("*/fragments/*/*")) - before
            costs.append(sum(file.stat().st_size for file in written) / (whole / 16))
            show(name, f"{costs[-1]:.3f}")
    judge("worst", max(costs), at_most=2.05)
