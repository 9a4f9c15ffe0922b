"""The log says who changed what, and cannot be changed unnoticed."""

import csv
import io
import json
import signal
from datetime import UTC, datetime, timedelta

import pytest

import nacre
from nacre import Edit
from nacre_store.catalog import schema
from support.cluster import query, run_nacre
from support.folders import sha256, succeeded
from support.s3 import Endpoint, complete, upload_parts
from support.tampering import amend, destroy

PAIR = ("--nodes", "2", "--profile", "rs:1+1")


def test_every_kind_of_change_is_in_it_and_survives_the_catalog(start_cluster):
    own = start_cluster(*PAIR)
    client, at = own.client, {"Bucket": "bkt", "Key": "in/k"}
    client.create_bucket("bkt", object_lock=nacre.ObjectLock())
    key = client.create_key(label="scanner")
    s3 = Endpoint.of(own, key).boto
    first = s3.put_object(**at, Body=b"first")["VersionId"]
    complete(s3, *upload_parts(s3, at, [b"parts"]))
    with nacre.Client(own.url, key.token) as rest:
        rest.edit("bkt", "in/k", Edit.append(b"!"))
        with pytest.raises(nacre.PreconditionFailedError):
            rest.put("bkt", "in/k", b"refused", if_none_match="*")
        rest.delete("bkt", "in/k")
        rest.restore("bkt", "in/k", version=first)
    s3.put_object_legal_hold(**at, LegalHold={"Status": "ON"})
    s3.put_object_tagging(**at, Tagging={"TagSet": []})
    s3.delete_objects(Bucket="bkt", Delete={"Objects": [{"Key": "in/k", "VersionId": first}]})
    client.put("bkt", "in-other", b"")
    client.change_bucket("bkt", undo_s=60)
    client.revoke_key(key.access_key)

    events = [*client.log()]
    by_key = ["stored", "replaced", "edited", "deleted", "restored", "locked", "tagged"]
    by_key.append("version-deleted")
    assert [it.action for it in events] == [
        "bucket-created",
        "key-created",
        *by_key,
        "stored",
        "bucket-changed",
        "key-revoked",
    ]
    assert [*client.log("bkt", "in")] == [*client.log("bkt", "in/k")] == events[2:10]
    assert {(it.actor, it.actor_label) for it in events[2:10]} == {(key.access_key, "scanner")}
    assert (events[2].version, events[2].size, events[2].sha256) == (first, 5, sha256(b"first"))
    assert (events[-2].actor, events[-2].detail) == ("administrator", '{"undo_s":60.0}')
    assert [*client.log(since=events[-2].at)] == events[-2:]
    assert [*client.log(since=datetime.now(UTC) + timedelta(hours=1))] == []
    assert key.secret_key not in str(events)

    own.stop(signal.SIGKILL)
    destroy(own.layout.catalog)
    succeeded(run_nacre("recover", "--data", own.directory))
    assert [*own.start().client.log()] == events


def test_it_cannot_be_changed_unnoticed(start_cluster, tmp_path):
    own = start_cluster(*PAIR)
    client = own.client
    client.create_bucket("bkt")
    for key in ("=1+1", "b", "c\x1b[2J"):
        client.put("bkt", key, b"x")
    events, kept, export = [*client.log()], tmp_path / "report", tmp_path / "export"
    kept.write_bytes(client.report_json(client.audit().id))
    rows = [*csv.DictReader(io.StringIO(succeeded(own.run("log", "bkt", "--format", "csv"))))]
    assert [it["key"] for it in rows] == ["", "'=1+1", "b", "c\\x1b[2J"]

    signed = json.loads(succeeded(own.run("log", "--json")))
    altered = [signed[:1] + signed[2:], [*signed[:-1], signed[-1] | {"actor": "nacre"}]]
    for status, each in enumerate([signed, *altered]):
        export.write_text(json.dumps(each))
        assert own.run("report", "verify", export).returncode == bool(status)

    for statement in (
        "UPDATE events SET actor = 'nacre' WHERE number = 2",
        "DELETE FROM events WHERE number = 4",
    ):
        query(own, statement)
        assert "missing from the log" in own.run("log").err
        assert own.run("log", "--verify").returncode == 1
        assert (client.audit().verdict, [*client.log()]) == ("repaired", events)
    query(own, "DELETE FROM event_head")
    with pytest.raises(nacre.UnavailableError):
        client.delete("bkt", "b")
    assert client.audit().verdict == "repaired"
    succeeded(own.run("log", "--verify", "--report", kept))

    # As the master key's holder could: the rows are true, and the last event is another.
    forged = events[-1].model_copy(update={"actor": "nacre"})
    amend(own, schema.events, {"number": 4}, actor="nacre")
    amend(own, schema.event_head, {"id": 1}, digest=bytes.fromhex(forged.digest))
    client.audit()
    succeeded(own.run("log", "--verify"))
    assert "rewritten" in own.run("log", "--verify", "--report", kept).err


def test_one_that_is_wiped_is_missed_and_never_begun_anew(start_cluster):
    own = start_cluster(*PAIR)
    client = own.client
    client.put(client.create_bucket("bkt").name, "k", b"")
    events, _ = [*client.log()], client.audit()
    for table in ("events", "event_head"):
        query(own, f"DELETE FROM {table}")
    assert "cut short" in own.run("log", "--verify").err
    with pytest.raises(nacre.UnavailableError):
        client.delete("bkt", "k")
    assert (client.audit().verdict, [*client.log()]) == ("repaired", events)

    amend(own, schema.event_head, {"id": 1}, last=1)  # as a recovery across a gap could leave it
    assert client.audit().verdict == "repaired"
    client.delete("bkt", "k")
    assert "events 1 to 3" in succeeded(own.run("log", "--verify"))


def test_it_is_kept_as_long_as_reports(start_cluster):
    own = start_cluster(*PAIR, env={"NACRE_REPORT_RETENTION_DAYS": "1"})
    own.client.put(own.client.create_bucket("bkt").name, "k", b"")
    own.revive("auditor", rogue=f"clock:{2 * 86400}")
    own.client.collect()
    assert len([*own.client.log()]) == 2, "a clock alone ends nothing"
    query(own, "UPDATE cluster SET uptime_s = uptime_s + ?", 2 * 86400)
    own.client.delete("bkt", "k")
    own.client.collect(keep_undo=True)
    assert [it.number for it in own.client.log()] == [3]
    assert "events 3 to 3" in succeeded(own.run("log", "--verify"))
