"""Copies that a move has left behind, which may be all that can save a segment."""

import shutil

import pytest

import nacre
from support.cluster import query
from support.data import MIB, flip_block, payload

DATA = payload(MIB)


def give_up_on(cluster, node):
    cluster.kill(node)
    gone_for_long = "INSERT OR REPLACE INTO histories SELECT id, 0, 0, NULL, 1, 0 FROM nodes"
    query(cluster, f"{gone_for_long} WHERE name = ?", node)
    cluster.revive("auditor")  # which then knows at once


@pytest.fixture
def moved(start_cluster):
    """A cluster whose one object has had a fragment rebuilt elsewhere; and the old copy of that."""
    cluster = start_cluster("--nodes", "5", "--profile", "rs:2+2")
    cluster.client.put(cluster.client.create_bucket("bkt").name, "k", DATA)
    stray = cluster.fragments("bkt", "k")[0]
    give_up_on(cluster, stray.node)
    assert cluster.client.audit().verdict == "repaired"
    assert cluster.fragments("bkt", "k")[0].node != stray.node
    return cluster, stray


def test_a_returning_disk_is_kept_and_saves_what_was_lost_without_it(moved):
    cluster, stray = moved
    client = cluster.client
    for fragment in cluster.fragments("bkt", "k")[:3]:
        fragment.path.unlink()
    cluster.revive(stray.node)
    assert client.collect().fragments_deleted == 0, "though nothing had noticed the damage"
    cluster.kill(stray.node)
    assert client.audit().verdict == "lost"

    cluster.revive(stray.node)
    assert client.collect().fragments_deleted == 0
    assert client.get("bkt", "k") == DATA
    assert client.audit().verdict == "repaired"
    assert (client.status().segments_lost, client.collect().fragments_deleted) == (0, 1)
    assert (stray.path.exists(), client.audit().verdict) == (False, "intact")


def test_a_copy_counts_on_any_node_but_only_the_blocks_that_pass_their_tags(moved):
    cluster, stray = moved
    *destroyed, last = cluster.fragments("bkt", "k")
    copy = stray._replace(path=last.path.with_name(stray.path.name))
    shutil.copy(stray.path, copy.path)
    for fragment in destroyed:
        fragment.path.unlink()
    flip_block(copy)
    with pytest.raises(nacre.DataLostError):
        cluster.client.get("bkt", "k")
    cluster.client.collect(delete_unknown=True)
    flip_block(copy)
    assert cluster.client.get("bkt", "k") == DATA


def test_a_copy_lets_the_fragments_of_dead_nodes_be_rebuilt(moved):
    cluster, stray = moved
    held = cluster.fragments("bkt", "k")
    cluster.revive(stray.node)
    give_up_on(cluster, held[0].node)
    for fragment in held[1:3]:
        fragment.path.unlink()
    assert cluster.client.audit().verdict == "repaired"
    assert cluster.client.get("bkt", "k") == DATA


def test_a_node_is_not_blamed_for_a_name_that_has_rotted_in_the_catalog(cluster, client, bucket):
    client.put(bucket, "k", DATA)
    renamed, _, forged = cluster.fragments(bucket, "k")[:3]
    rot = "UPDATE fragments SET generation = 64 WHERE number = 0 AND segment_id = ?"
    query(cluster, rot, bytes.fromhex(renamed.path.name[:32]))
    forged.path.with_suffix(".9").write_bytes(bytes(forged.path.stat().st_size))
    forged.path.unlink()
    blamed = {it.node: it.blamed for it in client.audit(bucket, "k").findings}
    assert blamed == {renamed.node: False, forged.node: True}
    assert client.get(bucket, "k") == DATA
