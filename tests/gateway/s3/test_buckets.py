import random
import re
from pathlib import Path

import pytest

from nacre_gateway.s3.operations import _PARAMETERS
from support.s3 import code_of, refused

TAGS = [{"Key": "a b", "Value": "é<&>"}, {"Key": "empty", "Value": ""}]


def test_a_bucket_s_life(s3, plain):
    assert s3.create_bucket(Bucket="one")["Location"] == "/one"
    s3.create_bucket(Bucket="one")
    placed = {"CreateBucketConfiguration": {"LocationConstraint": "eu-north-9", "Tags": TAGS}}
    s3.create_bucket(Bucket="two.b", **placed)
    with refused("BucketAlreadyOwnedByYou", 409):
        s3.create_bucket(Bucket="two.b", **placed)
    assert s3.get_bucket_location(Bucket="one")["LocationConstraint"] is None
    assert s3.get_bucket_location(Bucket="two.b")["LocationConstraint"] == "eu-north-9"
    assert s3.head_bucket(Bucket="two.b")["BucketRegion"] == "eu-north-9"
    assert s3.get_bucket_tagging(Bucket="two.b")["TagSet"] == TAGS
    s3.put_object(Bucket="one", Key="k")
    with refused("BucketNotEmpty", 409):
        s3.delete_bucket(Bucket="one")
    s3.delete_object(Bucket="one", Key="k")
    s3.delete_bucket(Bucket="one")
    with refused("404"):
        s3.head_bucket(Bucket="one")
    for call in (s3.delete_bucket, s3.list_objects, s3.get_bucket_acl, s3.get_bucket_versioning):
        with refused("NoSuchBucket", 404):
            call(Bucket="one")
    assert code_of(plain.send("GET", "/Not_Legal/k")) == "NoSuchBucket"


@pytest.mark.parametrize(
    "name",
    ["ab", "a" * 64, "Upper", "a_b", "-ab", "ab.", "a..b", "10.0.0.1", "xn--abc", "a-s3alias"],
)
def test_illegal_names(cluster, plain, name):
    assert code_of(plain.send("PUT", f"/{name}")) == "InvalidBucketName"


def test_buckets_are_listed_in_pages(s3):
    names = [f"{prefix}-{number}" for prefix in ("aa", "bb") for number in range(3)]
    for name in names:
        s3.create_bucket(Bucket=name)
    pages = s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 4})
    assert [[it["Name"] for it in page["Buckets"]] for page in pages] == [names[:4], names[4:]]
    assert [it["Name"] for it in s3.list_buckets(Prefix="b")["Buckets"]] == names[3:]
    assert s3.list_buckets(BucketRegion="elsewhere")["Buckets"] == []


def test_bucket_tags(s3, bucket):
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": TAGS})
    many = [{"Key": str(number), "Value": ""} for number in range(51)]
    for tags in (
        TAGS * 2,
        many,
        [{"Key": "aws:x", "Value": ""}],
        [{"Key": "k", "Value": "v" * 257}],
    ):
        with refused("InvalidTag"):
            s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == TAGS
    s3.delete_bucket_tagging(Bucket=bucket)
    with refused("NoSuchTagSet", 404):
        s3.get_bucket_tagging(Bucket=bucket)


