"""Patching and the monitor; and edits that race, or are cut short."""

import contextlib
import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

import nacre
from nacre import Edit
from support.cluster import state_of, wait_until
from support.data import KIB, MIB, flip_block, payload
from support.s3 import Endpoint

SMALL = ("--nodes", "3", "--profile", "rs:2+1")


@pytest.fixture
def bucket(client):
    """What a patch does while old versions are kept is tested with undo."""
    return client.create_bucket("no-undo", undo_s=0).name


def segments_of(cluster, bucket, key="k"):
    return [item.segment for item in cluster.fragments(bucket, key) if item.number == 0]


def test_a_patch_rewrites_only_what_pages_touch(cluster, client, bucket):
    client.put(bucket, "k", data := payload(64 * MIB))
    before = segments_of(cluster, bucket)
    edited = client.edit(bucket, "k", Edit.insert(20 * MIB, b"new"))
    assert client.patch() == nacre.Patching(
        objects_patched=1, pages_patched=1, bytes_rewritten=16 * MIB + 3
    )
    after, info = segments_of(cluster, bucket), client.stat(bucket, "k")
    assert [segment in after for segment in before] == [True, False, True, True]
    assert (info.etag, info.modified_at, info.pending_pages) == (edited.etag, edited.modified_at, 0)
    assert client.collect().fragments_deleted == 6 + 3
    assert client.get(bucket, "k") == data[: 20 * MIB] + b"new" + data[20 * MIB :]
    assert client.patch().objects_patched == 0


def test_many_appends_leave_no_tiny_segments(cluster, client, bucket):
    client.put(bucket, "k", data := payload(15 * MIB))
    for number in range(8):
        client.edit(bucket, "k", Edit.append(more := payload(300 * KIB, number)))
        client.patch()
        data += more
    client.collect()
    assert [segment.size > 4 * MIB for segment in segments_of(cluster, bucket)] == [True] * 2
    assert sum(path.stat().st_size for path in cluster.files()) < 1.52 * len(data)
    assert client.get(bucket, "k") == data


def test_an_object_that_shares_extents_is_unaffected(cluster, client, bucket):
    client.put(bucket, "k", data := payload(20 * MIB))
    Endpoint.of(cluster).boto.copy_object(Bucket=bucket, Key="twin", CopySource=f"{bucket}/k")
    client.edit(bucket, "k", Edit.delete(5, 5))
    client.patch()
    assert client.collect().fragments_deleted == 0
    assert (client.get(bucket, "k"), client.get(bucket, "twin")) == (data[:5] + data[10:], data)


def test_a_patch_while_nodes_are_away_weakens_nothing(cluster, client, bucket):
    client.put(bucket, "k", data := payload(2 * MIB))
    client.edit(bucket, "k", Edit.append(b"page"))
    held, before = cluster.fragments(bucket, "k"), cluster.files()
    cluster.kill("node-1", "node-2")
    with pytest.raises(nacre.UnavailableError, match="needs 6 nodes"):
        client.patch()
    assert (cluster.fragments(bucket, "k"), client.stat(bucket, "k").pending_pages) == (held, 1)
    client.collect()
    assert cluster.files() == before

    cluster.revive("node-1")
    assert client.patch().objects_patched == 1
    client.status()  # so that the gateway, too, sees the node back
    assert client.stat(bucket, "k").health == "ok"
    cluster.kill("node-3", "node-4")
    assert client.get(bucket, "k") == data + b"page"


def test_old_segments_stay_if_a_node_only_says_that_it_stored_the_new(cluster, client):
    client.create_bucket("wide", profile="rs:5+2", undo_s=0)  # on every node
    client.put("wide", "k", data := payload(MIB))
    client.edit("wide", "k", Edit.append(b"page"))
    held = cluster.fragments("wide", "k")
    cluster.revive("node-1", rogue="forget_writes")
    with pytest.raises(nacre.UnavailableError, match="node-1 took the patched data"):
        client.patch()
    client.collect()
    assert (cluster.fragments("wide", "k"), client.audit().verdict) == (held, "intact")
    assert client.get("wide", "k") == data + b"page"


def test_a_patch_of_lost_data_changes_nothing_and_holds_up_no_other(cluster, client, bucket):
    for key in ("lost", "sound"):
        client.put(bucket, key, payload(MIB))
        client.edit(bucket, key, Edit.append(b"page"))
    held = cluster.fragments(bucket, "lost")
    for fragment in held[:3]:
        flip_block(fragment)
    with pytest.raises(nacre.UnavailableError, match=f"{bucket}/lost"):
        client.patch()
    assert cluster.fragments(bucket, "lost") == held
    assert client.stat(bucket, "sound").pending_pages == 0


