"""One conformance suite, for every kind of profile."""

import json
import os
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest

import nacre
from nacre_core.coding.profile import Profile
from support.data import KIB, MIB, findings, flip, flip_block, payload

PROFILES = ["rs:4+3", "copies:3", "xor:4", "array:3+4", "pqrs:4"]
SIZE = 3 * MIB + 17


@pytest.fixture(params=PROFILES)
def profile(request, client):
    client.create_bucket("coded", profile=request.param)
    client.put("coded", "k", payload(SIZE))
    return Profile.parse(request.param)


def test_every_size_and_edit_round_trips_and_is_proved(client, profile):
    for size in (0, 1, 16 * KIB + 1, 200 * KIB, 17 * MIB):
        client.put("coded", str(size), payload(size))
        assert client.get("coded", str(size)) == payload(size)
    expected = payload(SIZE)[:100] + b"inserted" + payload(SIZE)[100:] + payload(MIB)
    client.edit("coded", "k", nacre.Edit.insert(100, b"inserted"))
    client.edit("coded", "k", nacre.Edit.append(payload(MIB)))
    for _ in ("as pages", "patched"):
        assert client.get("coded", "k") == expected
        assert (
            client.get("coded", "k", offset=MIB - 3, length=70_000) == expected[MIB - 3 :][:70_000]
        )
        report = client.audit()
        assert (report.verdict, report.tags_checked) == ("intact", 0)
        client.patch()
    assert client.audit(coverage=0.3).verdict == "intact"


def test_a_sample_of_the_tolerated_losses_reads_and_is_mended(cluster, client, profile):
    before, files = cluster.snapshot(), cluster.fragments("coded", "k")
    assert len({file.node for file in files}) == profile.n
    patterns = list(combinations(files, profile.m))
    for lost in random.Random(1).sample(patterns, 3):
        for file in lost:
            file.path.unlink()
        assert client.get("coded", "k") == payload(SIZE)
        report = client.audit()
        assert report.verdict == "repaired"
        assert findings(report) == sorted((file.node, "missing") for file in lost)
        assert cluster.snapshot() == before
    for file in files[: profile.m + 1]:
        file.path.unlink()
    with pytest.raises(nacre.DataLostError):
        client.get("coded", "k")


def test_rot_and_forgery_are_pinned_on_their_nodes_and_mended(cluster, client, profile):
    before, files = cluster.snapshot(), cluster.fragments("coded", "k")
    for group, file in enumerate(files):
        flip_block(file, group)
    assert client.get("coded", "k") == payload(SIZE)
    assert findings(client.audit()) == sorted((file.node, "corrupt") for file in files)
    cluster.chaos("forge", "coded/k", "--node", files[-1].node)
    assert findings(client.audit()) == [(files[-1].node, "corrupt")]
    assert cluster.snapshot() == before
    cluster.chaos("forge", "coded/k")
    assert client.audit().verdict == "lost"


def test_the_same_part_of_every_file_may_be_lost(cluster, client, profile):
    before = cluster.snapshot()
    for file in cluster.fragments("coded", "k"):
        shape = file.segment.geometry
        cut = shape.stripes * profile.m // profile.n * file.segment.record_bytes
        os.truncate(file.path, file.segment.fragment_bytes - cut)
    assert client.get("coded", "k") == payload(SIZE)
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


def test_pqrs_bears_four_bad_blocks_in_one_stripe(cluster, client):
    client.create_bucket("coded", profile="pqrs:4")
    client.put("coded", "k", payload(SIZE))
    before = cluster.snapshot()
    for file in cluster.fragments("coded", "k")[:4]:
        flip(file.path, file.segment.record_offset(0, file.number))
    assert client.get("coded", "k") == payload(SIZE)
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


def test_honest_nodes_never_fail_while_objects_come_and_go(client):
    buckets = [
        client.create_bucket(f"mixed-{at}", profile=it).name for at, it in enumerate(PROFILES)
    ]

    def churn():
        rng = random.Random(1)
        for step in range(40):
            bucket, key = rng.choice(buckets), str(rng.randrange(2))
            client.put(bucket, key, payload(int(2 ** rng.uniform(0, 21))))
            client.edit(bucket, key, nacre.Edit.append(b"more"))
            if step % 3 == 0:
                client.delete(bucket, key)
                client.patch()
                client.collect()

    with ThreadPoolExecutor(1) as pool:
        churning, seen = pool.submit(churn), set()
        while not churning.done():
            seen.add(client.audit().verdict)
        churning.result()
    assert seen == {"intact"}


def test_the_command_line_compares_profiles_and_refuses_a_bad_one(cluster):
    rows = {it["profile"]: it for it in json.loads(cluster.run("profiles", "--json").out)}
    assert {row.partition(":")[0] for row in rows} == {"rs", "copies", "xor", "pqrs", "array"}
    refused = cluster.run("mb", "wide", "--profile", "pqrs:8")
    assert "pqrs:5, which fits" in refused.err