def test_probes_get_truthful_answers(s3, bucket, at):
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert not s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    with refused("NoSuchBucketPolicy", 404):
        s3.get_bucket_policy(Bucket=bucket)
    with refused("ObjectLockConfigurationNotFoundError", 404):
        s3.get_object_lock_configuration(Bucket=bucket)
    s3.put_object(**at, ACL="private", StorageClass="STANDARD", ServerSideEncryption="AES256")
    acl = s3.get_object_acl(**at)
    policy = {name: acl[name] for name in ("Owner", "Grants")}
    assert policy["Grants"] == [
        {"Grantee": acl["Owner"] | {"Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}
    ]
    s3.put_object_acl(**at, AccessControlPolicy=policy)
    s3.put_bucket_acl(Bucket=bucket, ACL="private")
    policy["Grants"].append({"Grantee": {"Type": "Group", "URI": "all"}, "Permission": "READ"})
    with refused("NotImplemented", 501):
        s3.put_object_acl(**at, AccessControlPolicy=policy)
    s3.head_object(**at, ExpectedBucketOwner=acl["Owner"]["ID"])
    with refused("AccessDenied"):
        s3.delete_object(**at, ExpectedBucketOwner="123456789012")


@pytest.mark.parametrize(
    "option",
    [
        {"ACL": "public-read-write"},
        {"GrantRead": "id=1"},
        {"StorageClass": "GLACIER"},
        {"ServerSideEncryption": "aws:kms"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"ObjectLockEventHold": "ON"},
        {"WebsiteRedirectLocation": "/"},
    ],
    ids=min,
)
def test_a_lacking_option_is_never_silent_success(s3, at, option):
    s3.put_object(**at, Body=b"old")
    for write in (s3.put_object, s3.create_multipart_upload):
        with refused("NotImplemented", 501):
            write(**at, **option)
    with refused("NotImplemented", 501):
        s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", **option)
    assert s3.get_object(**at)["Body"].read() == b"old"


def test_what_is_harmless_is_taken(plain, s3, bucket, at):
    s3.put_object(**at, Body=b"x", ACL="bucket-owner-full-control", StorageClass="STANDARD_IA")
    assert s3.head_object(**at)["StorageClass"] == "STANDARD_IA"
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["StorageClass"] == "STANDARD_IA"
    s3.copy_object(**at, CopySource=at, StorageClass="STANDARD")
    assert "StorageClass" not in s3.head_object(**at)
    assert plain.send("PUT", f"/{bucket}/k?v=2", b"y").status_code == 200
    for query in ("v=2", "download", "_=1&partNumber=1"):
        assert plain.send("GET", f"/{bucket}/k?{query}").content == b"y"

    model = s3.meta.service_model
    for operation in map(model.operation_model, model.operation_names):
        members = operation.input_shape.members.values() if operation.input_shape else ()
        names = [
            it.serialization["name"]
            for it in members
            if it.serialization.get("location") == "querystring"
        ]
        names += re.findall(r"[?&]([\w-]+)", operation.http["requestUri"])
        assert {it.lower() for it in names if not it.startswith(("x-", "response-"))} <= _PARAMETERS
    assert code_of(plain.send("DELETE", f"/{bucket}/k?versionid=1")) == "NotImplemented"


def test_the_manual_gives_the_true_state_of_every_operation(s3, plain, client, bucket):
    """And an operation that is lacking is never taken for a plain PUT or DELETE."""
    manual = (Path(__file__).parents[3] / "docs/s3.md").read_text()
    served, _, lacking = manual.partition("## Operations")[2].partition("### Not implemented")
    model, info = s3.meta.service_model, client.put(bucket, "k", b"kept")
    for name in model.operation_names:
        assert bool(re.search(rf"\b{name}\b", served)) != bool(
            re.search(rf"\b{name}\b", lacking)
        ), name
        http = model.operation_model(name).http
        path = re.sub(
            r"^(/\{Bucket\})?(/\{Key\+\})?",
            lambda it: f"/{bucket}{'/k' * bool(it[2])}",
            http["requestUri"],
        )
        if re.search(rf"\b{name}\b", lacking) and "?" in path:
            assert code_of(plain.send(http["method"], path)) == "NotImplemented", name
    for method in ("PUT", "DELETE"):
        for query in ("novel", "partNumber=1", "uploads", "=", "tagging&novel"):
            for path in (f"/{bucket}", f"/{bucket}/k"):
                assert code_of(plain.send(method, f"{path}?{query}")) == "NotImplemented"
    with refused("NotImplemented"):
        s3.create_bucket(Bucket="open", ACL="authenticated-read")
    assert list(client.objects(bucket)) == [info]
    assert [it.name for it in client.buckets()] == [bucket]


def test_every_listing_matches_a_model(s3, bucket):
    rng = random.Random(5)

    def word(longest):
        return "".join(rng.choices("a+/ é\x01\uff5e\U0001f9aa", k=rng.randint(0, longest)))

    keys = {word(4) or "a" for _ in range(70)}
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    ways = [
        ("list_objects", "Marker", "Contents"),
        ("list_objects_v2", "StartAfter", "Contents"),
        ("list_object_versions", "KeyMarker", "Versions"),
    ]
    for operation, marker, entries in ways * 12:
        prefix, delimiter, after = word(1), rng.choice(["", "/", "a/", "é", "+", " "]), word(1)
        expected = set()
        for key in (key for key in keys if key.startswith(prefix)):
            cut = key.find(delimiter, len(prefix)) if delimiter else -1
            expected.add(key if cut < 0 else key[: cut + len(delimiter)])
        asked = {"Bucket": bucket, "Prefix": prefix, "Delimiter": delimiter, marker: after}
        size, found = rng.choice([2, 7, 1000]), []
        for page in s3.get_paginator(operation).paginate(
            **asked, PaginationConfig={"PageSize": size}
        ):
            names = [it["Key"] for it in page.get(entries, [])]
            assert names == sorted(names, key=str.encode)
            names += [it["Prefix"] for it in page.get("CommonPrefixes", [])]
            assert len(names) == page.get("KeyCount", len(names))
            assert len(names) == size or not page["IsTruncated"]
            found += sorted(names)
        assert found == sorted(name for name in expected if name > after)


def test_a_listing_s_details(s3, plain, bucket):
    etag = s3.put_object(Bucket=bucket, Key="a b&\x01", Body=b"123")["ETag"]
    [entry] = s3.list_objects_v2(Bucket=bucket)["Contents"]
    assert (entry["ETag"], entry["Size"], entry["ChecksumAlgorithm"]) == (etag, 3, ["CRC32"])
    assert "Owner" not in entry
    assert "Owner" in s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"][0]
    none = s3.list_objects_v2(Bucket=bucket, MaxKeys=0)
    assert (none["KeyCount"], none["IsTruncated"]) == (0, False)
    assert s3.list_objects(Bucket=bucket, MaxKeys=5000)["MaxKeys"] == 1000
    assert "<Key>a b&amp;&#x1;</Key>" in plain.send("GET", f"/{bucket}").text
    for query in (
        "max-keys=-1",
        "max-keys=x",
        "encoding-type=b",
        "list-type=2&continuation-token=z",
    ):
        assert code_of(plain.send("GET", f"/{bucket}?{query}")) == "InvalidArgument"


def test_clean_up_tools_find_an_unversioned_bucket(s3, bucket, at):
    for key in ("k", "l", "m"):
        s3.put_object(Bucket=bucket, Key=key)
    versions = s3.list_object_versions(Bucket=bucket)["Versions"]
    assert [(it["VersionId"], it["IsLatest"]) for it in versions] == [("null", True)] * 3
    with refused("InvalidArgument"):
        s3.delete_object(**at, VersionId="other")
    s3.get_object(**at, VersionId="null")
    s3.delete_object(**at, VersionId="null")
    named = [{"Key": "l", "VersionId": "null"}, {"Key": "m", "VersionId": "other"}]
    reply = s3.delete_objects(Bucket=bucket, Delete={"Objects": named})
    assert (reply["Deleted"], reply["Errors"][0]["Key"]) == (named[:1], "m")
    assert [it["Key"] for it in s3.list_object_versions(Bucket=bucket)["Versions"]] == ["m"]