@pytest.mark.parametrize("meanwhile", ["edit", "overwrite", "delete"])
def test_what_happens_during_a_patch_stands(cluster, client, bucket, meanwhile):
    client.put(bucket, "k", b"0123456789")
    client.edit(bucket, "k", Edit.replace(2, b"first", length=1))
    cluster.revive("auditor", rogue="freeze:2")  # once it has planned, and read
    with ThreadPoolExecutor(1) as pool:
        patching = pool.submit(client.patch)
        wait_until(lambda: state_of(cluster.pids["auditor"]) == "T", "the auditor is frozen")
        if meanwhile == "edit":
            client.edit(bucket, "k", Edit.insert(4, b"-2-"))
            client.edit(bucket, "k", Edit.delete(0, 1), Edit.append(b"!"))
        elif meanwhile == "overwrite":
            client.put(bucket, "k", b"new")
        else:
            client.delete(bucket, "k")
        cluster.resume("auditor")
        assert bool(patching.result().objects_patched) == (meanwhile == "edit")
    expected = {"edit": [b"1fi-2-rst3456789!"], "overwrite": [b"new"], "delete": []}[meanwhile]
    for _ in ("with the later pages", "and with those patched in too"):
        client.collect()
        assert [client.get(bucket, info.key) for info in client.objects(bucket)] == expected
        client.patch()
    assert len(cluster.files()) == 3 * len(expected)


def test_of_twenty_edits_with_one_if_match_exactly_one_wins(cluster, client, bucket):
    etag, gateways = client.put(bucket, "k", b"").etag, [client, cluster.second_gateway()]

    def attempt(number):
        with contextlib.suppress(nacre.PreconditionFailedError):
            gateways[number % 2].edit(bucket, "k", Edit.append(b"%d" % number), if_match=etag)
            return b"%d" % number

    def repeat(number):
        return gateways[number % 2].edit(bucket, "k", Edit.append(b"!"), idempotency_key="same")

    with ThreadPoolExecutor(20) as pool:
        [winner] = filter(None, pool.map(attempt, range(20)))
        assert len({info.etag for info in pool.map(repeat, range(20))}) == 1
    assert client.get(bucket, "k") == winner + b"!"


def test_racing_edits_patches_overwrites_and_deletes_fall_into_one_order(cluster, client, bucket):
    """Each reply carries the time of its commit. Replayed in that order, all must fit a model."""
    gateways, done = [client, cluster.second_gateway()], threading.Event()
    writes, reads = [], []

    def act(number):
        rng, through, mark = random.Random(number), gateways[number % 2], b"<%d>" % number
        kind = rng.choices(["front", "back", "put", "delete", "read"], [8, 8, 2, 1, 6])[0]
        began = datetime.now(UTC)
        with contextlib.suppress(nacre.ObjectNotFoundError, nacre.PreconditionFailedError):
            if kind == "read":
                with through.stream(bucket, "k") as download:
                    reads.append((download.info.etag, b"".join(download)))
            elif kind == "delete":
                last = through.stat(bucket, "k")
                through.delete(bucket, "k", if_match=last.etag)
                writes.append((last.modified_at + timedelta(microseconds=1), kind, mark, None))
            else:
                edit = Edit.insert(0, mark) if kind == "front" else Edit.append(mark)
                info = (
                    through.put(bucket, "k", mark)
                    if kind == "put"
                    else through.edit(bucket, "k", edit)
                )
                assert began <= info.modified_at <= datetime.now(UTC)
                writes.append((info.modified_at, kind, mark, info))

    def upkeep():
        patched = 0
        while not done.is_set():
            patched += client.patch().pages_patched
            client.collect()
            assert client.audit().findings == []
        return patched

    with ThreadPoolExecutor(7) as pool:
        patched = pool.submit(upkeep)
        try:
            list(pool.map(act, range(600)))
        finally:
            done.set()
    assert patched.result() > 0
    model, revisions = None, {}
    for _, kind, mark, info in sorted(writes, key=lambda write: write[0]):
        if kind in ("front", "back"):
            model = mark + model if kind == "front" else model + mark
        else:
            model = mark if kind == "put" else None
        if info:
            assert info.size == len(model)
            revisions[info.etag] = model
    assert len(reads) > 20
    assert all(revisions[etag] == content for etag, content in reads)
    assert [client.get(bucket, info.key) for info in client.objects(bucket)] == [model] * bool(
        model
    )


