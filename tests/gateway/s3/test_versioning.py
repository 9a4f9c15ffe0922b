"""S3's versioning and lifecycle rules, as boto3 drives them."""

from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import pytest

import nacre
from support.cluster import query
from support.s3 import Endpoint, complete, refused, upload_parts

DAY_S = 24 * 3600
LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)


def switch(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def listed(s3, bucket, **options):
    """Page by page, versions before delete markers."""
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, **options)
    return [
        (it["Key"], it["VersionId"], it["IsLatest"], kind == "DeleteMarkers")
        for page in pages
        for kind in ("Versions", "DeleteMarkers")
        for it in page.get(kind, ())
    ]


def set_rules(s3, bucket, *rules):
    whole = [{"ID": str(at), "Status": "Enabled", "Filter": {}} | it for at, it in enumerate(rules)]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": whole})
    return whole


def test_versions_markers_and_null(s3, plain, bucket, at):
    s3.put_object(**at, Body=b"null")
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    switch(s3, bucket, "Enabled")
    assert s3.head_object(**at)["VersionId"] == "null"
    first = s3.put_object(**at, Body=b"first")["VersionId"]
    second = s3.put_object(**at, Body=b"!", WriteOffsetBytes=5)["VersionId"]
    marker = s3.delete_object(**at)
    assert marker["DeleteMarker"]
    assert listed(s3, bucket, PaginationConfig={"PageSize": 1}) == [
        ("k", marker["VersionId"], True, True),
        *(("k", it, False, False) for it in (second, first, "null")),
    ]
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    for query_, status in (("", 404), (f"?versionId={marker['VersionId']}", 405)):
        reply = plain.send("GET", f"/{bucket}/k{query_}")
        assert (reply.status_code, reply.headers["x-amz-delete-marker"]) == (status, "true")
        assert ("last-modified" in reply.headers) == (status == 405)
    for version, content in (("null", b"null"), (first, b"first"), (second, b"first!")):
        reply = s3.get_object(**at, VersionId=version)
        assert (reply["VersionId"], reply["Body"].read()) == (version, content)
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    with refused("InvalidArgument"):
        s3.get_object(**at, VersionId="nonsense")

    assert s3.delete_object(**at, VersionId=marker["VersionId"])["DeleteMarker"]
    assert s3.delete_object(**at, VersionId=second)["VersionId"] == second
    s3.delete_object(**at, VersionId=second)
    assert s3.put_object(**at, Body=b"?", WriteOffsetBytes=5)["VersionId"] > second
    assert s3.get_object(**at)["Body"].read() == b"first?"

    switch(s3, bucket, "Suspended")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Suspended"
    assert "VersionId" not in s3.put_object(**at, Body=b"new null")
    assert s3.get_object(**at, VersionId="null")["Body"].read() == b"new null"
    assert s3.delete_object(**at)["VersionId"] == "null"
    assert [it[1:] for it in listed(s3, bucket) if it[1] == "null"] == [("null", True, True)]


def test_copies_tags_attributes_and_batches_take_a_version(s3, bucket, at):
    switch(s3, bucket, "Enabled")
    old = complete(s3, *upload_parts(s3, at, [b"old"]))["VersionId"]
    new, source = s3.put_object(**at, Body=b"newer")["VersionId"], at | {"VersionId": old}
    tags = [{"Key": "a", "Value": "b"}]
    assert s3.put_object_tagging(**source, Tagging={"TagSet": tags})["VersionId"] == old
    assert [s3.get_object_tagging(**it)["TagSet"] for it in (source, at)] == [tags, []]
    told = s3.get_object_attributes(**source, ObjectAttributes=["ObjectSize", "ObjectParts"])
    assert (told["VersionId"], told["ObjectSize"], told["ObjectParts"]["TotalPartsCount"]) == (
        old,
        3,
        1,
    )
    copied = s3.copy_object(**at, CopySource=source)
    assert (copied["CopySourceVersionId"], s3.get_object(**at)["Body"].read()) == (old, b"old")
    s3.create_bucket(Bucket="elsewhere")
    upload, _ = upload_parts(s3, {"Bucket": "elsewhere", "Key": "k"}, [])
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=at | {"VersionId": new})
    assert part["CopySourceVersionId"] == new

    named = [{"Key": "k", "VersionId": old}, {"Key": "k"}, {"Key": "never"}]
    first, *markers = s3.delete_objects(Bucket=bucket, Delete={"Objects": named})["Deleted"]
    assert (first, [it["DeleteMarker"] for it in markers]) == (named[0], [True, True])
    with refused("InvalidRequest"):
        s3.copy_object(**at, CopySource=at | {"VersionId": markers[0]["DeleteMarkerVersionId"]})


