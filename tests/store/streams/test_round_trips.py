import hashlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import reader
from support.data import KIB, MIB, flip_block, payload

BLOCK, GROUP, SEGMENT = 64 * KIB, 256 * KIB, 16 * MIB
EDGES = [16, 16 * KIB, BLOCK, GROUP, MIB, SEGMENT, SEGMENT + MIB, 2 * SEGMENT]


@pytest.mark.parametrize("size", [0, 1, *(edge + step for edge in EDGES for step in (-1, 0, 1))])
def test_sizes_around_every_edge_read_back_whole_and_by_range(cluster, client, bucket, size):
    data = payload(size)
    info = client.put(bucket, "k", data)
    assert (info.size, info.etag) == (size, f'"{hashlib.md5(data).hexdigest()}"')
    assert client.get(bucket, "k") == data

    edges, start = {0, size, *EDGES}, 0
    for segment in [item.segment for item in cluster.fragments(bucket, "k") if item.number == 0]:
        shape = segment.geometry
        edges |= {start + blocks * shape.block_bytes for blocks in (0, 1, shape.k, shape.groups)}
        start += segment.size
        assert segment.size >= min(size, MIB)
    for first in (edge + step for edge in edges for step in (-1, 0, 1) if 0 <= edge + step < size):
        for length in (1, 2, BLOCK + 1):
            assert (
                client.get(bucket, "k", offset=first, length=length) == data[first : first + length]
            )
    if size > 2:
        assert client.get(bucket, "k", offset=1, length=size - 2) == data[1:-1]


@pytest.mark.parametrize("size", [0, 5, MIB + 1, SEGMENT + 1, 35 * MIB])
def test_uploads_of_unknown_length(client, bucket, size):
    data = payload(size)
    client.put(bucket, "k", (data[at : at + 300_007] for at in range(0, size, 300_007)))
    assert client.get(bucket, "k") == data


@pytest.mark.parametrize("grouping", ["shell", "linear"])
@pytest.mark.parametrize("profile", ["rs:1+1", "rs:1+4", "rs:3+4", "rs:6+1"])
def test_other_profiles_store_survive_and_repair(cluster, client, profile, grouping):
    client.create_bucket("other", profile=profile, grouping=grouping)
    client.put("other", "k", data := payload(3 * MIB + 5))
    fragments, before = cluster.fragments("other", "k"), cluster.snapshot()
    shape = fragments[0].segment.geometry
    assert (f"rs:{shape.k}+{shape.m}", shape.grouping) == (profile, grouping)
    for fragment in fragments[: shape.m]:
        fragment.path.unlink()
    assert client.get("other", "k") == data
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


def test_the_widest_profile(start_cluster):
    cluster = start_cluster("--nodes", "20", "--profile", "rs:16+4")
    cluster.client.create_bucket("wide")
    cluster.client.put("wide", "k", data := payload(5 * MIB))
    cluster.kill(*(fragment.node for fragment in cluster.fragments("wide", "k")[:16:4]))
    assert cluster.client.get("wide", "k") == data


def test_objects_outlive_a_change_of_profile(cluster, client, bucket):
    client.put(bucket, "old", old := payload(MIB))
    assert client.change_bucket(bucket, profile="rs:2+3").profile == "rs:2+3"
    client.put(bucket, "new", new := payload(MIB, 1))
    assert [len(cluster.fragments(bucket, key)) for key in ("old", "new")] == [6, 5]
    assert (client.get(bucket, "old"), client.get(bucket, "new")) == (old, new)


def test_a_tiny_object_is_three_copies_on_three_nodes(client, bucket):
    client.put(bucket, "k", b"tiny")
    assert len(client.stat(bucket, "k").nodes) == 3


def test_stored_bytes_are_as_stated_and_under_1_52_times(cluster, client, bucket):
    client.put(bucket, "k", payload(16 * MIB + 1))
    on_disk = sum(path.stat().st_size for path in cluster.files())
    assert on_disk == client.stat(bucket, "k").stored_bytes < 1.52 * 16 * MIB


def test_the_documented_format_reads_a_cluster_s_files(cluster, client, bucket):
    client.put(bucket, "k", data := payload(17 * KIB))
    secret = bytes.fromhex(cluster.layout.master_key.read_text().split(":")[-2])
    assert reader.read_segment(secret, cluster.snapshot().values()) == data


def test_no_plaintext_or_name_is_on_a_node(cluster, client, bucket):
    secret = b"the same sixteen"
    for size in (1, 5000, 300_000):
        client.put(bucket, f"hidden-name-{size}", secret * size, metadata={"n": "hidden-value"})
    for directory, _, names in os.walk(cluster.layout.nodes):
        for name in names:
            with open(f"{directory}/{name}", "rb") as file:  # noqa: PTH123
                stored = file.read() + f"{directory}/{name}".encode()
            assert not any(text in stored for text in (secret[:8], b"hidden-", bucket.encode()))


def test_readers_see_the_old_object_or_the_new(cluster, client, bucket):
    versions = [payload(size) for size in (900, 300 * KIB, 9 * MIB)]
    client.put(bucket, "k", versions[0])
    other = cluster.second_gateway()

    def write(seed):
        client.put(bucket, "k", versions[seed % 3])
        client.collect()

    with ThreadPoolExecutor(2) as writers, ThreadPoolExecutor(3) as readers:
        writes = [writers.submit(write, seed) for seed in range(30)]
        while not all(each.done() for each in writes):
            got = readers.map(lambda through: through.get(bucket, "k"), [client, other, other])
            assert all(data in versions for data in got)
    assert [each.result() for each in writes] == [None] * 30


def test_many_transfers_and_repairs_share_a_small_memory_budget(start_cluster):
    cluster = start_cluster(env={"NACRE_MEMORY_MIB": "64"})
    cluster.client.create_bucket("busy")
    data = payload(20 * MIB)

    def round_trip(number):
        source = data if number % 2 else iter([data])
        cluster.client.put("busy", str(number), source)
        return cluster.client.get("busy", str(number)) == data

    with ThreadPoolExecutor(12) as pool:
        assert all(pool.map(round_trip, range(12)))
        for fragment in cluster.fragments("busy", "0"):
            if fragment.number >= 3:
                flip_block(fragment)
        assert {report.verdict for report in pool.map(cluster.client.audit, ["busy"] * 2)} == {
            "lost"
        }


def test_slow_uploads_do_not_hold_up_others(start_cluster):
    cluster = start_cluster(env={"NACRE_MEMORY_MIB": "128"})
    client, data = cluster.client, payload(20 * MIB)
    client.create_bucket("busy")
    dripping, done = threading.Semaphore(0), threading.Event()

    def slow(key):
        sent = [data[: 12 * MIB]]

        def chunks():
            yield sent[0]
            dripping.release()
            while not done.wait(0.1):
                sent.append(b".")
                yield b"."

        client.put("busy", key, chunks())
        return client.get("busy", key) == b"".join(sent)

    with ThreadPoolExecutor(5) as pool:
        results = pool.map(slow, "abcde")
        try:
            assert all(dripping.acquire(timeout=60) for _ in range(5))
            client.put("busy", "fast", data)
            assert client.get("busy", "fast") == data
        finally:
            done.set()
        assert all(results)
