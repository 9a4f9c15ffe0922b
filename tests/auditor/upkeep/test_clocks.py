"""A wall clock that is wrong deletes nothing early, delays nothing, and hides nothing."""

import os
import signal

from support.cluster import query, wait_until
from support.launcher import NACRE, ROGUE
from support.s3 import Endpoint, complete, upload_parts

DAY_S = 24 * 3600
PAIR = ("--nodes", "2", "--profile", "rs:1+1")


def test_a_jump_forward_expires_no_upload_receipt_or_report(start_cluster):
    own = start_cluster(*PAIR, env={"NACRE_REPORT_RETENTION_DAYS": "1"})
    client, s3 = own.client, Endpoint.of(own).boto
    at = {"Bucket": client.create_bucket("bkt").name, "Key": "parts"}
    upload, parts = upload_parts(s3, at, [b"a part"])
    client.put("bkt", "log", b"")

    def append_once():
        path = "/v1/buckets/bkt/objects/log?op=append"
        own.http.patch(path, content=b"!", headers={"Idempotency-Key": "one"}).raise_for_status()

    append_once()
    numbers = [client.audit().number for _ in range(2)]
    own.revive("auditor", rogue=f"clock:{8 * DAY_S}")
    client.collect()
    complete(s3, upload, parts)
    append_once()
    assert [client.get("bkt", key) for key in ("parts", "log")] == [b"a part", b"!"]
    assert sorted(report.number for report in client.reports()) == numbers


def test_a_jump_back_does_not_delay_a_rebuild(start_cluster):
    env = {"NACRE_GRACE_S": "4"}
    own = start_cluster("--nodes", "3", "--profile", "rs:1+1", manual=False, hurry=True, env=env)
    own.client.put(own.client.create_bucket("bkt").name, "k", b"x")
    own.kill(away := own.fragments("bkt", "k")[0].node)
    own.revive("auditor", rogue=f"clock:0:{-DAY_S}")
    wait_until(lambda: any(node.away_since for node in own.client.nodes()), "it is noted")
    os.kill(own.pids["auditor"], signal.SIGUSR1)
    wait_until(lambda: away not in own.client.stat("bkt", "k").nodes, "its data is rebuilt", 30)


def test_a_lease_that_ends_tomorrow_does_not_delay_a_takeover(rig):
    own = rig(2, "rs:1+1", lease_s=2)
    own.launcher = [*ROGUE, f"clock:{DAY_S}"]
    own.start("auditor-1")
    own.launcher = NACRE
    own.start("auditor-2")

    assert [own.is_on_duty(name) for name in own.auditors] == [True, False]
    own.kill("auditor-1")
    wait_until(lambda: own.is_on_duty("auditor-2"), "the second takes over", 30)


def test_a_check_that_is_dated_in_the_future_is_no_evidence(cluster, client, bucket):
    client.put(bucket, "k", b"x")
    query(cluster, "UPDATE segments SET checked_at = checked_at + ?", 30 * DAY_S)
    assert "checked in the future" in client.status().warnings[0]
    metrics = cluster.metrics()
    assert metrics["nacre_unchecked_seconds"] > metrics["nacre_pass_period_seconds"]
    client.audit()
    assert not any("future" in warning for warning in client.status().warnings)


def test_a_repair_that_is_dated_ahead_hides_no_later_damage(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.create_bucket("bkt")
    s3, place = Endpoint.of(own, own.client.create_key()).boto, {"Bucket": "bkt", "Key": "k"}
    upload_id = s3.create_multipart_upload(**place)["UploadId"]
    s3.upload_part(**place, UploadId=upload_id, PartNumber=1, Body=b"which no object names yet")
    query(own, "UPDATE segments SET mended_at = checked_at + 86400")
    (path := own.files()[0]).unlink()
    assert (own.client.audit().verdict, path.exists()) == ("repaired", True)
