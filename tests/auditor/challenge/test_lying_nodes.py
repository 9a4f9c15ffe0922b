"""Nodes that forge, deny or replay, and an encoder that is wrong."""

import pytest

import nacre
from nacre_core.format.record import Trailer
from support.data import MIB, findings, flip_block, overwrite, payload


@pytest.mark.parametrize("number", [0, 5], ids=["data", "parity"])
def test_a_forged_block_is_pinned_on_its_node(cluster, client, bucket, number):
    client.put(bucket, "k", data := payload(2 * MIB))
    before, node = cluster.snapshot(), cluster.fragments(bucket, "k")[number].node
    forged = cluster.run(
        "chaos", "forge", f"{bucket}/k", "--data", cluster.directory, "--node", node
    )
    assert forged.returncode == 0, forged.err
    assert client.get(bucket, "k") == data
    report = client.audit()
    assert (report.verdict, findings(report)) == ("repaired", [(node, "corrupt")])
    assert "keyed tag" in report.findings[0].detail
    assert cluster.snapshot() == before


def test_collusion_never_reaches_a_reader_and_every_full_audit_exposes_it(cluster, client, bucket):
    client.put(bucket, "k", payload(16 * MIB))
    assert cluster.run("chaos", "forge", f"{bucket}/k", "--data", cluster.directory).returncode == 0
    forged = cluster.snapshot()
    report = client.audit()
    with pytest.raises(nacre.DataLostError):
        client.get(bucket, "k")
    guilty = [
        fragment.node for fragment in cluster.fragments(bucket, "k") if fragment.number in (0, 4, 5)
    ]
    assert (report.verdict, findings(report)) == ("lost", sorted((n, "corrupt") for n in guilty))
    assert cluster.snapshot() == forged


def test_a_node_that_denies_its_rot_is_found_all_the_same(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    before, victim = cluster.snapshot(), cluster.fragments(bucket, "k")[2]
    cluster.go_rogue("deny", victim.node)
    flip_block(victim, group=11)
    [finding] = client.audit().findings
    assert (finding.node, finding.groups, finding.repaired) == (victim.node, [(11, 11)], True)
    assert cluster.snapshot() == before


@pytest.mark.parametrize("lie", ["zeros", "from-map", "replay", "wrong-answers", "false-proof"])
def test_a_node_with_good_blocks_and_false_answers_never_passes(cluster, client, bucket, lie):
    client.put(bucket, "k", payload(MIB))
    liar = cluster.fragments(bucket, "k")[1].node
    cluster.go_rogue(lie, liar)
    client.audit()
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(liar, "corrupt")])
    assert "contradicts" in report.findings[0].detail


def test_with_m_nodes_dead_one_forged_byte_is_found_and_blamed_by_moving_little(
    cluster, client, bucket
):
    client.put(bucket, "k", payload(192 * MIB))
    first, second, forger, *_ = (fragment.node for fragment in cluster.fragments(bucket, "k"))
    cluster.chaos("forge", f"{bucket}/k", "--node", forger)
    cluster.kill(first, second)
    report = client.audit(repair=False)
    assert [(it.node, it.kind) for it in report.findings if it.blamed] == [(forger, "corrupt")]
    assert 100 * report.bytes_transferred < report.bytes_covered


@pytest.mark.parametrize(
    ("trick", "kind"),
    [("replayed", "corrupt"), ("tags-only", "corrupt"), ("short", "stalled"), ("long", "stalled")],
)
def test_a_node_with_true_signatures_and_no_true_proof_never_passes(
    cluster, client, bucket, trick, kind
):
    client.put(bucket, "k", payload(MIB))
    liar = cluster.fragments(bucket, "k")[1].node
    cluster.revive(liar, rogue=f"proof:{trick}")
    client.audit()
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(liar, kind)])


def test_all_nodes_answering_zeros_never_pass(cluster, client, bucket):
    client.put(bucket, "k", payload(1000))
    liars = [fragment.node for fragment in cluster.fragments(bucket, "k")]
    cluster.go_rogue("zeros", *liars)
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", sorted((n, "corrupt") for n in liars))


