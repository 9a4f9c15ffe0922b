"""A witness holds the owner to account for what leaves a bucket, and for the chain of reports."""

import contextlib
import json
import os
import signal
import sqlite3
from itertools import pairwise

from nacre import Edit, ObjectLock
from nacre.local import chaos
from nacre_core.reports import chain
from nacre_store.catalog.upkeep import reports as stored_reports
from support.cluster import NACRE, await_health, fetch, free_port, query, run_nacre, wait_until
from support.data import KIB, MIB, payload
from support.launcher import spawn
from support.s3 import Endpoint
from support.witness import Witness


def changes(seen):
    return seen.bytes_added, seen.bytes_replaced, seen.bytes_left, seen.alerts


def test_what_is_written_anew_counts_as_replaced_and_a_deletion_does_not(small, tmp_path):
    client = small.client
    client.create_bucket("bkt", undo_s=0, object_lock=ObjectLock(mode="governance", days=1))
    for key in range(8):
        client.put("bkt", str(key), payload(10 * KIB))
    witness = Witness(client, "bkt", tmp_path)
    assert changes(witness.intact()) == (80 * KIB, 0, 0, [])
    client.collect()  # which merges them
    assert changes(witness.intact()) == (0, 80 * KIB, 0, [])

    for profile in ("rs:1+2", "rs:1+1"):  # twice, so the witness never sees the first successor
        assert small.run("mb", "bkt", "--change", "--profile", profile, "--recode").returncode == 0
        assert small.run("jobs", "--wait").returncode == 0
    assert changes(witness.intact()) == (0, 80 * KIB, 0, [])

    # The lock goes a round before its bytes do, which hide among new ones.
    client.change_bucket("bkt", undo_s=3600)
    client.delete("bkt", "3", version=client.stat("bkt", "3").version, bypass_governance=True)
    assert changes(witness.intact()) == (0, 0, 0, [])
    for key in range(8):
        client.put("bkt", f"new-{key}", payload(10 * KIB))
    client.collect()
    seen = witness.intact("--alert-share", "0.2")
    assert (seen.bytes_left, seen.locked_bytes_left) == (10 * KIB, 10 * KIB)
    assert seen.alerts == ["10.0 KiB that was under a lock is gone, and was not replaced."]
    assert changes(witness.intact()) == (0, 0, 0, [])


def test_a_patch_replaces_and_a_large_deletion_raises_an_alert(client, tmp_path, webhook):
    client.create_bucket("bkt", undo_s=0)
    for key in range(4):
        client.put("bkt", str(key), payload(2 * MIB))
    witness, (url, taken) = Witness(client, "bkt", tmp_path), webhook
    env = {"NACRE_WEBHOOK_URL": url}
    witness.intact(env=env)
    client.edit("bkt", "0", Edit.insert(5, b"more"))
    client.patch()
    assert changes(witness.intact(env=env)) == (4, 2 * MIB, 0, [])

    client.delete("bkt", "1")
    client.put("bkt", "as large", payload(2 * MIB))
    [alert] = witness.intact(env=env).alerts
    assert (alert, taken) == ("2.0 MiB, or 25% of the bucket, is gone and was not replaced.", [])
    client.delete("bkt", "2")
    assert witness.intact("--alert-share", "0.3", env=env).alerts == []
    assert [(it["event"], it["text"].endswith(alert)) for it in taken] == [("data-left", True)]


def test_only_new_bytes_that_pass_a_proof_replace_anything(small, tmp_path):
    client = small.client
    client.create_bucket("bkt", undo_s=0)
    for key in "abcd":
        client.put("bkt", key, payload(2 * MIB))
    witness = Witness(client, "bkt", tmp_path)
    witness.intact()

    def pass_off(old, new):
        ids = [small.fragments("bkt", it)[0].segment.id for it in (old, new)]
        query(small, "INSERT INTO successions VALUES (?, ?, ?, 0)", *ids, 2 * MIB)
        client.delete("bkt", old)

    pass_off("a", "d")
    assert changes(witness.intact())[:3] == (0, 0, 2 * MIB)
    client.put("bkt", "new", payload(2 * MIB))
    for old in "bc":
        pass_off(old, "new")
    assert changes(witness.intact())[:3] == (0, 2 * MIB, 2 * MIB)

    client.put("bkt", "hollow", payload(2 * MIB))
    for fragment in small.fragments("bkt", "hollow"):
        fragment.path.unlink()
    pass_off("d", "hollow")
    assert [changes(witness.round().witness)[1:3] for _ in range(2)] == [(0, 0), (0, 2 * MIB)]


