"""A cluster that nobody asks for anything."""

import time

import pytest

from support.cluster import query, wait_until
from support.data import KIB, MIB, findings, flip_block, payload

SMALL = ("--nodes", "3", "--profile", "rs:2+1")


def with_passes_just_done(start_cluster, names, *flags, **env):
    """Starts by hand, so that only the work under test is due when the cluster is left alone."""
    cluster = start_cluster(*flags, hurry=True, env={"NACRE_SAMPLE_PERIOD_S": "1e6", **env})
    cluster.client.create_bucket("alone")

    def leave_alone():
        for name in names:
            query(cluster, "INSERT INTO passes VALUES (?, NULL, ?)", name, time.time())
        cluster.manual = False
        return cluster.restart().client

    return cluster, leave_alone


def reports_of(client, origin):
    ended = [item for item in client.reports() if item.origin == origin and item.verdict]
    return [client.report(item.id) for item in reversed(ended)]


def test_rot_and_a_deleted_fragment_are_found_mended_and_told(start_cluster, webhook):
    url, alerts = webhook
    cluster = start_cluster(
        manual=False, env={"NACRE_PASS_PERIOD_S": "4", "NACRE_WEBHOOK_URL": url}
    )
    client = cluster.client
    client.create_bucket("alone")
    for key in ("rots", "vanishes", "doomed"):
        client.put("alone", key, payload(2 * MIB))
    wait_until(lambda: client.stat("alone", "doomed").checked_at, "a pass has checked it")
    before, rotten, gone = (
        cluster.snapshot(),
        *(cluster.fragments("alone", k)[5] for k in ("rots", "vanishes")),
    )
    flip_block(rotten, group=9)
    gone.path.unlink()
    wait_until(lambda: cluster.snapshot() == before, "both are mended")

    def found():
        return sorted(each for it in alerts for each in findings(client.report(it["report"])))

    wait_until(lambda: len(found()) >= 2, "both are told")
    assert {name for it in alerts for name in it["nodes"]} == {rotten.node, gone.node}
    assert {alert["event"] for alert in alerts} == {"damage"}
    assert found() == sorted([(rotten.node, "corrupt"), (gone.node, "missing")])
    assert (client.monitor().groups_damaged, client.monitor().groups_recovered) == (25, 25)

    for fragment in cluster.fragments("alone", "doomed")[:3]:
        fragment.path.unlink()
    wait_until(lambda: alerts[-1]["event"] == "loss", "the loss is told")
    told, passes = len(alerts), cluster.metrics()["nacre_passes_total:full"]
    wait_until(lambda: cluster.metrics()["nacre_passes_total:full"] > passes + 1, "more passes end")
    assert len(alerts) == told
    assert cluster.metrics("auditor")["nacre_segments_lost"] == client.status().segments_lost >= 1
    assert "secret-path" not in cluster.log_path.read_text()


def test_a_node_s_scrub_finds_rot_and_brings_forward_a_pass_over_that_node(start_cluster):
    cluster, leave_alone = with_passes_just_done(start_cluster, ["full", "coherence"], *SMALL)
    for key in ("rots", "forged"):
        cluster.client.put("alone", key, payload(300 * KIB))
    before, rotten = cluster.snapshot(), cluster.fragments("alone", "rots")[2]
    flip_block(rotten, group=1)
    cluster.chaos("forge", "alone/forged", "--node", rotten.node)  # which no scrub can see
    client = leave_alone()
    [report] = wait_until(
        lambda: [it for it in reports_of(client, "node") if it.findings], "that pass"
    )
    assert (report.findings[0].key, rotten.node in report.scope) == ("forged", True)
    assert cluster.snapshot() == before
    assert cluster.metrics()["nacre_scrub_findings_total"] == 1
    assert all(node.scrubbed_at for node in client.status().nodes)


