"""Small objects that were written one by one come to share full segments."""

import contextlib
import itertools
import random
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import nacre
from nacre.local import chaos
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import grants
from support import tampering
from support.cluster import Cluster, query, state_of, wait_until
from support.data import KIB, MIB, flip_block, payload
from support.launcher import NACRE, ROGUE
from support.load import Load
from support.rig import can_mount, small_disk

TWO_NODES = ("--nodes", "2", "--profile", "rs:1+1")


def put_singly(client, bucket, count, size=4 * KIB, prefix=""):
    """Not in the order of their names."""
    contents = {f"{prefix}{at:03}": payload(size + at, prefix) for at in range(count)}
    for key in random.Random(1).sample(sorted(contents), count):
        client.put(bucket, key, contents[key])
    return contents


def read(client, bucket):
    return {info.key: client.get(bucket, info.key) for info in client.objects(bucket)}


def segments_of(cluster):
    return {path.name.partition(".")[0] for path in cluster.files()}


def stored_bytes(cluster):
    return sum(path.stat().st_size for path in cluster.files())


@pytest.mark.parametrize("profile", ["rs:4+2", "pqrs:4", "array:4+2"])
def test_they_cost_and_bear_what_a_large_object_does(cluster, client, profile):
    bucket = client.create_bucket("merged", profile=profile).name
    contents = put_singly(client, bucket, 12, 90 * KIB) | put_singly(client, bucket, 8, prefix="x")
    listed = list(client.objects(bucket))
    client.collect()
    assert len(cluster.files()) == 6
    assert stored_bytes(cluster) < 1.6 * sum(map(len, contents.values()))
    assert list(client.objects(bucket)) == listed
    by_place = "SELECT key FROM objects JOIN extents USING (body_id) ORDER BY offset"
    assert [key.decode() for (key,) in query(cluster, by_place)] == sorted(contents)

    for path in cluster.files():
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    assert read(client, bucket) == contents
    assert client.audit().verdict == "repaired"
    cluster.kill(*(it.node for it in cluster.fragments(bucket, "000")[:2]))
    assert read(client, bucket) == contents


def test_edits_and_old_versions_go_along(cluster, client, bucket):
    first = put_singly(client, bucket, 12)
    client.edit(bucket, "001", nacre.Edit.delete(10, 100))
    client.edit(bucket, "002", nacre.Edit.append(b"more"))
    client.patch()
    client.edit(bucket, "003", nacre.Edit.insert(5, b"pending"))
    client.put(bucket, "004", b"newer")
    client.delete(bucket, "005")
    contents, old = read(client, bucket), tampering.read_old_versions(client, bucket)
    before = segments_of(cluster)
    client.collect(keep_undo=True)
    assert len(before - segments_of(cluster)) >= 8
    assert (read(client, bucket), tampering.read_old_versions(client, bucket)) == (contents, old)
    client.restore(bucket, "005", version=next(client.versions(bucket, "005")).version)
    client.patch()
    client.collect()
    assert read(client, bucket) == contents | {"005": first["005"]}
    assert client.audit().verdict == "intact"


def test_a_byte_moves_only_when_its_segment_grows_fourfold(cluster, client, bucket):
    contents, before = {}, cluster.metrics()["nacre_bytes_merged_total"]
    for round_number in range(9):
        contents |= put_singly(client, bucket, 8, prefix=f"{round_number}/")
        client.collect()
    moved = cluster.metrics()["nacre_bytes_merged_total"] - before
    assert 1 < moved / sum(map(len, contents.values())) <= 3
    files = cluster.files()
    client.collect()
    assert (cluster.files(), read(client, bucket)) == (files, contents)


def test_a_delete_gives_its_space_back_and_leaves_its_neighbours(cluster, client, bucket):
    contents = put_singly(client, bucket, 12, 200 * KIB)
    client.collect()
    whole = stored_bytes(cluster)
    assert client.stat(bucket, "000").stored_bytes == pytest.approx(whole / 12, rel=0.01)
    client.delete(bucket, "005")
    del contents["005"]
    done = client.collect()
    assert done.bytes_freed - done.bytes_written == whole - stored_bytes(cluster)
    assert stored_bytes(cluster) == pytest.approx(whole * 11 / 12, rel=0.01)
    assert read(client, bucket) == contents
    for key in contents:
        client.delete(bucket, key)
    client.collect()
    assert cluster.files() == []