def test_the_gateway_dies_at_each_step_of_an_edit(start_cluster):
    cluster = start_cluster(*SMALL)
    witness, landed = cluster.second_gateway(), []
    witness.create_bucket("crash")
    witness.put("crash", "k", model := b"base")
    for step in itertools.count(1):
        cluster.revive("gateway", rogue=f"die:{step}")
        mark, key = b"<%d>" % step, str(step)
        with contextlib.suppress(nacre.UnreachableError):
            # As a stream, so that the SDK does not retry.
            cluster.client.edit("crash", "k", Edit.append(iter([mark])), idempotency_key=key)
            break
        landed.append([model, model + mark].index(witness.get("crash", "k")))
        witness.edit("crash", "k", Edit.append(mark), idempotency_key=key)
        model += mark
        assert witness.get("crash", "k") == model
    assert landed == sorted(landed) and landed.count(0) >= 7 and landed.count(1) >= 5
    assert cluster.restart().client.get("crash", "k") == model + mark


def test_the_auditor_dies_at_each_step_of_a_patch(start_cluster):
    cluster = start_cluster(*SMALL)
    client = cluster.client
    client.create_bucket("crash")
    client.put("crash", "k", model := payload(100 * KIB))
    pending = []
    for step in itertools.count(1):
        etag = client.edit("crash", "k", Edit.insert(step, b"<%d>" % step)).etag
        model = model[:step] + b"<%d>" % step + model[step:]
        cluster.revive("auditor", rogue=f"die:{step}")
        with contextlib.suppress(nacre.UnavailableError):
            client.patch()
            break
        assert client.get("crash", "k", if_match=etag) == model
        pending.append(client.stat("crash", "k").pending_pages)
    assert pending[:9] == [*range(1, 10)] and pending[-5:] == [0] * 5
    client = cluster.restart().client
    client.collect()
    assert (client.get("crash", "k"), len(cluster.files())) == (model, 3)


def test_the_monitor_patches_by_period_and_threshold_tunes_and_remembers(start_cluster):
    cluster = start_cluster(*SMALL, manual=False, hurry=True)
    client, other = cluster.client, cluster.second_gateway()
    client.create_bucket("auto")
    assert (client.monitor().period_s, client.monitor().history) == (30, [])
    client.pin_monitor(period_s=1e6, threshold_bytes=10 * KIB)
    for key, size in (("small", KIB), ("large", 4 * KIB)):
        client.put("auto", key, b"")
        for through in (client, other, other):
            through.edit("auto", key, Edit.append(payload(size)))
    wait_until(lambda: not client.stat("auto", "large").pending_pages, "β is acted on")
    state = client.monitor()
    assert (state.pending_objects, state.pending_pages, state.pending_bytes) == (1, 3, 3 * KIB)
    assert cluster.run("monitor", "--period-s", "0.5").returncode == 0
    wait_until(lambda: not client.monitor().pending_pages, "α is acted on")

    for through in [client, other] * 3:  # neither has seen enough alone
        assert through.get("auto", "small") == payload(KIB) * 3
    wait_until(lambda: client.monitor().response_time_s, "downloads are measured")
    state = client.monitor()
    assert 2 * KIB < state.page_bytes <= 2.5 * KIB
    assert min(state.update_period_s, state.download_period_s) > 0
    assert (state.period_s, state.threshold_bytes, state.pages_patched) == (0.5, 10 * KIB, 6)

    client = cluster.restart().client
    assert client.monitor() == state
    assert "P1" in cluster.run("monitor", "--adapt").out
    assert client.monitor().period_s == state.history[-1].period_s >= 30


def test_the_monitor_counts_each_damaged_group_once(cluster, client, bucket):
    def counted():
        now = client.monitor()
        return (
            now.groups_damaged - start.groups_damaged,
            now.groups_recovered - start.groups_recovered,
        )

    client.put(bucket, "k", payload(MIB))
    start, (first, second, *_) = client.monitor(), cluster.fragments(bucket, "k")
    for fragment, group in [(first, 1), (second, 1), (second, 7)]:
        flip_block(fragment, group)
    client.audit(repair=False)
    client.audit(repair=False)
    assert counted() == (2, 0)
    client.audit()
    assert counted() == (2, 2)