def test_the_coherence_pass_finds_wrong_parity_and_absent_files(start_cluster):
    cluster, leave_alone = with_passes_just_done(start_cluster, ["full"], *SMALL)
    for key in ("incoherent", "vanishes", "sound"):
        cluster.client.put("alone", key, payload(2 * MIB))
    cluster.chaos("wrong-parity", "alone/incoherent")
    cluster.fragments("alone", "vanishes")[0].path.unlink()
    client = leave_alone()
    [report] = wait_until(lambda: reports_of(client, "queue"), "the queue is worked")
    assert {(each.key, each.kind) for each in report.findings} == {
        ("incoherent", "incoherent"),
        ("vanishes", "missing"),
    }
    assert (report.verdict, report.segments_checked) == ("repaired", 2)


def test_frequent_samples_find_wide_damage_and_state_their_chances(start_cluster):
    cluster, leave_alone = with_passes_just_done(
        start_cluster, ["full", "coherence"], *SMALL, NACRE_SAMPLE_PERIOD_S="0.2"
    )
    for number in range(128):
        cluster.client.put("alone", str(number), b"x")
    client = leave_alone()
    [quiet] = wait_until(lambda: reports_of(client, "sample"), "a sample is reported")
    assert (quiet.verdict, quiet.coverage) == ("intact", 0.01)
    assert quiet.detection[0].chance == pytest.approx(0.01, abs=1e-5)
    wait_until(lambda: cluster.metrics()["nacre_audits_total:intact"] > 5, "more samples are taken")
    assert len(reports_of(client, "sample")) == 1
    for path in cluster.files("node-1"):
        path.unlink()
    wait_until(lambda: reports_of(client, "sample")[-1].verdict == "repaired", "a sample finds it")


def test_the_full_pass_is_throttled_resumes_and_is_missed_when_behind(start_cluster):
    cluster, leave_alone = with_passes_just_done(start_cluster, [], *SMALL)
    cluster.client.put("alone", "k", payload(48 * MIB))
    assert (cluster.client.stat("alone", "k").checked_at, cluster.client.status().warnings) == (
        None,
        [],
    )
    query(cluster, "UPDATE segments SET checked_at = checked_at - 8 * 24 * 3600")
    assert "The scheduled audit is behind" in cluster.client.status().warnings[0]

    client = leave_alone()
    place = "SELECT after FROM passes WHERE name = 'full' AND length(after)"
    wait_until(lambda: query(cluster, place), "the pass has begun")
    cluster.kill("auditor")
    [(after,)] = query(cluster, place)
    cluster.revive("auditor")
    [report] = wait_until(lambda: reports_of(client, "pass"), "the pass ends")
    assert (report.segments_checked, after.hex() in report.scope) == (2, True)
    assert client.stat("alone", "k").checked_at
    assert client.status().warnings == []


def test_an_absent_node_gets_its_grace_then_its_data_is_rebuilt_and_its_surplus_collected(
    start_cluster, webhook
):
    url, alerts = webhook
    env = {"NACRE_GRACE_S": "4", "NACRE_WEBHOOK_URL": url}
    cluster = start_cluster(
        "--nodes", "5", "--profile", "rs:2+2", manual=False, hurry=True, env=env
    )
    client, stored = (
        cluster.client,
        {str(size): payload(size) for size in (1, MIB, 2 * MIB, 20 * MIB)},
    )
    client.create_bucket("alone")
    for key, data in stored.items():
        client.put("alone", key, data)
    before, away = cluster.snapshot(), cluster.fragments("alone", str(MIB))[0].node

    cluster.kill(away)
    since = wait_until(
        lambda: max((n.away_since for n in client.status().nodes if n.away_since), default=None),
        "noted",
    )
    wait_until(
        lambda: not any(away in client.stat("alone", key).nodes for key in stored), "it is rebuilt"
    )
    moves = wait_until(lambda: reports_of(client, "queue"), "it is reported")
    assert (moves[0].finished_at - since).total_seconds() >= 4
    assert {(it.node, it.kind, it.blamed, it.repaired) for it in moves[0].findings} == {
        (away, "offline", False, True)
    }
    assert (moves[0].verdict, client.audit().verdict) == ("repaired", "intact")

    cluster.revive(away)
    wait_until(lambda: not cluster.files(away), "the surplus is collected")
    assert sorted(cluster.snapshot().values()) == sorted(before.values())
    wait_until(lambda: len(alerts) == 2, "both are told")
    assert [(alert["event"], alert["nodes"]) for alert in alerts] == [
        ("node-away", [away]),
        ("node-back", [away]),
    ]
    cluster.kill(*[node for node in cluster.nodes if node != away][:2])
    assert {key: client.get("alone", key) for key in stored} == stored