def test_damage_names_and_costs_only_the_objects_that_it_touches(cluster, client, bucket):
    contents = put_singly(client, bucket, 30, 40 * KIB)
    client.collect()
    fragments = cluster.fragments(bucket, "000")
    flip_block(fragments[0])
    assert [it.key for it in client.audit().findings] == ["000"]
    for fragment in fragments[:3]:
        flip_block(fragment)
    lost = {name.key for name in client.audit().objects_lost}
    assert 3 <= len(lost) <= 6
    for key in lost:
        with pytest.raises(nacre.DataLostError):
            client.get(bucket, key)
        client.delete(bucket, key)
        del contents[key]
    client.collect()
    assert (client.audit().verdict, read(client, bucket)) == ("intact", contents)


def test_what_cannot_be_read_is_left_as_it_is(cluster, client, bucket):
    contents = put_singly(client, bucket, 10)
    for fragment in (lost := cluster.fragments(bucket, "003")):
        flip_block(fragment)
    client.collect()
    assert len(segments_of(cluster)) == 2 and all(it.path.exists() for it in lost)
    for fragment in lost:
        flip_block(fragment)
    assert read(client, bucket) == contents


def test_merging_never_weakens(cluster, client, bucket):
    contents, before = put_singly(client, bucket, 8), cluster.snapshot()
    cluster.kill(*cluster.nodes[:2])
    client.collect()
    assert cluster.snapshot() == before
    cluster.heal()
    client.change_bucket(bucket, profile="rs:4+1")
    client.collect()
    assert cluster.snapshot() == before
    assert read(client, bucket) == contents


def test_nothing_is_merged_or_compacted_while_a_zone_is_away(start_cluster):
    own = start_cluster("--nodes", "4", "--profile", "rs:1+1")
    for node, zone in zip(own.nodes, "aabb", strict=True):
        own.client.change_node(node, zone=zone)
    put_singly(own.client, own.client.create_bucket("bkt").name, 8)
    own.client.collect()
    put_singly(own.client, "bkt", 8, prefix="x")
    for at in range(5):
        own.client.delete("bkt", f"{at:03}")
    before, made = own.files(), query(own, "SELECT count(*) FROM fragments")
    own.kill(*own.nodes[2:])
    own.client.collect()
    assert (own.files(), query(own, "SELECT count(*) FROM fragments")) == (before, made)
    own.heal()
    own.client.collect()
    assert set(own.files()).isdisjoint(before)


def test_compaction_keeps_the_parity_of_an_earlier_profile(cluster, client):
    bucket = client.create_bucket("merged", profile="rs:4+3").name
    contents = put_singly(client, bucket, 8, 100 * KIB)
    client.collect()
    before = cluster.files()
    client.change_bucket(bucket, profile="rs:4+1")
    client.delete(bucket, "000")
    del contents["000"]
    client.collect()
    assert set(cluster.files()).isdisjoint(before)
    cluster.kill(*cluster.nodes[:3])
    assert read(client, bucket) == contents


