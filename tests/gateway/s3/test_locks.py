"""Object lock. No route removes or changes a version under a compliance lock."""

import re
import signal
import time
from datetime import UTC, datetime, timedelta

import httpx
import pytest

import nacre
from support.cluster import run_nacre
from support.data import KIB, payload
from support.s3 import Endpoint, complete, refused, upload_parts
from support.tampering import destroy

SMALL = ("--nodes", "4", "--profile", "rs:1+2")


def later(**period):
    return datetime.now(UTC).replace(microsecond=0) + timedelta(**period)


def locked(mode, until):
    return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}


def retention(mode, until):
    return {"Retention": {"Mode": mode, "RetainUntilDate": until}}


def default(**rule):
    rule = {"Rule": {"DefaultRetention": rule}} if rule else {}
    return {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled", **rule}}


def test_a_bucket_s_configuration(s3, bucket, at):
    with refused("ObjectLockConfigurationNotFoundError", 404):
        s3.get_object_lock_configuration(Bucket=bucket)
    with refused("InvalidBucketState", 409):
        s3.put_object_lock_configuration(Bucket=bucket, **default())
    s3.put_object(**at, Body=b"")
    for call in (
        lambda: s3.put_object(**at, Body=b"", **locked("GOVERNANCE", later(days=1))),
        lambda: s3.create_multipart_upload(**at, ObjectLockLegalHoldStatus="ON"),
        lambda: s3.put_object_retention(**at, **retention("GOVERNANCE", later(days=1))),
        lambda: s3.get_object_legal_hold(**at),
    ):
        with refused("InvalidRequest", 400):
            call()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(
        Bucket=bucket, **(given := default(Mode="GOVERNANCE", Years=1))
    )
    assert given.items() <= s3.get_object_lock_configuration(Bucket=bucket).items()
    with refused("InvalidBucketState"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    for code, rule in [
        ("MalformedXML", {"Mode": "GOVERNANCE", "Days": 1, "Years": 1}),
        ("MalformedXML", {"Mode": "governance", "Days": 1}),
        ("InvalidRetentionPeriod", {"Mode": "GOVERNANCE", "Days": 0}),
    ]:
        with refused(code):
            s3.put_object_lock_configuration(Bucket=bucket, **default(**rule))
    with refused("NoSuchObjectLockConfiguration", 404):
        s3.get_object_retention(**at)
    for options in ({"ObjectLockMode": "GOVERNANCE"}, locked("GOVERNANCE", later(days=-1))):
        with refused("InvalidArgument"):
            s3.put_object(**at, Body=b"", **options)


def test_governance_and_legal_holds(start_cluster):
    own = start_cluster(*SMALL)
    admin, plain, trusted = (
        Endpoint.of(own, key).boto
        for key in (None, own.client.create_key(), own.client.create_key(bypass_governance=True))
    )
    plain.create_bucket(Bucket="bkt", ObjectLockEnabledForBucket=True)
    plain.put_object_lock_configuration(Bucket="bkt", **default(Mode="GOVERNANCE", Days=2))
    with refused("AccessDenied"):
        plain.put_object_lock_configuration(Bucket="bkt", **default())
    at, bypass = {"Bucket": "bkt", "Key": "k"}, {"BypassGovernanceRetention": True}
    written = [
        plain.put_object(**at, Body=b"a"),
        plain.put_object(**at, Body=b"b", WriteOffsetBytes=1),
        plain.copy_object(**at, CopySource="bkt/k", MetadataDirective="REPLACE"),
        complete(plain, *upload_parts(plain, at, [b"c"])),
    ]
    versions = [at | {"VersionId": it["VersionId"]} for it in written]
    for version in versions:
        head = plain.head_object(**version)
        assert head["ObjectLockMode"] == "GOVERNANCE"
        assert abs(head["ObjectLockRetainUntilDate"] - later(days=2)) < timedelta(minutes=1)
        for s3, options in ((admin, {}), (trusted, {}), (plain, bypass)):
            with refused("AccessDenied", 403):
                s3.delete_object(**version, **options)

    plain.put_object_retention(**versions[0], **(longer := retention("GOVERNANCE", later(days=3))))
    assert longer.items() <= plain.get_object_retention(**versions[0]).items()
    for change in (
        retention("GOVERNANCE", later(days=1)),
        retention("COMPLIANCE", later(days=9)),
        {"Retention": {}},
    ):
        with refused("AccessDenied"):
            plain.put_object_retention(**versions[0], **change, **bypass)
    trusted.put_object_retention(**versions[0], Retention={}, **bypass)
    plain.delete_object(**versions[0])
    trusted.delete_object(**versions[1], **bypass)

    plain.put_object_legal_hold(**versions[2], LegalHold={"Status": "ON"})
    assert plain.get_object_legal_hold(**versions[2])["LegalHold"] == {"Status": "ON"}
    named = [{"Key": "k", "VersionId": it["VersionId"]} for it in versions[2:]]
    done = admin.delete_objects(Bucket="bkt", Delete={"Objects": named}, **bypass)
    assert (done["Deleted"], [it["Code"] for it in done["Errors"]]) == (named[1:], ["AccessDenied"])
    with refused("AccessDenied"):
        plain.put_object_legal_hold(**versions[2], LegalHold={"Status": "OFF"})
    trusted.put_object_legal_hold(**versions[2], LegalHold={"Status": "OFF"})
    admin.delete_object(**versions[2], **bypass)

    brief = admin.put_object(**at, Body=b"", **locked("COMPLIANCE", until := later(seconds=2)))
    time.sleep((until - datetime.now(UTC)).total_seconds())
    plain.delete_object(**at, VersionId=brief["VersionId"])
    trusted.delete_bucket(Bucket="bkt")


def test_nothing_removes_or_changes_a_version_under_compliance(start_cluster, tmp_path):
    own = start_cluster(*SMALL)
    client, s3, at = own.client, Endpoint.of(own).boto, {"Bucket": "bkt", "Key": "k"}
    s3.create_bucket(Bucket="bkt", ObjectLockEnabledForBucket=True)
    before, data = datetime.now(UTC), payload(300 * KIB)
    client.put("bkt", "k", data[:-1])
    version = client.edit("bkt", "k", nacre.Edit.append(data[-1:])).version
    s3.put_object_retention(**at, **retention("COMPLIANCE", until := later(days=9)))

    def holds():
        client, s3 = own.client, Endpoint.of(own).boto
        named, bypass = at | {"VersionId": version}, {"BypassGovernanceRetention": True}
        for call in (
            lambda: s3.delete_object(**named, **bypass),
            lambda: s3.put_object_retention(
                **named, **retention("COMPLIANCE", later(days=8)), **bypass
            ),
            lambda: s3.put_object_retention(
                **named, **retention("GOVERNANCE", later(days=10)), **bypass
            ),
            lambda: s3.put_object_retention(**named, Retention={}, **bypass),
        ):
            with refused("AccessDenied"):
                call()
        batch = {"Objects": [{"Key": "k", "VersionId": version}]}
        assert s3.delete_objects(Bucket="bkt", Delete=batch, **bypass)["Errors"]
        for call in (
            lambda: client.delete("bkt", "k", version=version, bypass_governance=True),
            lambda: client.change_bucket("bkt", profile="rs:2+1"),
            lambda: client.change_bucket("bkt", profile="rs:2+2"),
            lambda: client.change_bucket("bkt", grouping="linear"),
            lambda: client.add_node("thief", "http://127.0.0.1:1"),
            lambda: client.change_node("node-1", url="http://127.0.0.1:1"),
            lambda: client.change_node("node-1", draining=True),
            lambda: client.replace_node("node-1", url="http://127.0.0.1:1"),
            lambda: client.remove_node("node-1"),
            lambda: client.collect(delete_unknown=True),
        ):
            with pytest.raises(nacre.ForbiddenError):
                call()
        for call in (
            lambda: client.delete_bucket("bkt"),
            lambda: client.change_bucket("bkt", versioning="suspended"),
        ):
            with pytest.raises(nacre.ConflictError):
                call()
        client.collect()
        assert client.get("bkt", "k", version=version) == data
        assert client.stat("bkt", "k", version=version).lock.until == until

    holds()
    client.change_bucket("bkt", undo_s=0)
    client.patch()
    client.edit("bkt", "k", nacre.Edit.delete(0, 100 * KIB))
    client.patch()
    with httpx.Client(base_url=f"{own.url}/ui/", trust_env=False) as web:
        web.post("sign-in", data={"token": own.token})
        web.headers["X-Form-Key"] = re.search(r'form_key" value="(\w+)', web.get("buckets").text)[1]
        seen = {"bucket": "bkt", "key": "k", "etag": client.stat("bkt", "k").etag}
        assert web.post("delete", params=seen).status_code == 303
    for content in (b"1", b"2"):
        client.put("bkt", "k", content)
    client.restore("bkt", as_of=before, delete_later=True)
    rule = nacre.LifecycleRule(id="all", old_kept=1, expire_on=datetime(2020, 1, 1, tzinfo=UTC))
    client.change_bucket("bkt", lifecycle=[rule], profile="rs:1+3")
    client.recode("bkt")
    assert own.run("jobs", "--wait").returncode == 0
    assert own.run("rm", "-r", "--all-versions", "--bypass-governance", "bkt").returncode == 1
    holds()

    key = ("--master-key", own.layout.master_key)
    assert "--master-key" in own.run("mb", "bkt", "--change", "--profile", "rs:1+2").err
    assert own.run("mb", "bkt", "--change", "--profile", "rs:1+2", *key).returncode == 0
    assert own.run("nodes", "change", "node-1", "--zone", "east", *key).returncode == 0

    own.stop(signal.SIGKILL)
    destroy(own.layout.catalog)
    assert run_nacre("recover", "--data", own.directory).returncode == 0
    own.start()
    holds()