def test_a_listing_pages_through_folders_also_while_it_is_emptied(s3, bucket):
    keys = ["a", "a!", "a/1", "a/2", "b/1", "c"]
    for status in ("Suspended", "Enabled", "Enabled"):
        switch(s3, bucket, status)
        for key in keys:
            s3.put_object(Bucket=bucket, Key=key, Body=b"")
    s3.delete_object(Bucket=bucket, Key="b/1")
    whole = listed(s3, bucket)
    assert len(whole) == 19
    paginator = s3.get_paginator("list_object_versions")
    for size in (1, 2, 5):
        paging = {"PaginationConfig": {"PageSize": size}}
        assert sorted(listed(s3, bucket, **paging)) == sorted(whole)
        pages = [*paginator.paginate(Bucket=bucket, Delimiter="/", **paging)]
        assert [it["Prefix"] for page in pages for it in page.get("CommonPrefixes", ())] == [
            "a/",
            "b/",
        ]
        assert sum(len(page.get("Versions", ())) for page in pages) == 9
    for page in paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": 2}):
        for it in (*page.get("Versions", ()), *page.get("DeleteMarkers", ())):
            s3.delete_object(Bucket=bucket, Key=it["Key"], VersionId=it["VersionId"])
    s3.delete_bucket(Bucket=bucket)


def test_rules_come_back_as_they_were_given_and_bad_ones_are_refused(s3, bucket, at):
    with refused("NoSuchLifecycleConfiguration", 404):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    tags = [{"Key": "a", "Value": "b"}, {"Key": "c", "Value": ""}]
    rules = set_rules(
        s3,
        bucket,
        {
            "Filter": {"And": {"Prefix": "p", "Tags": tags, "ObjectSizeLessThan": 9}},
            "Expiration": {"Days": 1},
        },
        {"Filter": {"Tag": tags[0]}, "Expiration": {"Date": LONG_AGO}, "Status": "Disabled"},
        {
            "Filter": {"Prefix": ""},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 2, "NewerNoncurrentVersions": 3},
        },
        {
            "Expiration": {"ExpiredObjectDeleteMarker": True},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 2},
        },
        {"ID": "a b", "Filter": {"ObjectSizeGreaterThan": 0}, "Expiration": {"Days": 30}},
    )
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    assert "Expiration" not in s3.put_object(**at, Body=b"")
    told = s3.put_object(**at, Body=b"x")["Expiration"]
    due = parsedate_to_datetime(told.split('"')[1])
    assert (told.split('"')[3], due.hour, s3.head_object(**at)["Expiration"]) == ("a%20b", 0, told)
    assert timedelta(days=29.9) < due - datetime.now(UTC) <= timedelta(days=31)
    for code, rule in [
        ("NotImplemented", {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}),
        ("NotImplemented", {"NoncurrentVersionTransitions": [{"NoncurrentDays": 1}]}),
        ("InvalidArgument", {"Expiration": {"Days": 0}}),
        ("InvalidArgument", {"Expiration": {"Date": LONG_AGO + timedelta(hours=1)}}),
        ("InvalidArgument", {"Expiration": {"Days": 1, "ExpiredObjectDeleteMarker": True}}),
        ("InvalidArgument", {"ID": "x" * 256, "Expiration": {"Days": 1}}),
        ("InvalidArgument", {}),
        ("MalformedXML", {"Status": "on", "Expiration": {"Days": 1}}),
        ("MalformedXML", {"Filter": {"Prefix": "a", "Tag": tags[0]}, "Expiration": {"Days": 1}}),
    ]:
        with refused(code):
            set_rules(s3, bucket, rule)
    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert "Expiration" not in s3.head_object(**at)