def test_a_lock_s_date_outlives_a_rewrite_and_a_lifted_hold_raises_nothing(small, tmp_path):
    client, s3 = small.client, Endpoint.of(small).boto
    client.create_bucket("bkt", undo_s=0, object_lock=ObjectLock(mode="governance", days=3650))
    versions = {it: client.put("bkt", it, payload(10 * KIB)).version for it in "abcdefgh"}
    s3.put_object_legal_hold(Bucket="bkt", Key="a", LegalHold={"Status": "ON"})
    witness = Witness(client, "bkt", tmp_path)
    witness.intact()
    s3.put_object_legal_hold(Bucket="bkt", Key="a", LegalHold={"Status": "OFF"})
    for key in versions:
        s3.put_object_retention(Bucket="bkt", Key=key, Retention={}, BypassGovernanceRetention=True)
    client.collect()
    report = witness.round()
    assert changes(report.witness) == (0, 80 * KIB, 0, [])
    assert "80.0 KiB is no longer locked" in report.notes[0]
    client.delete("bkt", "b", version=versions["b"])
    assert witness.intact().locked_bytes_left == 10 * KIB


def test_a_long_line_of_successors_is_followed_to_its_end(small, tmp_path):
    client = small.client
    client.create_bucket("bkt", undo_s=0)
    client.put("bkt", "k", payload(10 * KIB))
    witness, first = Witness(client, "bkt", tmp_path), small.fragments("bkt", "k")[0].segment.id
    witness.intact()
    client.put("bkt", "k", payload(10 * KIB))
    line = [
        first,
        *(it.to_bytes(16) for it in range(2000)),
        small.fragments("bkt", "k")[0].segment.id,
    ]
    with contextlib.closing(sqlite3.connect(small.layout.catalog, timeout=30)) as db, db:
        db.executemany("INSERT INTO successions VALUES (?, ?, 10240, 0)", pairwise(line))
    assert changes(witness.intact()) == (0, 10 * KIB, 0, [])


def test_a_chain_that_was_cut_or_rewritten_shows(small, tmp_path):
    client = small.client
    client.put(client.create_bucket("bkt").name, "k", b"x")
    reports = [json.loads(client.report_json(client.audit().id)) for _ in range(3)]
    witness = Witness(client, "bkt", tmp_path)
    assert witness.intact().head.number == 3

    def verify(documents):
        (file := tmp_path / "chain").write_text(json.dumps(documents))
        noted = witness.data / "reports/00000001.json"
        done = run_nacre("report", "verify", file, "--key", client.public_key(), "--witness", noted)
        return done.returncode, done.out + done.err

    other = client.report("3").model_copy(update={"notes": ["other"]})
    rewritten, link = chain.append(other, chain.Link.of(reports[1]), small.signing_key())
    for documents, status, words in [
        (reports, 0, "as they were when the witness looked"),
        (reports[:2], 1, "cut short"),
        ([*reports[:2], rewritten.model_dump(mode="json")], 1, "rewritten"),
    ]:
        assert (verify(documents)[0], words in verify(documents)[1]) == (status, True)

    with chaos._catalog_of(small.layout) as catalog:
        catalog.write_now(stored_reports.set_last_link, link)
    assert "rewritten" in witness.intact().alerts[0]


def test_it_runs_on_its_schedule_resumes_after_a_crash_and_shows_in_the_console(
    cluster, client, bucket, tmp_path, sign_in
):
    client.put(bucket, "k", payload(8 * MIB))
    witness = Witness(client, bucket, tmp_path, label="State <archive>")
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [*NACRE, *map(str, witness.command), "--port", str(port), "--period-s", "0.5"]

    def run_until(condition, what, *flags):
        process = spawn([*command, *flags], tmp_path / "log", os.environ)
        try:
            await_health(url)
            wait_until(condition, what)
            return {it: fetch(url + it) for it in ("/", "/-/metrics", "/v1/audits?limit=1")}
        finally:
            process.send_signal(signal.SIGKILL)
            process.wait(60)

    run_until(lambda: "taking in" in fetch(url).text, "it takes in", "--intake-mib-per-s", "0.1")
    pages = run_until(lambda: fetch(f"{url}/v1/audits/3").is_success, "it has run three rounds")
    assert "with its own hashes" in pages["/"].text
    assert 'nacre_witness_verdict{verdict="intact"} 1.0' in pages["/-/metrics"].text
    [newest] = pages["/v1/audits?limit=1"].json()["reports"]
    assert (newest["verdict"], witness.round().number > newest["number"]) == ("intact", True)

    assert "Its witness said intact" in cluster.run("grant", "ls").out
    page = sign_in().get("buckets").text
    assert ("Witnesses" in page, "State &lt;archive&gt;" in page) == (True, True)
