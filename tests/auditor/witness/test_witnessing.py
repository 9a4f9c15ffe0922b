"""What a witness finds, and what it must not."""

import asyncio
import contextlib
import json
import os
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from nacre import Edit
from nacre_auditor.outside.route import Route
from nacre_auditor.witness import accounts
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.service import once
from nacre_core.wire.errors import UnavailableError
from support.cluster import ROGUE, query, run_nacre, state_of, wait_until
from support.data import KIB, MIB, flip_block, payload
from support.launcher import spawn
from support.witness import Witness


def blamed(report):
    return sorted((it.node, it.kind) for it in report.findings if it.blamed)


def test_it_fetches_once_learns_no_name_and_chains_its_reports(cluster, client, bucket, witness):
    client.put(bucket, "a-secret-name", data := payload(20 * MIB))
    client.put(bucket, "tiny", b"x")
    stored = sum(path.stat().st_size for path in cluster.files())
    first = witness.intact()
    assert (first.bytes_taken_in, first.bytes_by_own_hashes) == (stored, stored)
    assert (first.bytes_added, first.bytes_by_tags_only) == (20 * MIB + 1, 0)
    second = witness.round()
    assert (second.witness.bytes_taken_in, second.witness.bytes_by_own_hashes) == (0, stored)
    assert (second.file_count, 20 * second.bytes_transferred < stored) == (2, True)
    assert "with its own hashes" in witness.run("--direct").out

    kept = b"".join(it.read_bytes() for it in witness.data.rglob("*") if it.is_file())
    assert not any(it in kept for it in (b"a-secret-name", data[:16], cluster.token.encode()))
    assert not any(it.stat().st_mode & 0o77 for it in witness.data.rglob("*"))
    files = sorted(witness.data.glob("reports/*"))
    assert "1 to 3" in run_nacre("report", "verify", *files, "--key", second.signer).out


@pytest.mark.parametrize("profile", ["rs:4+2", "pqrs:4", "array:4+2", "copies:3"])
def test_an_owner_who_makes_every_tag_anew_is_found(cluster, client, tmp_path, profile):
    client.create_bucket("watched", profile=profile)
    client.put("watched", "real", payload(MIB))
    witness = Witness(client, "watched", tmp_path)
    cluster.chaos("decoy", "watched/decoy")
    witness.intact()
    before, real = cluster.snapshot(), cluster.fragments("watched", "real")
    refused = run_nacre("chaos", "retag", "watched/real", "--data", cluster.directory)
    assert (refused.returncode, cluster.snapshot()) == (2, before)
    decoy = cluster.fragments("watched", "decoy")
    assert not {*decoy[0].segment.key_ids[1:]} & {*real[0].segment.key_ids}

    cluster.chaos("retag", "watched/decoy")
    guilty = sorted((it.node, "corrupt") for it in decoy if it.path.read_bytes() != before[it.path])
    assert client.audit().verdict == "intact"  # so the forgery is a good one
    for _ in range(2):
        found = witness.round()
        assert (found.verdict, blamed(found)) == ("lost", guilty)
        assert "given valid tags" in found.witness.alerts[0]


def test_damage_is_blamed_and_a_repair_restores_what_it_took_in(cluster, client, bucket, witness):
    for key in ("rotten", "gone"):
        client.put(bucket, key, payload(2 * MIB))
    rotten, gone = cluster.fragments(bucket, "rotten")[0], cluster.fragments(bucket, "gone")[5]
    flip_block(rotten)
    gone.path.unlink()
    found = witness.round()
    assert blamed(found) == sorted([(rotten.node, "corrupt"), (gone.node, "missing")])
    assert (found.verdict, found.witness.bytes_by_tags_only) == ("damaged", 0)
    assert client.audit().verdict == "repaired"
    assert witness.intact().bytes_taken_in == 0

    cluster.chaos("forge", f"{bucket}/gone", "--node", gone.node)
    cluster.kill(away := cluster.fragments(bucket, "gone")[0].node)
    found = witness.round()
    assert (blamed(found), found.witness.alerts) == ([(gone.node, "corrupt")], [])
    assert (away, "offline") in [(it.node, it.kind) for it in found.findings]


