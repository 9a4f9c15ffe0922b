"""Twenty nodes, which is enough for node sets and for a status by zones."""

import contextlib
import os
import re
import signal
import threading
from collections import defaultdict
from http.server import HTTPServer
from socketserver import BaseRequestHandler

import httpx
import pytest

from nacre_auditor.upkeep import node_watch
from nacre_core.crypto import key_file
from nacre_store.catalog.engine.database import Catalog
from support.cluster import ROGUE, wait_until
from support.data import KIB, payload
from support.launcher import NACRE, spawn
from support.load import Load
from support.tampering import sql


def sets_in(own):
    found = defaultdict(set)
    held = "SELECT segment_id, name FROM fragments f JOIN nodes ON id = node_id"
    held += " WHERE f.state = 'placed'"
    for segment_id, name in sql(own.layout.location, held):
        found[segment_id].add(name)
    return {frozenset(it) for it in found.values()}


def fill(client, prefix, count):
    for number in range(count):
        client.put("bkt", f"{prefix}{number}", payload(64 * KIB))


def test_segments_keep_to_node_sets_through_a_rebuild_and_status_stays_short(rig):
    own = rig(20, "rs:4+2").start()
    (client := own.client).create_bucket("bkt")
    fill(client, "a", 120)
    assert 15 <= len(before := sets_in(own)) <= 20

    own.kill("node-7")
    lines = own.ok("status").splitlines()
    assert [it.split()[:2] for it in lines if it.startswith("node-")] == [["node-7", "AWAY"]]
    assert any("19 of 20 nodes online" in it for it in lines)
    assert len(lines) < 20 and max(map(len, lines)) < 200
    with httpx.Client(base_url=f"{client.url}/ui/", trust_env=False) as web:
        web.post("sign-in", data={"token": own.token})
        pages = [web.get("nodes", params=it).text for it in ({}, {"zone": "20 zones"})]
    assert [len(re.findall("<b>node-", it)) for it in pages] == [1, 20]

    fill(client, "b", 20)
    assert len(sets_in(own)) <= 20  # no write has taken a stand-in
    own.ok("nodes", "drain", "node-7", "--wait")
    after = sets_in(own)
    assert len(after) <= 21 and "node-7" not in set().union(*after)
    assert {it for it in before if "node-7" not in it} <= after

    own.kill("gateway-1")
    sql(own.layout.location, "UPDATE node_sets SET document = x'5bff'")  # so they are learnt again
    fill(own.start("gateway-1").client, "c", 60)
    assert len(sets_in(own) - after) < 12  # it would be 19 with sets made anew


def test_status_counts_only_the_absent_nodes_that_share_a_segment(rig, location):
    own = rig(6, "copies:3", location).start()
    (client := own.client).create_bucket("bkt")
    while len(found := sets_in(own)) < 2:
        fill(client, "a", 1)
    first, second = found
    one, other = min(first - second), min(second - first)
    own.kill(one, other)
    assert client.status().margin == 1
    own.kill(min(first - {one}))
    assert client.status().margin == 0


def test_nodes_are_restarted_one_by_one_and_no_request_fails(rig):
    own = rig(5, "rs:2+2", manual="false").start()
    (client := own.client).create_bucket("bkt")
    with Load([client]).running() as load:
        for name in own.nodes:
            load.wait_for(10)
            assert "may be stopped now" in own.ok("nodes", "may-stop", name, "--wait")
            own.kill(name, how=signal.SIGTERM)
            load.wait_for(10)
            other = own.nodes[own.nodes.index(name) - 1]
            refused = own.run("nodes", "may-stop", other)
            assert (refused.returncode, f"already lacks {name}." in refused.out) == (1, True)
            assert client.may_stop_node(name).is_stopped
            own.start(name)
    assert {len(it) for it in load.possible.values()} == {1}
    load.require({it.key: client.get("bkt", it.key) for it in client.objects("bkt")})


@pytest.mark.parametrize("command", ["may-stop", "drain"])
def test_waiting_outlasts_a_restart_of_the_gateway(rig, tmp_path, command):
    own, log = rig(3, "rs:1+1").start(), tmp_path / "waiting"
    own.client.create_bucket("bkt")
    own.kill("node-1", "auditor-1")
    env = os.environ | {"NACRE_URL": own.url("gateway-1"), "NACRE_TOKEN": own.token}
    waiting = own.processes["cli"] = spawn([*NACRE, "nodes", command, "node-2", "--wait"], log, env)
    wait_until(log.read_text, "it waits")
    own.kill("gateway-1")
    wait_until(lambda: "no longer answers" in log.read_text(), "it misses the gateway")
    own.start("node-1", "auditor-1", "gateway-1")
    assert waiting.wait(60) == 0


def test_no_node_may_stop_that_writes_or_damaged_data_need(rig):
    own = rig(4, "rs:2+2").start()
    (client := own.client).create_bucket("bkt")
    fill(client, "a", 1)
    assert client.may_stop_node("node-1").may_stop
    own.files("node-2")[0].unlink()
    client.audit(repair=False)
    assert client.may_stop_node("node-2").may_stop
    assert "waits for repair, such as bkt/a0" in client.may_stop_node("node-1").reasons[0]
    client.audit()
    client.create_bucket("wide", profile="rs:3+1")
    assert "need 4 nodes with room, and 3" in client.may_stop_node("node-1").reasons[0]
    assert "There is no node" in own.run("nodes", "may-stop", "node-9").err


