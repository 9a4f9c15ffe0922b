"""Nodes that run and answer probes, but cannot do their work."""

import shutil
import subprocess

import pytest

import nacre
from support.cluster import fetch, query, wait_until
from support.data import KIB, payload
from support.rig import can_mount, small_disk


@pytest.mark.parametrize("ailment", ["fails", "stalls"])
def test_a_node_that_answers_only_probes_is_given_up_on(start_cluster, ailment):
    """The grace is longer than the time between probes, and no later pass asks the node again."""
    env = {"NACRE_GRACE_S": "5", "NACRE_NODE_DEADLINE_S": "1", "NACRE_SAMPLE_PERIOD_S": "1e6"}
    own = start_cluster("--nodes", "3", "--profile", "rs:1+1", manual=False, hurry=True, env=env)
    own.client.put(own.client.create_bucket("bkt").name, "k", b"x")
    ailing = own.fragments("bkt", "k")[0].node
    if ailment == "fails":
        own.revive(ailing, rogue="failing_challenges")
    else:
        own.go_rogue("drip", ailing)
    own.client.audit()
    wait_until(lambda: "not the challenges" in str(own.client.status().warnings), "it is told")
    assert not own.client.status().healthy
    wait_until(lambda: ailing not in own.client.stat("bkt", "k").nodes, "its data has moved", 30)


def test_an_absence_ends_when_the_node_answers_what_it_owes(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", manual=False, hurry=True)
    own.client.put(own.client.create_bucket("bkt").name, "k", b"x")
    own.revive("node-1", rogue="failing_challenges")
    own.client.audit()
    wait_until(lambda: own.client.nodes()[0].away_since, "it counts as away")
    own.revive("node-1")
    wait_until(lambda: own.client.status().healthy, "it is back", 40)
    assert query(own, "SELECT * FROM debts") == []


def test_a_debt_outlives_its_object_until_the_node_answers_for_another(cluster, client):
    client.create_bucket("wide", profile="rs:5+2")  # on every node
    for key in ("owed", "other"):
        client.put("wide", key, payload(100 * KIB))
    cluster.revive("node-1", rogue="failing_challenges")
    client.audit("wide", "owed")
    client.delete("wide", "owed")
    client.collect()
    status = client.status()
    assert (status.healthy, status.margin) == (False, 1)
    assert "node-1 did not answer an audit" in str(status.warnings)
    cluster.revive("node-1")
    assert (client.audit().verdict, client.status().healthy) == ("intact", True)


def test_the_margin_counts_every_node_that_was_restored_or_replaced(start_cluster, tmp_path):
    own, both = start_cluster("--nodes", "3", "--profile", "rs:1+2"), ("node-1", "node-2")
    for name in both:
        shutil.copytree(own.layout.nodes / name, tmp_path / name)
    own.client.put(own.client.create_bucket("bkt").name, "k", payload(20 * KIB))
    own.stop()
    for name in both:
        shutil.rmtree(own.layout.nodes / name)
        shutil.move(tmp_path / name, own.layout.nodes)
    assert own.start().client.status().margin == 0
    assert (own.client.audit().verdict, own.client.status().margin) == ("repaired", 2)
    assert own.restart(*(f"--replace={name}" for name in both)).client.status().margin == 0


@pytest.mark.parametrize("is_stopped", [True, False])
def test_a_node_that_is_restored_from_an_old_copy_shows_at_once(rig, tmp_path, is_stopped):
    own = rig(3, "rs:1+2").start()
    client, directory = own.client, own.layout.nodes / "node-1"
    client.put(client.create_bucket("bkt").name, "old", payload(20 * KIB))
    client.status()
    shutil.copytree(directory, tmp_path / "backup")
    client.put("bkt", "new", payload(20 * KIB))
    own.kill("node-1")
    status = own.start("node-1").client.status()
    assert (status.healthy, status.margin) == (True, 2), "a restart alone is no cause for alarm"

    if is_stopped:
        own.kill("node-1")
    shutil.rmtree(directory / "fragments")
    shutil.copytree(tmp_path / "backup", directory, dirs_exist_ok=True)
    if is_stopped:
        own.start("node-1")
    status = client.status()
    assert (status.healthy, status.margin, status.segments_awaiting_repair) == (False, 1, 1)
    assert "some files survive the loss of only 1 more node" in own.ok("status")
    assert [client.stat("bkt", key).health for key in ("old", "new")] == ["ok", "damaged"]
    assert (client.audit().verdict, client.status().margin) == ("repaired", 2)


def test_a_disk_without_free_inodes_is_told_of_and_is_not_ready(rig, tmp_path):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    own = rig(2, "rs:1+1")
    identity = (own.layout.nodes / "node-1/node.json").read_bytes()
    with small_disk(own.layout.nodes / "node-1", 256, inodes=100) as disk:
        (disk / "node.json").write_bytes(identity)
        client = own.start().client
        client.put(client.create_bucket("bkt").name, "k", b"x")
        (disk / "litter").mkdir()
        subprocess.run(["touch", *map(str, range(100))], cwd=disk / "litter", capture_output=True)

        def readiness():
            return [fetch(f"{own.url(it)}/-/ready").status_code for it in ("node-1", "gateway-1")]

        status = client.status()
        assert (status.nodes[0].free_bytes, readiness()) == (0, [503, 503])
        assert "node-1's disk has no free inodes" in str(status.warnings)
        with pytest.raises(nacre.UnavailableError, match="inodes"):
            client.put("bkt", "refused", b"x")
        assert client.get("bkt", "k") == b"x"
        shutil.rmtree(disk / "litter")
        assert (client.status().healthy, readiness()) == (True, [200, 200])
        own.kill("node-1")


def test_advice_on_a_dead_disk_fits_the_way_that_the_cluster_runs(start_cluster, rig, tmp_path):
    local, by_hand = start_cluster("--nodes", "2", "--profile", "rs:1+1"), rig(2, "rs:1+1").start()
    for own, fitting, other in [
        (local, "--replace node-1", "nodes replace"),
        (by_hand, "nacre nodes replace node-1 DIR", "--replace"),
    ]:
        own.client.put(own.client.create_bucket("bkt").name, "k", b"x")
        shutil.rmtree(own.layout.nodes / "node-1")
        shown = own.run("status").out
        assert (fitting in shown, other in shown) == (True, False)
        assert [it.kind for it in own.client.audit().findings] == ["offline"]
    refused = local.run("nodes", "replace", "node-1", tmp_path / "new")
    assert (refused.returncode, "--replace node-1" in refused.err) == (1, True)
    assert [node.state for node in local.client.nodes()] == ["active"] * 2

    by_hand.ok("nodes", "replace", "node-1", tmp_path / "new")
    wait_until(lambda: "Fragments left" in by_hand.ok("jobs"), "the job waits")
    assert "lost" not in by_hand.ok("jobs")