def test_with_too_many_nodes_away_past_their_grace_nothing_is_destroyed(start_cluster):
    env = {"NACRE_GRACE_S": "1", "NACRE_PASS_PERIOD_S": "2"}
    cluster = start_cluster("--nodes", "5", "--profile", "rs:2+1", manual=False, env=env)
    client = cluster.client
    client.create_bucket("alone")
    client.put("alone", "k", data := payload(MIB))
    before, away = cluster.snapshot(), [item.node for item in cluster.fragments("alone", "k")[:2]]
    cluster.kill(*away)
    wait_until(lambda: cluster.metrics()["nacre_audits_total:inconclusive"] >= 6, "passes go on")
    assert (client.audit().verdict, client.collect().fragments_deleted) == ("inconclusive", 0)
    assert cluster.snapshot() == before
    cluster.revive(*away)
    assert client.get("alone", "k") == data


def test_the_auditor_dies_at_each_step_of_a_move(start_cluster):
    cluster = start_cluster("--nodes", "4", "--profile", "rs:1+2")
    client = cluster.client
    client.create_bucket("crash")
    client.put("crash", "k", data := payload(KIB))
    away = cluster.fragments("crash", "k")[0].node
    cluster.kill(away)
    query(
        cluster, "INSERT INTO histories SELECT id, 0, 0, NULL, 1, 0 FROM nodes WHERE name = ?", away
    )
    step = 4  # the earlier ones only examine
    while away in client.stat("crash", "k").nodes:
        cluster.revive("auditor", rogue=f"die:{(step := step + 1)}")
        assert cluster.http.post("/v1/audits").status_code == 503
        assert client.get("crash", "k") == data
    assert step >= 10
    cluster.revive("auditor", away)
    assert (client.audit().verdict, client.collect().fragments_unknown) == ("intact", 0)
    assert len(cluster.files()) == 3


def test_a_loss_is_told_even_if_the_auditor_dies_on_finding_it(start_cluster, webhook):
    url, alerts = webhook
    cluster, leave_alone = with_passes_just_done(start_cluster, [], *SMALL, NACRE_WEBHOOK_URL=url)
    cluster.client.put("alone", "k", payload(MIB))
    for fragment in cluster.fragments("alone", "k")[:2]:
        fragment.path.unlink()
    cluster.revive("auditor", rogue="die_on_a_loss")  # as soon as the loss is in the catalog
    assert cluster.http.post("/v1/audits").status_code == 503
    assert cluster.client.status().segments_lost == 1
    client = leave_alone()
    [alert] = wait_until(lambda: alerts, "it is told")
    assert (alert["event"], client.report(alert["report"]).finding_count) == ("loss", 2)


def test_a_node_that_is_back_within_a_pass_owes_what_it_missed(start_cluster):
    cluster, leave_alone = with_passes_just_done(start_cluster, ["full", "coherence"], *SMALL)
    cluster.client.put("alone", "k", payload(48 * MIB))
    client = leave_alone()
    cluster.kill("node-1")
    query(cluster, "UPDATE passes SET started_at = 0 WHERE name = 'full'")
    wait_until(lambda: query(cluster, "SELECT 1 FROM passes WHERE after != x''"), "a step is done")
    cluster.revive("node-1")
    wait_until(lambda: client.stat("alone", "k").checked_at, "all is checked", 50)
    assert cluster.metrics()["nacre_passes_total:full"] == 1
