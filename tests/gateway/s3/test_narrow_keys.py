"""Keys that may only add, that are held to a prefix, or that expire."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

import nacre
from support.data import KIB, payload
from support.s3 import Endpoint, complete, refused, upload_parts

TAGS = {"TagSet": [{"Key": "a", "Value": "b"}]}


def on_the_bucket(s3, rest, bucket):
    rule = {"ID": "r", "Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
    return [
        lambda: s3.delete_bucket(Bucket=bucket),
        lambda: s3.put_bucket_tagging(Bucket=bucket, Tagging=TAGS),
        lambda: s3.delete_bucket_tagging(Bucket=bucket),
        lambda: s3.put_bucket_versioning(
            Bucket=bucket, VersioningConfiguration={"Status": "Enabled"}
        ),
        lambda: s3.put_bucket_lifecycle_configuration(
            Bucket=bucket, LifecycleConfiguration={"Rules": [rule]}
        ),
        lambda: s3.delete_bucket_lifecycle(Bucket=bucket),
        lambda: s3.put_object_lock_configuration(
            Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"}
        ),
        lambda: rest.change_bucket(bucket, versioning="enabled"),
    ]


def changes_to(s3, rest, at, source, upload, parts):
    bucket, key = at.values()
    return [
        lambda: s3.put_object(**at, Body=b"x"),
        lambda: s3.put_object(**at, Body=payload(40 * KIB)),
        lambda: s3.put_object(**at, Body=b"x", WriteOffsetBytes=4),
        lambda: s3.copy_object(**at, CopySource=source),
        lambda: s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE"),
        lambda: s3.create_multipart_upload(**at),
        lambda: s3.upload_part(**upload, PartNumber=1, Body=b"x"),
        lambda: s3.upload_part_copy(**upload, PartNumber=1, CopySource=source),
        lambda: complete(s3, upload, parts),
        lambda: s3.abort_multipart_upload(**upload),
        lambda: s3.delete_object(**at),
        lambda: s3.delete_object(**at, VersionId="null"),
        lambda: s3.put_object_tagging(**at, Tagging=TAGS),
        lambda: s3.delete_object_tagging(**at),
        lambda: s3.put_object_retention(**at, Retention={}),
        lambda: s3.put_object_legal_hold(**at, LegalHold={"Status": "OFF"}),
        lambda: rest.put(bucket, key, b"x"),
        lambda: rest.edit(bucket, key, nacre.Edit.append(b"x")),
        lambda: rest.delete(bucket, key),
        lambda: rest.restore(bucket, key, as_of=datetime.now(UTC), delete_later=True),
    ]


def all_are_refused(calls):
    for number, call in enumerate(calls):
        with pytest.raises(Exception, match="access key") as caught:
            call()
        assert isinstance(caught.value, nacre.ForbiddenError) or "AccessDenied" in str(
            caught.value
        ), number


@pytest.mark.parametrize("versioning", [None, "enabled"])
def test_an_add_only_key_changes_nothing(cluster, client, s3, bucket, at, versioning):
    client.put(bucket, "k", b"mine")
    client.change_bucket(bucket, versioning=versioning)
    key, before = client.create_key(add_only=True), [*client.versions(bucket, "k")]
    adder, source = Endpoint.of(cluster, key).boto, {"Bucket": bucket, "Key": "new"}
    adder.put_object(**source, Body=b"new")
    adder.copy_object(Bucket=bucket, Key="copy", CopySource=at)
    complete(adder, *upload_parts(adder, {"Bucket": bucket, "Key": "parts"}, [b"x"]))
    late = upload_parts(adder, {"Bucket": bucket, "Key": "late"}, [b"x"])
    client.put(bucket, "late", b"first")
    with nacre.Client(cluster.url, key.token) as rest:
        all_are_refused(
            [
                *changes_to(adder, rest, at, source, *upload_parts(s3, at, [b"x"])),
                *on_the_bucket(adder, rest, bucket),
                lambda: adder.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]}),
                lambda: complete(adder, *late),
                lambda: rest.create_bucket("other", versioning="enabled"),
            ]
        )
    adder.abort_multipart_upload(**late[0])
    assert ([*client.versions(bucket, "k")], client.get(bucket, "late")) == (before, b"first")


def test_it_cannot_push_an_old_null_version_out(cluster, client, bucket, at):
    client.put(bucket, "k", b"null")
    client.change_bucket(bucket, versioning="enabled")
    client.delete(bucket, "k")
    client.change_bucket(bucket, versioning="suspended")
    with refused("AccessDenied"):
        Endpoint.of(cluster, client.create_key(add_only=True)).boto.put_object(**at, Body=b"")


@pytest.mark.parametrize("size", [10, 100 * KIB])
def test_of_writers_that_race_to_add_one_wins(cluster, client, bucket, size):
    def add(number):
        try:
            return rest.put(bucket, "k", payload(size, number)) and payload(size, number)
        except nacre.ForbiddenError:
            return None

    with (
        nacre.Client(cluster.url, client.create_key(add_only=True).token) as rest,
        ThreadPoolExecutor(8) as pool,
    ):
        assert [*filter(None, pool.map(add, range(8)))] == [client.get(bucket, "k")]
    assert len([*client.versions(bucket)]) == 1


def test_a_prefix_holds_on_every_operation(cluster, client, s3, bucket):
    key = client.create_key(prefix="lab/a/")
    own, at, inside = (
        Endpoint.of(cluster, key).boto,
        {"Bucket": bucket, "Key": "lab/ab"},
        {"Bucket": bucket, "Key": "lab/a/k"},
    )
    for name in ("top", "lab/ab", "lab/b/k", "lab/gone", "lab/a/k"):
        client.put(bucket, name, b"data")
    then, (upload, parts) = datetime.now(UTC), upload_parts(s3, at, [b"x"])
    client.delete(bucket, "lab/gone")
    mine, version = (
        upload_parts(own, inside, [])[0],
        next(client.versions(bucket, "lab/ab")).version,
    )
    with nacre.Client(cluster.url, key.token) as rest:
        all_are_refused(
            [
                *changes_to(own, rest, at, inside, upload, parts),
                *on_the_bucket(own, rest, bucket),
                lambda: own.create_bucket(Bucket="other"),
                lambda: own.get_object(**at),
                lambda: own.get_object_tagging(**at),
                lambda: own.get_object_acl(**at),
                lambda: own.get_object_retention(**at),
                lambda: own.get_object_attributes(**at, ObjectAttributes=["ETag"]),
                lambda: own.list_parts(**upload),
                lambda: own.copy_object(**inside, CopySource=at),
                lambda: own.upload_part_copy(**mine, PartNumber=1, CopySource=at),
                lambda: own.list_objects_v2(Bucket=bucket, Prefix="lab/b/"),
                lambda: rest.stat(bucket, "lab/ab"),
                lambda: rest.get(bucket, "lab/ab", version=version),
                lambda: [*rest.versions(bucket, "lab/ab")],
                lambda: rest.restore(bucket, "lab/ab", version=version),
            ]
        )
        for listing, name in [
            (own.list_objects(Bucket=bucket), "Contents"),
            (own.list_objects_v2(Bucket=bucket, Prefix="lab/a", StartAfter="a"), "Contents"),
            (own.list_object_versions(Bucket=bucket), "Versions"),
            (own.list_multipart_uploads(Bucket=bucket), "Uploads"),
        ]:
            assert [it["Key"] for it in listing[name]] == ["lab/a/k"]
        marked = own.list_object_versions(Bucket=bucket, KeyMarker="top", VersionIdMarker="f" * 24)
        assert "Versions" not in marked
        page = rest.list_page(bucket, prefix="lab/", delimiter="/")
        assert (page.prefixes, page.objects) == (["lab/a/"], [])
        named = [{"Key": "lab/ab"}, {"Key": "lab/a/k"}]
        done = own.delete_objects(Bucket=bucket, Delete={"Objects": named})
        assert (done["Deleted"], done["Errors"][0]["Code"]) == (named[1:], "AccessDenied")
        assert [it.key for it in rest.versions(bucket, deleted=True)] == ["lab/a/k"]
        assert [it.key for it in rest.restore(bucket, as_of=then).changes] == ["lab/a/k"]
    assert [it.key for it in client.objects(bucket)] == ["lab/a/k", "lab/ab", "lab/b/k", "top"]


def test_a_key_expires(cluster, client):
    until = datetime.now(UTC) + timedelta(seconds=2)
    key = client.create_key(expires_at=until)
    with nacre.Client(cluster.url, key.token) as rest:
        assert [*rest.buckets()] == []
        time.sleep((until - datetime.now(UTC)).total_seconds())
        with pytest.raises(nacre.AuthenticationError, match="expired"):
            next(rest.buckets())
    with refused("InvalidAccessKeyId"):
        Endpoint.of(cluster, key).boto.list_buckets()
    for options in ({"expires_at": until}, {"read_only": True, "add_only": True}):
        with pytest.raises(nacre.InvalidRequestError):
            client.create_key(**options)