def test_a_node_that_is_slow_or_breaks_off_is_not_taken_for_stopped(rig):
    def require_a_no(symptom):
        advice = client.may_stop_node("node-3")
        assert (advice.may_stop, advice.is_stopped) == (False, False)
        assert "latest changes might not be recoverable" in advice.reasons[1]
        assert advice.reasons[-1].startswith(f"It {symptom}")

    own = rig(4, "rs:2+2").start()
    (client := own.client).create_bucket("bkt")
    own.kill("node-1", "node-2")
    own.processes["node-3"].send_signal(signal.SIGSTOP)
    require_a_no("gave no answer")
    own.kill("node-3")
    with HTTPServer(("127.0.0.1", own.ports["node-3"]), BaseRequestHandler) as closing_at_once:
        threading.Thread(target=closing_at_once.serve_forever, daemon=True).start()
        require_a_no("broke off the call")
        closing_at_once.shutdown()
    assert client.may_stop_node("node-3").is_stopped


def test_a_node_that_only_the_gateway_cannot_reach_is_not_taken_for_stopped(rig):
    own = rig(4, "rs:2+2")
    own.launcher = [*ROGUE, f"cut_off:{own.ports['node-3']}"]
    (client := own.start().client).create_bucket("bkt")
    own.kill("node-1", "node-2")
    own.processes["gateway-1"].send_signal(signal.SIGUSR1)
    wait_until(lambda: not client.nodes()[2].online, "it is cut off")
    advice = client.may_stop_node("node-3")
    assert (advice.may_stop, advice.is_stopped) == (False, False)


@pytest.mark.parametrize(("first", "reason"), [("away", "lacks node-1"), ("bad", "waits for")])
def test_a_scrub_s_finding_adds_to_other_trouble_against_stopping_a_third_node(rig, first, reason):
    own = rig(5, "rs:2+3").start()
    (client := own.client).create_bucket("bkt")
    fill(client, "a", 1)
    if first == "away":
        own.kill("node-1")
    else:
        own.files("node-1")[0].unlink()
        client.audit(repair=False)
    assert client.may_stop_node("node-3").may_stop
    [(node_id,)] = sql(own.layout.location, "SELECT id FROM nodes WHERE name = 'node-2'")
    cluster_id = bytes.fromhex(client.status().cluster_id)
    with contextlib.closing(Catalog(own.layout.location)) as catalog:
        catalog.unlock(key_file.load(own.layout.master_key), cluster_id)
        catalog.write_aside_now(node_watch.queue_findings, node_id, [own.files("node-2")[0].name])
    assert reason in client.may_stop_node("node-3").reasons[0]


def test_a_flapping_node_does_not_queue_a_dead_one_s_data_again(rig):
    def is_noted_away(name):
        query = "SELECT name FROM nodes JOIN histories ON id = node_id WHERE away_since > 0"
        return (name,) in sql(own.layout.location, query)

    own = rig(5, "rs:1+1", manual="false", grace_s=1)
    own.launcher = [*ROGUE, "hurry"]
    (client := own.start().client).create_bucket("bkt")
    fill(client, "a", 10)
    own.kill("node-1")
    wait_until(
        lambda: is_noted_away("node-1") and not client.nodes()[0].fragment_count, "it is rebuilt"
    )
    for _ in range(2):
        own.kill("node-2")
        wait_until(lambda: is_noted_away("node-2"), "it is missed")
        own.start("node-2")
        wait_until(lambda: not is_noted_away("node-2"), "it is back")
    assert len(re.findall("absent node holds' node='node-1'", own.log_path.read_text())) == 1


def test_a_spare_that_takes_no_write_is_passed_over(rig):
    own = rig(19, "rs:4+2").start()
    (client := own.client).create_bucket("bkt")
    fill(client, "a", 1)
    [holders] = sets_in(own)
    spares = {name: own.layout.nodes / name / "incoming" for name in set(own.nodes) - holders}
    for folder in spares.values():  # though each says that it has room
        folder.rmdir()
        folder.touch()
    own.kill(dead := min(holders))
    client.change_node(dead, draining=True)
    query = "SELECT name FROM fragments JOIN nodes ON id = node_id WHERE generation = 1"
    [(first_choice,)] = wait_until(lambda: sql(own.layout.location, query), "a spare is tried")
    spares[able := min(spares.keys() - {first_choice})].unlink()
    wait_until(
        lambda: client.audit() and sets_in(own) == {holders - {dead} | {able}}, "it is rebuilt"
    )


def test_nodes_that_join_together_are_filled_within_node_sets(rig):
    own = rig(18, "rs:4+2", move_mib_per_s=100).start()
    (client := own.client).create_bucket("bkt")
    fill(client, "a", 60)
    own.kill("auditor-1")
    for name in (added := [f"node-{number}" for number in range(19, 25)]):
        own.ok("nodes", "add", name, own.url(name), own.layout.nodes / name)
    own.start(*added, "auditor-1").ok("jobs", "--wait")
    held = {it.name: it.fragment_count for it in client.nodes()}
    assert all(held[name] >= 8 for name in added), held  # 15 would be even
    assert len(sets_in(own)) <= 36  # of 24 sets, with some that a full member has kept apart
    assert client.audit().verdict == "intact"