def test_a_merge_under_a_profile_that_has_changed_meanwhile_is_dropped(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:1+1")
    put_singly(own.client, own.client.create_bucket("bkt").name, 8)
    before = own.files()
    own.revive("auditor", rogue="freeze_merging")
    with ThreadPoolExecutor(1) as pool:
        collection = pool.submit(own.client.collect)
        wait_until(lambda: state_of(own.pids["auditor"]) == "T", "the auditor is frozen")
        own.client.change_bucket("bkt", profile="rs:1+2")
        own.resume("auditor")
        collection.result()
    assert set(own.files()) >= set(before)
    own.revive("auditor")
    own.client.collect()
    assert len(own.files()) == 3


def test_under_a_quota_gc_frees_even_a_little(client):
    bucket = client.create_bucket("merged", quota_bytes=40 * MIB).name
    put_singly(client, bucket, 20, 20 * KIB)
    client.collect()
    before = client.bucket(bucket).used_bytes
    client.delete(bucket, "000")
    client.collect()
    assert before - client.bucket(bucket).used_bytes >= 19 * KIB


def test_the_old_stay_unless_the_new_passes_a_challenge(start_cluster):
    own = start_cluster(*TWO_NODES)
    contents, before = put_singly(own.client, own.client.create_bucket("bkt").name, 8), own.files()
    own.revive("node-2", rogue="forget_writes")
    own.client.collect()
    assert (own.files(), read(own.client, "bkt")) == (before, contents)


def test_segments_stay_while_a_grant_holds_that_does_not_follow_them(cluster, client, bucket):
    put_singly(client, bucket, 8)
    grant, before = client.create_grant(bucket), cluster.files()
    with chaos._catalog_of(cluster.layout) as catalog:  # as an earlier release made it
        catalog.write_now(
            lambda db: rows.change(db, grants, rows.get(db, grants, id=grant.id), follows=None)
        )
    client.create_grant(bucket)
    client.collect()
    assert cluster.files() == before
    client.revoke_grant(grant.id)
    client.collect()
    assert len(segments_of(cluster)) == 1


def test_a_rotten_row_steers_no_move(start_cluster):
    own = start_cluster(*TWO_NODES)
    contents = put_singly(own.client, own.client.create_bucket("bkt").name, 10)
    query(own, "UPDATE extents SET length = length - 1 WHERE length = ?", 4 * KIB + 3)
    query(own, "UPDATE extents SET offset = 'x' WHERE length = ?", 4 * KIB + 4)
    own.client.collect()
    own.client.audit()
    own.client.collect()
    assert (own.client.audit().verdict, read(own.client, "bkt")) == ("intact", contents)
    assert len(segments_of(own)) <= 3


def test_the_auditor_dies_at_each_step_and_a_recovery_follows_the_merges(start_cluster):
    own, contents = start_cluster(*TWO_NODES), {}
    for step in itertools.count(2, 3):
        own.client.create_bucket(name := f"step-{step}")
        contents[name] = put_singly(own.client, name, 8, prefix=name)
        own.revive("auditor", rogue=f"die:{step}")
        with contextlib.suppress(nacre.UnavailableError):
            own.client.collect()
            break
        assert read(own.client, name) == contents[name]
        own.revive("auditor")
        own.client.collect()
    assert step > 15
    own.revive("auditor")
    assert (own.client.audit().verdict, own.client.collect().fragments_unknown) == ("intact", 0)
    own.stop()
    tampering.destroy(own.layout.catalog)
    subprocess.run([*NACRE, "recover", "--data", own.directory], check=True)
    client = own.start().client
    assert {name: read(client, name) for name in contents} == contents


def test_it_goes_on_unasked_under_two_workers_on_postgresql(rig, database):
    own = rig(2, "rs:1+1", database.new_database(), manual="false", merge_period_s=0.3, workers=2)
    own.launcher = [*ROGUE, "hurry"]
    client = own.start().client
    contents = put_singly(client, client.create_bucket("bkt").name, 16, prefix="still/")
    first, load = set(own.files()), Load([client])

    def are_gone():
        assert {key: client.get("bkt", key) for key in contents} == contents
        return len(first & set(own.files())) < len(first) / 2

    with load.running():
        wait_until(are_gone, "their first files are gone")
        load.wait_for(50)
    client.collect()
    found = read(client, "bkt")
    assert {key: found.pop(key) for key in contents} == contents
    load.require(found)
    assert client.audit().verdict == "intact"


def test_a_full_disk_gets_back_the_space_of_a_merged_object(rig, tmp_path):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    own = rig(2, "rs:1+1")
    identity = (own.layout.nodes / "node-1/node.json").read_bytes()
    with small_disk(own.layout.nodes / "node-1", 32) as disk:
        (disk / "node.json").write_bytes(identity)
        client = own.start().client
        contents = put_singly(client, client.create_bucket("bkt").name, 10, 300 * KIB)
        client.collect()
        with pytest.raises(nacre.UnavailableError):
            for number in itertools.count():
                client.put("bkt", f"filler-{number}", payload(2 * MIB))
        before = client.collect() and stored_bytes(own)
        for key in list(contents)[:2]:
            client.delete("bkt", key)
            del contents[key]
        client.collect()
        assert before - stored_bytes(own) > 2 * 600 * KIB
        assert {key: client.get("bkt", key) for key in contents} == contents


def test_undo_in_a_pack_that_cannot_be_compacted_is_not_given_up_in_vain(tmp_path):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    flags = "--nodes", "4", "--profile", "rs:2+2"
    with (
        small_disk(tmp_path / "data/nodes", 128) as disk,
        Cluster(tmp_path / "data", *flags) as own,
    ):
        client = own.client
        contents = put_singly(client, client.create_bucket("bkt").name, 30, 500 * KIB)
        client.collect()
        for key in list(contents)[2:]:
            client.delete("bkt", key)
        own.kill("node-1")
        (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - 32 * MIB - 100 * KIB))
        client.status()
        with pytest.raises(nacre.UnavailableError):
            client.put("bkt", "new", payload(MIB + 1))
        assert client.bucket("bkt").undo_count >= 14
        own.heal()
        client.put("bkt", "new", payload(MIB + 1))


def test_a_recovered_catalog_learns_which_packs_are_sparse(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    contents = put_singly(own.client, own.client.create_bucket("bkt").name, 8, 100 * KIB)
    own.client.collect()
    for key in list(contents)[1:]:
        own.client.delete("bkt", key)
    own.kill("node-1")
    own.client.collect()
    own.stop()
    tampering.destroy(own.layout.catalog)
    subprocess.run([*NACRE, "recover", "--data", own.directory], check=True)
    own.start().client.collect()
    assert own.fragments("bkt", "000")[0].segment.size == len(contents["000"])