def test_what_waits_for_its_turn_is_checked_with_the_tags(cluster, client, bucket, witness):
    for key in range(6):
        client.put(bucket, str(key), payload(2 * MIB))
    slowly = "--period-s", "0.1", "--intake-mib-per-s", "10"
    first = witness.intact(*slowly)
    assert first.bytes_by_own_hashes > 0 < first.bytes_by_tags_only
    assert witness.intact().bytes_taken_in == first.bytes_by_tags_only


def test_nodes_that_prove_and_will_not_be_read_raise_an_alert(small, tmp_path):
    small.client.put(small.client.create_bucket("bkt").name, "k", payload(MIB))
    witness = Witness(small.client, "bkt", tmp_path)
    small.revive(*small.nodes, rogue="failing_reads")
    small.client.status()  # which tells them what is revoked
    first, second = witness.intact(), witness.intact()
    assert (first.bytes_by_own_hashes, first.segments_not_taken_in, first.alerts) == (0, 1, [])
    assert "could not take in" in second.alerts[0]


def test_a_manifest_of_many_stretches_is_followed(cluster, client, tmp_path, monkeypatch):
    bucket = client.create_bucket("bkt", undo_s=0).name
    for key in range(11):
        client.put(bucket, str(key), b"x" * 100)
    cluster.revive("gateway", rogue="short_manifests")
    monkeypatch.setattr(accounts, "PAGE_SEGMENTS_MAX", 4)
    grant = client.create_grant(bucket)
    plan = Plan(grant, Route(grant.url, False, is_direct=False), 1e6, 1e9, 1, None)

    def changes():
        report = asyncio.run(once(plan, tmp_path))
        assert (report.verdict, report.witness.bytes_by_tags_only) == ("intact", 0)
        return report.segments_checked, report.witness.bytes_added, report.witness.bytes_left

    assert changes() == (11, 1100, 0)
    for key in range(5):
        client.delete(bucket, str(key))
    for key in "abc":
        client.put(bucket, key, b"x" * 100)
    assert changes() == (9, 300, 500)


def test_what_is_deleted_or_moved_during_a_round_blames_nobody(start_cluster, tmp_path):
    own = start_cluster("--nodes", "4", "--profile", "rs:2+1")
    own.client.create_bucket("bkt")
    for key in ("deleted", "moved"):
        own.client.put("bkt", key, payload(4 * MIB))
    witness = Witness(own.client, "bkt", tmp_path)
    witness.intact()
    command = [*ROGUE, "freeze_before_intake", *map(str, witness.command), "--once"]
    process = spawn(command, log := tmp_path / "log", os.environ)
    try:
        wait_until(lambda: state_of(process.pid) == "T", "it has its manifest")
        own.client.delete("bkt", "deleted")
        holder = own.fragments("bkt", "moved")[0].node
        assert own.run("nodes", "drain", holder, "--wait").returncode == 0
        own.client.collect()
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.wait(60) == 0, log.read_text()
    assert "4.0 MiB was removed" in log.read_text()


def test_no_evidence_is_never_intact(cluster, client, bucket, witness, tmp_path):
    assert witness.round().verdict == "inconclusive"  # the bucket is empty
    client.put(bucket, "k", b"x")
    witness.intact()
    cluster.kill("gateway")
    assert "takes no connection" in witness.round().notes[0]
    cluster.revive("gateway")
    client.revoke_grant(witness.grant.id)
    revoked = witness.round()
    assert (revoked.verdict, "revoked" in revoked.notes[0]) == ("inconclusive", True)
    brief = Witness(client, bucket, tmp_path, days=1e-6)
    wait_until(lambda: "expired" in str(brief.round().notes), "it has expired")
    assert Witness(client, bucket, tmp_path).intact().bytes_taken_in == 0  # renewed

    done = run_nacre(*witness.command[:4], "ab" * 32, "--data", tmp_path / "other", "--once")
    assert (done.returncode, done.out, "not signed with the key" in done.err) == (1, "", True)
    other = Witness(client, client.create_bucket("other").name, tmp_path).run()
    assert (other.returncode, "its own --data" in other.err) == (1, True)


