"""Each kind of disk fault, made by `nacre chaos`."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support.data import MIB, findings, flip_block, payload

FIELDS = ["block", "header", "footer", "identity", "signature", "audit-tag", "grant-tag", "crc"]
FAULTS = [
    *((["flip", "--field", field], "corrupt") for field in FIELDS),
    (["truncate"], "truncated"),
    (["extend"], "corrupt"),
    (["misdirect-block"], "misdirected"),
    (["misdirect-file"], "misdirected"),
    (["lose-write"], "missing"),
    (["tear-write"], "corrupt"),
]


def test_each_fault_is_named_pinned_on_its_node_and_mended(cluster, client, bucket):
    client.put(bucket, "k", data := payload(MIB))
    before, fragments = cluster.snapshot(), cluster.fragments(bucket, "k")
    for number, (fault, kind) in enumerate(FAULTS):
        node = fragments[number % 6].node
        cluster.chaos(*fault, f"{bucket}/k", "--node", node)
        assert client.get(bucket, "k") == data
        report = client.audit()
        assert (report.verdict, findings(report)) == ("repaired", [(node, kind)]), fault
        assert cluster.snapshot() == before


def test_wrong_parity_with_valid_tags_leaves_its_holder_s_standing_alone(cluster, client, bucket):
    client.put(bucket, "k", data := payload(MIB))
    before, old = cluster.snapshot(), cluster.fragments(bucket, "k")[4]
    cluster.chaos("wrong-parity", f"{bucket}/k")
    new, holder = cluster.fragments(bucket, "k")[4], old.node
    assert new.segment.id != old.segment.id, "or its nonces would be used twice"
    assert before.items() <= cluster.snapshot().items()
    report = client.audit()
    assert (report.verdict, findings(report)) == ("repaired", [(holder, "incoherent")])
    assert {node.standing for node in client.status().nodes} == {"good"}
    assert (client.get(bucket, "k"), client.audit().verdict) == (data, "intact")


def test_a_node_rolled_back_to_an_old_copy(cluster, client):
    client.create_bucket("wide", profile="rs:5+2")  # on every node
    for key in ("kept", "replaced"):
        client.put("wide", key, payload(MIB))
    cluster.chaos("snapshot", "--node", "node-5")
    assert (cluster.directory / "chaos").stat().st_mode & 0o77 == 0
    client.put("wide", "replaced", data := payload(MIB, 1))
    client.collect()
    current = cluster.snapshot()
    cluster.chaos("roll-back", "--node", "node-5")
    assert client.get("wide", "replaced") == data
    report = client.audit()
    assert (findings(report), report.findings[0].key) == ([("node-5", "missing")], "replaced")
    assert current.items() <= cluster.snapshot().items()
    assert client.collect().fragments_unknown == 1


def test_m_different_faults_at_once(cluster, client):
    client.create_bucket("deep", profile="rs:3+4")
    client.put("deep", "k", data := payload(MIB))
    before, nodes = cluster.snapshot(), [item.node for item in cluster.fragments("deep", "k")]
    faults = {
        "misdirect-file": "misdirected",
        "lose-write": "missing",
        "truncate": "truncated",
        "forge": "corrupt",
    }
    for node, fault in zip(nodes[::2], faults, strict=True):
        cluster.chaos(fault, "deep/k", "--node", node)
    assert client.get("deep", "k") == data
    assert findings(client.audit()) == sorted(zip(nodes[::2], faults.values(), strict=True))
    assert cluster.snapshot() == before


def test_a_bad_sector_met_during_a_rebuild_costs_only_that_block(cluster, client, bucket):
    client.put(bucket, "k", payload(4 * MIB))
    before, (failing, gone, rotten, *_) = cluster.snapshot(), cluster.fragments(bucket, "k")
    gone.path.unlink()
    flip_block(rotten, group=2)  # so that the failing fragment's other blocks are needed
    cluster.go_rogue("bad-sector", failing.node)
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


@pytest.mark.parametrize("repair", [False, True])
def test_one_fault_is_counted_once_however_many_audits_meet_it(cluster, client, bucket, repair):
    client.put(bucket, "k", payload(8 * MIB))
    victim, before = cluster.fragments(bucket, "k")[3], cluster.metrics()
    flip_block(victim)
    with ThreadPoolExecutor(6) as pool:
        reports = list(pool.map(lambda _: client.audit(repair=repair), range(6)))
    assert sum(report.finding_count for report in reports) == (1 if repair else 6)
    client.audit()
    counted = cluster.metrics() - before
    names = ["faults_total:corrupt", "groups_damaged_total", "groups_recovered_total"]
    assert [counted[f"nacre_{name}"] for name in names] == [1, 1, 1]
    standing = {node.name: (node.standing, node.fault_count) for node in client.status().nodes}
    assert standing == dict.fromkeys(cluster.nodes, ("good", 0)) | {victim.node: ("suspect", 1)}


def test_a_failing_node_gets_new_data_only_if_no_other_can_and_is_still_repaired(cluster, client):
    client.create_bucket("wide", profile="rs:5+2")
    client.create_bucket("usual")
    for number in range(8):
        client.put("wide", str(number), payload(MIB))
    for path in cluster.files("node-2"):
        path.unlink()
    assert client.audit().verdict == "repaired"
    assert "node-2 is failing" in client.status().warnings[0]
    for number in range(12):
        client.put("usual", str(number), payload(MIB))
    assert len(cluster.files("node-2")) == 8
    cluster.kill("node-1")
    client.put("usual", "needed", payload(MIB))
    assert len(cluster.files("node-2")) == 9


def test_chaos_keeps_to_a_cluster_s_own_directory(cluster, bucket, tmp_path):
    for arguments in (("roll-back", "--node", "../.."), ("rogue", "zeros", "--node", "node-9")):
        assert cluster.run("chaos", *arguments, "--data", cluster.directory).returncode == 2
    assert (
        "is in use"
        in cluster.run(
            "chaos", "rogue", "zeros", "--node", "node-1", "--data", cluster.directory
        ).err
    )
    assert cluster.run("chaos", "flip", f"{bucket}/k", "--data", tmp_path).returncode == 1
    assert list(tmp_path.iterdir()) == []


def test_a_bad_sector_with_no_parity_to_spare_costs_only_its_group(cluster, client, bucket):
    client.put(bucket, "k", data := payload(4 * MIB))
    fragments = cluster.fragments(bucket, "k")
    for fragment in fragments[4:]:
        fragment.path.unlink()
    flip_block(fragments[3], group=23)  # the object's last block
    survivors = cluster.snapshot()
    assert client.audit().verdict == "lost"
    assert survivors.items() <= cluster.snapshot().items()
    cluster.kill(fragments[0].node, fragments[1].node)
    start = 23 * fragments[0].segment.geometry.block_bytes
    assert client.get(bucket, "k", length=start) == data[:start]


def test_a_fragment_that_its_disk_cannot_take_back_moves_to_a_spare(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    before, victim = cluster.snapshot(), cluster.fragments(bucket, "k")[2]
    flip_block(victim, group=4)
    cluster.revive(victim.node, rogue="read_only")
    [finding] = client.audit().findings
    assert (finding.node, finding.groups, finding.repaired) == (victim.node, [(4, 4)], True)
    moved = cluster.fragments(bucket, "k")[2]
    assert (moved.node != victim.node, moved.path.read_bytes()) == (True, before[victim.path])