def test_a_malformed_answer_neither_passes_nor_is_blamed(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    node = cluster.fragments(bucket, "k")[0].node
    cluster.revive(node, rogue="short_answers")
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(node, "stalled")])
    assert not report.findings[0].blamed


def test_a_repair_that_the_node_drops_is_not_called_repaired(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    victim = cluster.fragments(bucket, "k")[0]
    cluster.revive(victim.node, rogue="forget_repairs")
    flip_block(victim)
    report = client.audit()
    assert (report.verdict, report.findings[0].repaired) == ("damaged", False)


def test_wrong_parity_with_valid_tags_is_rewritten_under_a_new_id(cluster, client, bucket):
    cluster.revive("gateway", rogue="wrong_parity")
    info = client.put(bucket, "k", data := payload(MIB))
    old, old_bytes = cluster.fragments(bucket, "k"), cluster.snapshot()
    cluster.revive("gateway")

    report = client.audit()
    assert (report.verdict, findings(report)) == ("repaired", [(old[5].node, "incoherent")])
    assert not report.findings[0].blamed
    assert old_bytes.items() <= cluster.snapshot().items()  # no nonce was used again
    assert client.collect().fragments_deleted == 6
    assert cluster.fragments(bucket, "k")[0].segment.id != old[0].segment.id
    assert (client.get(bucket, "k"), client.stat(bucket, "k").etag) == (data, info.etag)
    assert client.audit().verdict == "intact"


def test_collusion_that_a_read_has_met_is_never_forgotten(cluster, client, bucket):
    client.put(bucket, "k", payload(16 * MIB))
    cluster.run("chaos", "forge", f"{bucket}/k", "--data", cluster.directory)
    with pytest.raises(nacre.DataLostError):
        client.get(bucket, "k")
    assert [client.audit(coverage=share).verdict for share in (0.01, 1, 1)] == ["lost"] * 3


def test_spoilt_tags_met_by_a_sample_are_all_mended(cluster, client, bucket):
    client.put(bucket, "k", payload(16 * MIB))
    before, victim = cluster.snapshot(), cluster.fragments(bucket, "k")[4]
    for group in range(victim.segment.geometry.groups):
        end = victim.segment.record_offset(group, 4) + victim.segment.record_bytes
        spoilt = Trailer.of(before[victim.path][:end])._replace(audit_tag=bytes(16)).pack()
        overwrite(victim.path, end - len(spoilt), spoilt)
    assert client.audit(coverage=0.1).verdict == "repaired"
    assert cluster.snapshot() == before


def test_a_node_cannot_dodge_a_sample_by_stalling(cluster, client, bucket):
    client.put(bucket, "k", payload(16 * MIB))
    victim = cluster.fragments(bucket, "k")[4]
    flip_block(victim, group=33)
    cluster.revive(victim.node, rogue="short_answers")
    assert findings(client.audit(coverage=0.01)) == [(victim.node, "stalled")]
    cluster.revive(victim.node)
    assert findings(client.audit(coverage=0.01)) == [(victim.node, "corrupt")]


@pytest.mark.parametrize("behaviour", ["hang", "drip"])
def test_a_node_that_dawdles_holds_up_nobody_and_neither_passes_nor_is_blamed(
    cluster, client, bucket, behaviour
):
    client.put(bucket, "k", data := payload(10 * MIB))
    slow = cluster.fragments(bucket, "k")[0].node
    cluster.go_rogue(behaviour, slow)
    assert client.get(bucket, "k") == data
    # Had the read waited for the node's deadline, it would have logged the node as away.
    assert "gave no answer" not in cluster.log_since_revival()
    report = client.audit()
    assert (report.verdict, findings(report)) == ("damaged", [(slow, "stalled")])
    assert [node.fault_count for node in client.status().nodes] == [0] * 7