def test_rules_expire_what_matches_into_undo(s3, client, bucket):
    given = {
        "logs/hit": (5, "t=1"),
        "logs/small": (1, "t=1"),
        "logs/other": (5, "t=2"),
        "kept": (5, "t=1"),
    }
    for key, (size, tags) in given.items():
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(size), Tagging=tags)
    chosen = {"Prefix": "logs/", "Tags": [{"Key": "t", "Value": "1"}], "ObjectSizeGreaterThan": 1}
    set_rules(s3, bucket, {"Filter": {"And": chosen}, "Expiration": {"Date": LONG_AGO}})
    client.collect()
    assert [it.key for it in client.versions(bucket, deleted=True)] == ["logs/hit"]
    assert client.bucket(bucket).object_count == 3


@pytest.mark.parametrize("has_run", [False, True])
def test_days_pass_only_when_the_clock_and_the_uptime_agree(start_cluster, has_run):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    client, s3 = own.client, Endpoint.of(own).boto
    lock = nacre.ObjectLock(mode="compliance", days=30)
    for bucket, options in {
        "undo": {},
        "aged": {"versioning": "enabled"},
        "locked": {"object_lock": lock},
    }.items():
        client.create_bucket(bucket, **options)
        for content in (b"old", b"new"):
            client.put(bucket, "k", content)
    client.put("aged", "deleted", b"")
    client.delete("aged", "deleted")
    upload_parts(s3, {"Bucket": "aged", "Key": "parts"}, [b"x"])
    old = {"NoncurrentVersionExpiration": {"NoncurrentDays": 1}}
    soon = (datetime.now(UTC) + timedelta(days=2)).replace(
        hour=0, minute=0, second=0, microsecond=0
    )
    set_rules(s3, "locked", old)
    set_rules(s3, "undo", {"Expiration": {"Date": soon}})
    set_rules(
        s3,
        "aged",
        old
        | {"Expiration": {"Days": 2}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
    )
    if has_run:
        query(own, "UPDATE cluster SET uptime_s = uptime_s + ?", 4 * DAY_S)
    own.revive("auditor", "gateway", rogue=f"clock:{365 * DAY_S}")
    for _ in range(2):
        client.collect(keep_undo=True)

    def states(bucket):
        return [(it.key, "marker" if it.is_marker else it.state) for it in client.versions(bucket)]

    assert states("locked") == [("k", "current"), ("k", "old")]
    assert states("undo") == [("k", "undo" if has_run else "current"), ("k", "undo")]
    assert states("aged") == (
        [("deleted", "undo"), ("k", "marker"), ("k", "old"), ("k", "undo")]
        if has_run
        else [("deleted", "marker"), ("deleted", "old"), ("k", "current"), ("k", "old")]
    )
    assert len(query(own, "SELECT 1 FROM uploads")) == (not has_run)
    for version in client.versions("locked"):
        with pytest.raises(nacre.ForbiddenError, match="has not run for so long"):
            client.delete("locked", "k", version=version.version, bypass_governance=True)
    with pytest.raises(nacre.ForbiddenError, match="master key"):
        client.change_node("node-1", zone="other")

    query(own, "UPDATE cluster SET uptime_s = uptime_s + ?", 32 * DAY_S)
    client.collect(keep_undo=True)
    assert (states("locked"), states("undo")[1:]) == ([("k", "current"), ("k", "undo")], [])
    client.change_node("node-1", zone="other")