def test_its_own_rot_blames_nobody_and_its_chain_outlives_its_state(client, bucket, witness):
    client.put(bucket, "k", payload(MIB))
    witness.intact()
    with contextlib.closing(sqlite3.connect(state := witness.data / "state.db")) as db, db:
        [(words,)] = db.execute("SELECT words FROM hashes")
        db.execute("UPDATE hashes SET words = ?", [bytes([words[0] ^ 1]) + words[1:]])
    again = witness.round()
    assert (again.verdict, "own hashes were damaged" in again.notes[0]) == ("intact", True)
    state.write_bytes(b"no database" * 100)
    assert "move it away" in witness.run().err
    state.unlink()
    last = witness.round()
    assert ("begun anew" in last.witness.alerts[0], last.witness.bytes_added) == (True, 0)
    files = sorted(witness.data.glob("reports/*"))
    assert "1 to 3" in run_nacre("report", "verify", *files, "--key", last.signer).out


def test_a_grant_that_does_not_follow_still_serves_it(cluster, client, bucket, tmp_path):
    client.put(bucket, "k", payload(MIB))
    witness, key = Witness(client, bucket, tmp_path), cluster.signing_key()
    old = witness.grant.model_dump(mode="json", exclude={"url", "right", "secret"})
    witness.file.write_text(json.dumps(key.signed("grant", old)))
    cluster.kill("gateway")
    assert witness.intact().bytes_by_own_hashes
    cluster.fragments(bucket, "k")[0].path.unlink()
    assert ((report := witness.round()).verdict, blamed(report)) == ("inconclusive", [])


@pytest.mark.long
def test_rounds_during_every_kind_of_change_blame_nobody(rig, location, tmp_path):
    own = rig(5, "rs:2+1", location, "https", move_mib_per_s=2).start()
    client, stop, killing = own.client, threading.Event(), threading.Event()
    client.create_bucket("bkt", undo_s=0)
    for key in range(8):
        client.put("bkt", f"large-{key}", payload(MIB + 1, key))
    witness, reports = Witness(client, "bkt", tmp_path / "outside"), []

    def change():
        for number in count():
            client.put("bkt", f"small-{number % 20}", payload(10 * KIB, number))
            client.edit("bkt", f"large-{number % 4}", Edit.insert(number, b"more"))
            if number % 5 == 4:
                try:
                    client.patch()
                except UnavailableError:  # as it should be, if a node dies before its challenge
                    if not killing.is_set():
                        raise
                client.collect()
            if stop.wait(0.05):
                return

    def watch():
        while not stop.is_set():
            reports.append(witness.round("--alert-share", "0.08"))

    def after_rounds(more):
        wanted = len(reports) + more
        wait_until(lambda: len(reports) >= wanted or any(it.done() for it in running), "it goes on")

    with ThreadPoolExecutor(2) as pool:
        running = [pool.submit(change), pool.submit(watch)]
        try:
            after_rounds(3)
            own.ok("nodes", "drain", "node-1", "--wait")
            after_rounds(2)
            healthy = list(reports)
            killing.set()
            own.kill("node-2")
            own.layout = type(own.layout)(own.layout.root / "second", own.layout.location)
            own.ok(
                "nodes",
                "replace",
                "node-2",
                own.layout.nodes / "node-2",
                "--url",
                own.url("node-2"),
            )
            own.start("node-2")
            wait_until(lambda: client.audit().verdict == "intact", "it is rebuilt")
        finally:
            stop.set()
        for it in running:
            it.result()
    assert [it for it in healthy if it.verdict != "intact"] == []
    assert [finding for it in reports for finding in blamed(it)] == []
    assert sum(it.witness.bytes_replaced for it in reports)
    assert [alert for it in reports for alert in it.witness.alerts] == []
    witness.intact()


def test_no_node_is_blamed_for_a_name_that_has_rotted_in_the_catalog(
    cluster, client, bucket, witness
):
    client.put(bucket, "k", payload(MIB))
    renamed, _, forged = cluster.fragments(bucket, "k")[:3]
    rot = "UPDATE fragments SET generation = 64 WHERE number = 0 AND segment_id = ?"
    query(cluster, rot, renamed.segment.id)
    witness.intact()
    content = bytearray(forged.path.read_bytes())
    content[len(content) // 2] ^= 1
    forged.path.with_suffix(".9").write_bytes(content)
    forged.path.unlink()
    assert blamed(witness.round()) == [(forged.node, "corrupt")]
