"""Nodes that are dead or hang."""

from itertools import combinations

import pytest

import nacre
from support.cluster import wait_until
from support.data import MIB, findings, flip_block, payload


def test_any_two_fragments_may_be_out_of_reach(cluster, client, bucket):
    client.put(bucket, "k", data := payload(9 * MIB))
    paths = [fragment.path for fragment in cluster.fragments(bucket, "k")]
    for gone in combinations(paths, 2):
        kept = {path: path.read_bytes() for path in gone}
        for path in gone:
            path.unlink()
        assert client.get(bucket, "k") == data
        assert client.get(bucket, "k", offset=3 * MIB - 5, length=MIB) == data[3 * MIB - 5 :][:MIB]
        for path, content in kept.items():
            path.write_bytes(content)


def test_a_third_dead_node_stops_reads_with_a_reason_and_destroys_nothing(cluster, client, bucket):
    client.put(bucket, "k", data := payload(12 * MIB))
    before, nodes = cluster.snapshot(), [item.node for item in cluster.fragments(bucket, "k")]

    cluster.kill(nodes[3])
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(nodes[3], "offline")])
    assert not report.findings[0].blamed
    cluster.kill(nodes[2])
    assert client.get(bucket, "k") == data
    assert client.audit().verdict == "damaged"
    assert client.stat(bucket, "k").health == "damaged"

    cluster.kill(nodes[5])
    reply = cluster.http.get(f"/v1/buckets/{bucket}/objects/k")  # its first half is in reach
    assert reply.status_code == 503
    assert all(f"{nodes[at]} " in reply.json()["detail"] for at in (2, 3, 5))
    assert "Nothing is known to be lost" in reply.json()["detail"]
    assert client.audit().verdict == "inconclusive"
    assert client.collect().fragments_deleted == 0
    assert cluster.snapshot() == before

    cluster.revive(nodes[2], nodes[3], nodes[5])
    assert client.get(bucket, "k") == data
    assert client.audit().verdict == "intact"


def test_missing_files_late_in_an_object_fail_before_the_reply_begins(cluster, client, bucket):
    client.put(bucket, "k", payload(40 * MIB))
    for fragment in cluster.fragments(bucket, "k")[-3:]:
        fragment.path.unlink()
    reply = cluster.http.get(f"/v1/buckets/{bucket}/objects/k")
    assert (reply.status_code, reply.json()["code"]) == (500, "data-lost")
    assert reply.json()["detail"].count("has no such fragment") == 3


def test_rot_is_blamed_and_mended_while_another_node_is_dead(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    before, (rotten, dead, *_) = cluster.snapshot(), cluster.fragments(bucket, "k")
    flip_block(rotten)
    cluster.kill(dead.node)
    report = client.audit()
    assert report.verdict == "damaged"
    assert [(each.node, each.kind, each.repaired) for each in report.findings] == [
        (rotten.node, "corrupt", True),
        (dead.node, "offline", False),
    ]
    assert cluster.snapshot() == before


def test_rot_that_an_absent_node_could_mend_is_not_called_lost(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    first, second, dead, *_ = cluster.fragments(bucket, "k")
    flip_block(first)
    flip_block(second)
    cluster.kill(dead.node)
    assert client.audit().verdict == "inconclusive"
    cluster.revive(dead.node)
    assert client.audit().verdict == "repaired"


def test_a_hung_node_stops_neither_reads_nor_writes_and_is_not_blamed(cluster, client, bucket):
    client.put(bucket, "k", data := payload(10 * MIB))
    hung = cluster.fragments(bucket, "k")[0].node
    cluster.pause(hung)
    assert client.get(bucket, "k") == data
    client.put(bucket, "new", payload(MIB))
    assert hung not in client.stat(bucket, "new").nodes
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(hung, "stalled")])


def test_a_spare_takes_a_dead_node_s_place(cluster, client, bucket):
    cluster.kill("node-2")
    for number in range(5):
        client.put(bucket, str(number), payload(MIB))
        assert client.stat(bucket, str(number)).health == "ok"
    assert cluster.files("node-2") == []
    assert client.audit().verdict == "intact"


def test_with_no_spare_a_write_is_taken_only_while_it_can_lose_another_node(
    cluster, client, bucket
):
    cluster.kill("node-1", "node-2")
    client.put(bucket, "k", data := payload(MIB))
    assert client.stat(bucket, "k").health == "damaged"
    assert client.status().segments_awaiting_repair == 1

    cluster.kill("node-3")
    assert client.get(bucket, "k") == data
    with pytest.raises(nacre.UnavailableError, match="needs 5 nodes, and 4 took it") as refusal:
        client.put(bucket, "k", payload(MIB, 1))
    assert refusal.value.headers["retry-after"]
    assert client.get(bucket, "k") == data

    cluster.heal()
    [finding] = client.audit().findings
    assert (finding.kind, finding.blamed, finding.repaired) == ("missing", False, True)
    assert client.stat(bucket, "k").health == "ok"
    client.collect()
    assert len(cluster.files()) == 6


def test_without_the_auditor_data_is_served_and_status_says_so(cluster, client, bucket):
    cluster.kill("auditor", "node-7")
    client.put(bucket, "k", b"data")
    assert client.get(bucket, "k") == b"data"
    status = client.status()
    assert not status.auditor_online
    assert [node.name for node in status.nodes if not node.online] == ["node-7"]
    with pytest.raises(nacre.UnavailableError, match="auditor"):
        client.audit()


def test_unasked_the_monitor_mends_what_reads_and_writes_met_and_collects(start_cluster):
    cluster = start_cluster("--nodes", "6", manual=False, hurry=True)
    client = cluster.client
    client.create_bucket("auto", undo_s=0)
    cluster.kill("node-4")
    client.put("auto", "k", data := payload(MIB))
    cluster.revive("node-4")
    wait_until(lambda: cluster.files("node-4"), "the unwritten fragment is written")
    wait_until(lambda: not client.status().segments_awaiting_repair, "the queue is empty")

    before = cluster.snapshot()
    flip_block(cluster.fragments("auto", "k")[0])
    assert client.get("auto", "k") == data
    wait_until(lambda: cluster.snapshot() == before, "the rot is mended")

    client.delete("auto", "k")
    wait_until(lambda: not cluster.files(), "the space is free")


def test_a_disk_that_is_unmounted_is_away_and_not_lost(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    directories = [cluster.layout.nodes / item.node for item in cluster.fragments(bucket, "k")[:3]]
    for directory in directories:
        directory.rename(directory.with_suffix(".away"))
        directory.mkdir()
    try:
        report = client.audit()
        assert (report.verdict, {each.blamed for each in report.findings}) == (
            "inconclusive",
            {False},
        )
        with pytest.raises(nacre.UnavailableError, match="directory is gone"):
            client.get(bucket, "k")
        assert sum(node.online for node in client.status().nodes) == 4
    finally:
        for directory in directories:
            directory.rmdir()  # fails if the node wrote there
            directory.with_suffix(".away").rename(directory)
    assert client.audit().verdict == "intact"
