import contextlib
import hashlib
import http.client
import re
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from xml.etree import ElementTree

import pytest
from botocore.exceptions import ClientError

import nacre
from support.cluster import wait_until
from support.data import KIB, MIB, payload
from support.s3 import ODD_KEYS, Endpoint, b64, code_of, complete, refused, upload_parts

DESCRIBED = {
    "ContentType": "text/html",
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="a  b"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "sv",
    "Metadata": {"under_score": "a  b", "empty": ""},
}
# Of b"123456789", from the catalogue of CRC parameters and from hashlib.
CHECKS = {
    "CRC32": bytes.fromhex("cbf43926"),
    "CRC32C": bytes.fromhex("e3069283"),
    "CRC64NVME": bytes.fromhex("ae8b14860a799888"),
    **{name: hashlib.new(name, b"123456789").digest() for name in ("SHA1", "SHA256", "SHA512")},
}
DAY = timedelta(days=1)


def read(s3, at, **options):
    return s3.get_object(**at, **options)["Body"].read()


@pytest.mark.parametrize("size", [0, 1, 100 * KIB, 18 * MIB])
def test_an_object_comes_back_as_it_was_put(endpoint, client, at, size):
    s3, content = endpoint.boto, payload(size)
    put = s3.put_object(**at, Body=content, Tagging="a=1&b%20c=%C3%A9", **DESCRIBED)
    got = s3.get_object(**at)
    assert got["Body"].read() == content == client.get(at["Bucket"], "k")
    assert put["ETag"] == got["ETag"] == f'"{hashlib.md5(content).hexdigest()}"'
    for reply in (got, s3.head_object(**at)):
        assert {name: reply[name] for name in DESCRIBED} == DESCRIBED
        assert reply["ContentLength"] == size and reply["ResponseMetadata"]["RequestId"]
        assert reply["ResponseMetadata"]["HTTPHeaders"]["content-security-policy"] == "sandbox"
    assert got["TagCount"] == 2


def test_odd_keys_stay_distinct_through_every_operation(endpoint, client, bucket):
    s3, other = endpoint.boto, client.create_bucket("other").name
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        s3.put_object_tagging(
            Bucket=bucket,
            Key=key,
            Tagging={"TagSet": [{"Key": key.encode().hex()[:99], "Value": ""}]},
        )
    for key in ODD_KEYS:
        here, there = {"Bucket": bucket, "Key": key}, {"Bucket": other, "Key": key}
        assert read(s3, here) == client.get(bucket, key) == key.encode()
        s3.copy_object(**there, CopySource=here)
        assert s3.get_object_tagging(**there)["TagSet"][0]["Key"] == key.encode().hex()[:99]
        upload = there | {"UploadId": s3.create_multipart_upload(**there)["UploadId"]}
        etag = s3.upload_part_copy(**upload, PartNumber=1, CopySource=here)["CopyPartResult"][
            "ETag"
        ]
        assert s3.list_parts(**upload)["Parts"][0]["Size"] == len(key.encode())
        complete(s3, upload, [{"PartNumber": 1, "ETag": etag}])
        assert read(s3, there) == key.encode()

    def listed(name):
        return [it["Key"] for it in s3.list_objects_v2(Bucket=name).get("Contents", [])]

    assert listed(bucket) == listed(other) == sorted(ODD_KEYS)
    for key in ODD_KEYS[::2]:
        s3.delete_object(Bucket=bucket, Key=key)
    for half in (ODD_KEYS[::2], ODD_KEYS[1::2]):
        reply = s3.delete_objects(Bucket=other, Delete={"Objects": [{"Key": key} for key in half]})
        assert len(reply["Deleted"]) == len(half)
        assert listed(other) == ([] if half[0] == ODD_KEYS[1] else listed(bucket))
    assert listed(bucket) == sorted(ODD_KEYS[1::2])


def test_ranges(s3, at):
    s3.put_object(**at, Body=b"0123456789")
    for asked, content, sent in [
        ("bytes=2-4", b"234", "bytes 2-4/10"),
        ("bytes=7-", b"789", "bytes 7-9/10"),
        ("bytes=-2", b"89", "bytes 8-9/10"),
        ("bytes=0-99", b"0123456789", "bytes 0-9/10"),
        *((ignored, b"0123456789", None) for ignored in ("bytes=4-2", "bytes=0-1,3-4", "0-1")),
    ]:
        reply = s3.get_object(**at, Range=asked)
        assert (reply["Body"].read(), reply.get("ContentRange")) == (content, sent)
        assert ("ChecksumCRC32" in reply) == (sent is None)
    with refused("InvalidRange", 416):
        read(s3, at, Range="bytes=10-")
    assert read(s3, at, PartNumber=1) == b"0123456789"
    with refused("InvalidPartNumber", 416):
        read(s3, at, PartNumber=2)
    with refused("InvalidRequest"):
        read(s3, at, PartNumber=1, Range="bytes=0-1")


def test_conditions_on_reads_and_on_a_copy_s_source(s3, at):
    etag = s3.put_object(**at, Body=b"x")["ETag"]
    then = s3.head_object(**at)["LastModified"]
    for conditions, status in [
        ({"IfMatch": etag}, 200),
        ({"IfMatch": '"no"'}, 412),
        ({"IfNoneMatch": etag}, 304),
        ({"IfNoneMatch": '"no"'}, 200),
        ({"IfModifiedSince": then}, 304),
        ({"IfModifiedSince": then - DAY}, 200),
        ({"IfUnmodifiedSince": then}, 200),
        ({"IfUnmodifiedSince": then - DAY}, 412),
        ({"IfMatch": etag, "IfUnmodifiedSince": then - DAY}, 200),
        ({"IfNoneMatch": etag, "IfModifiedSince": then - DAY}, 304),
    ]:
        of_source = {f"CopySource{name}": value for name, value in conditions.items()}
        for call, arguments, expected in [
            (s3.get_object, at | conditions, status),
            (s3.head_object, at | conditions, status),
            (
                s3.copy_object,
                at | {"Key": "c", "CopySource": at} | of_source,
                412 if status == 304 else status,
            ),
        ]:
            try:
                reply = call(**arguments)
            except ClientError as error:
                reply = error.response
            assert reply["ResponseMetadata"]["HTTPStatusCode"] == expected


def writers(s3, at):
    """Each way to write a whole object, as a function of its content and conditions."""
    source = at | {"Key": "source"}

    def copy(content, **conditions):
        s3.put_object(**source | {"Key": content.hex()}, Body=content)
        reply = s3.copy_object(**at, CopySource=source | {"Key": content.hex()}, **conditions)
        return reply["CopyObjectResult"]

    return {
        "put": lambda content, **conditions: s3.put_object(**at, Body=content, **conditions),
        "copy": copy,
        "complete": lambda content, **it: complete(s3, *upload_parts(s3, at, [content]), **it),
    }


@pytest.mark.parametrize("way", ["put", "copy", "complete"])
def test_conditions_on_writes_are_atomic(s3, at, way):
    write = writers(s3, at)[way]
    with refused("NoSuchKey", 404):
        write(b"x", IfMatch='"any"')

    def attempt(content, conditions):
        try:
            return write(content, **conditions)["ETag"], content
        except ClientError as error:
            assert error.response["Error"]["Code"] == "PreconditionFailed"

    conditions = {"IfNoneMatch": "*"}
    with ThreadPoolExecutor(6) as pool:
        for turn in range(2):
            contents = [b"%d/%d" % (turn, number) for number in range(6)]
            [(etag, content)] = filter(None, pool.map(attempt, contents, [conditions] * 6))
            assert read(s3, at) == content
            conditions = {"IfMatch": etag}


def test_deletes(s3, plain, bucket, at):
    etag = s3.put_object(**at, Body=b"123")["ETag"]
    then = s3.head_object(**at)["LastModified"]
    for condition in (
        {"IfMatch": '"no"'},
        {"IfMatchSize": 4},
        {"IfMatchLastModifiedTime": then - DAY},
    ):
        with refused("PreconditionFailed", 412):
            s3.delete_object(**at, **condition)
    s3.delete_object(**at, IfMatch=etag, IfMatchSize=3, IfMatchLastModifiedTime=then)
    s3.delete_object(**at)
    with refused("NoSuchKey", 404):
        read(s3, at)

    s3.put_object(**at)
    named = [
        {"Key": "k", "ETag": '"no"'},
        {"Key": "x" * 1025},
        *({"Key": f"{n:01024}"} for n in range(998)),
    ]
    reply = s3.delete_objects(Bucket=bucket, Delete={"Objects": named, "Quiet": True})
    assert [it["Code"] for it in reply["Errors"]] == ["PreconditionFailed", "KeyTooLongError"]
    assert "Deleted" not in reply
    with refused("MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}] * 1001})
    body, path = b"<Delete><Object><Key>k</Key></Object></Delete>", f"/{bucket}?delete"
    assert code_of(plain.send("POST", path, body)) == "InvalidRequest"
    assert code_of(plain.send("POST", path, body, {"content-md5": b64(bytes(16))})) == "BadDigest"
    assert read(s3, at) == b""


def test_a_copy_within_a_bucket_writes_nothing_and_outlives_its_source(
    cluster, s3, client, bucket, at
):
    content, copy = payload(20 * MIB), at | {"Key": "copy"}
    s3.put_object(**at, Body=content, Tagging="t=1", **DESCRIBED)
    client.edit(bucket, "k", nacre.Edit.insert(17 * MIB, b"new"), nacre.Edit.delete(5, 5))
    content = content[:5] + content[10 : 17 * MIB] + b"new" + content[17 * MIB :]
    files = cluster.files()
    s3.copy_object(**copy, CopySource=at, ContentType="ignored/too")
    assert (cluster.files(), client.stat(bucket, "copy").pending_pages) == (files, 2)
    assert read(s3, copy) == content
    client.edit(bucket, "k", nacre.Edit.truncate(9))
    assert client.patch().objects_patched == 2
    s3.delete_object(**at)
    client.collect()
    got = s3.get_object(**copy)
    assert got["Body"].read() == content
    assert ({name: got[name] for name in DESCRIBED}, got["TagCount"]) == (DESCRIBED, 1)
    assert client.audit(bucket).verdict == "intact"
    s3.delete_object(**copy)
    client.collect()
    assert cluster.files() == []


def test_a_copy_s_directives(s3, client, at):
    elsewhere = {"Bucket": client.create_bucket("other", profile="rs:1+1").name, "Key": "k"}
    etag = s3.put_object(**at, Body=b"123456789", Tagging="t=1", **DESCRIBED)["ETag"]
    with refused("InvalidRequest"):
        s3.copy_object(**at, CopySource=at)
    with refused("NoSuchKey"):
        s3.copy_object(**at, CopySource=elsewhere)
    s3.copy_object(**elsewhere, CopySource=at, TaggingDirective="REPLACE", Tagging="u=2")
    assert len(client.stat("other", "k").nodes) == 2
    assert s3.get_object_tagging(**elsewhere)["TagSet"] == [{"Key": "u", "Value": "2"}]
    assert s3.head_object(**elsewhere)["Metadata"] == DESCRIBED["Metadata"]
    s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", Metadata={"n": "v"})
    got = s3.get_object(**at)
    assert (got["Metadata"], got["TagCount"], got["ETag"]) == ({"n": "v"}, 1, etag)
    assert "CacheControl" not in got
    result = s3.copy_object(**at, CopySource=at, ChecksumAlgorithm="SHA256")["CopyObjectResult"]
    assert (result["ChecksumSHA256"], result["ETag"]) == (b64(CHECKS["SHA256"]), etag)


def test_a_long_copy_keeps_its_client_waiting(start_cluster):
    own = start_cluster("--nodes", "4", "--profile", "rs:1+1", env={"NACRE_NODE_DEADLINE_S": "60"})
    for name in ("from", "onto"):
        own.client.put(own.client.create_bucket(name).name, "k", name.encode())
    own.pause(*(fragment.node for fragment in own.fragments("from", "k")))
    endpoint, source = Endpoint.of(own), {"x-amz-copy-source": "from/k"}
    with contextlib.ExitStack() as stack:
        requests = [
            endpoint.signed("PUT", "/onto/new", source),
            endpoint.signed("PUT", "/onto/late", source | {"if-none-match": "*"}),
        ]
        links = [stack.enter_context(endpoint.opened(it, 0)) for it in requests]
        replies = [http.client.HTTPResponse(link) for link in links]
        for reply in replies:
            reply.begin()
        own.client.put("onto", "late", b"")
        own.resume(*own.nodes)
        done, failed = (ElementTree.fromstring(reply.read()) for reply in replies)
    assert [reply.status for reply in replies] == [200, 200]
    assert (done.tag.endswith("CopyObjectResult"), failed[0].text) == (True, "PreconditionFailed")
    assert [own.client.get("onto", key) for key in ("new", "late")] == [b"from", b""]


def test_object_tags_change_nothing_else(s3, client, bucket, at):
    s3.put_object(**at)
    before, tags = client.stat(bucket, "k"), [{"Key": str(n), "Value": "v"} for n in range(10)]
    s3.put_object_tagging(**at, Tagging={"TagSet": tags})
    with refused("InvalidTag"):
        s3.put_object_tagging(**at, Tagging={"TagSet": [*tags, {"Key": "x", "Value": ""}]})
    assert s3.get_object_tagging(**at)["TagSet"] == tags
    s3.delete_object_tagging(**at)
    assert (s3.get_object_tagging(**at)["TagSet"], client.stat(bucket, "k")) == ([], before)


def test_metadata_crosses_between_the_protocols(s3, plain, client, bucket, at):
    assert plain.send("PUT", f"/{bucket}/k", headers={"x-amz-meta-a": "é"}).is_success
    assert client.stat(bucket, "k").metadata == {"a": "é"}
    got = s3.get_object(**at, ResponseContentType="a/b", ResponseCacheControl="no-store")
    assert got["Metadata"] == {"a": "=?UTF-8?B?w6k=?="}
    s3.put_object(**at, Metadata=got["Metadata"])
    assert client.stat(bucket, "k").metadata == {"a": "é"}
    assert (got["ContentType"], got["CacheControl"]) == ("a/b", "no-store")
    with refused("InvalidArgument"):
        read(s3, at, ResponseContentLanguage="a\r\nset-cookie: b")
    s3.put_object(**at, Metadata={"m": "v" * 2047})
    with refused("MetadataTooLarge"):
        s3.put_object(**at, Metadata={"m": "v" * 2048})


def test_an_append_is_a_page(endpoint, client, bucket, at):
    s3 = endpoint.boto
    with refused("NoSuchKey"):
        s3.put_object(**at, Body=b"x", WriteOffsetBytes=1)
    s3.put_object(**at, Body=b"one", WriteOffsetBytes=0)
    reply = s3.put_object(**at, Body=b"two", WriteOffsetBytes=3)
    assert (reply["Size"], client.stat(bucket, "k").pending_pages) == (6, 1)
    assert not re.fullmatch(r'"[0-9a-f]{32}"', reply["ETag"])
    for offset in (0, 3, 7):
        with refused("InvalidWriteOffset", 400):
            s3.put_object(**at, Body=b"x", WriteOffsetBytes=offset)
    with refused("BadDigest"):
        s3.put_object(**at, Body=b"x", WriteOffsetBytes=6, ChecksumCRC32="AAAAAA==")
    assert read(s3, at, IfMatch=reply["ETag"]) == b"onetwo"


@pytest.mark.parametrize("algorithm", CHECKS)
def test_a_checksum_is_verified_stored_and_returned(endpoint, at, algorithm):
    s3, field, value = endpoint.boto, f"Checksum{algorithm}", b64(CHECKS[algorithm])
    assert s3.put_object(**at, Body=b"123456789", ChecksumAlgorithm=algorithm)[field] == value
    with refused("BadDigest", 400):
        s3.put_object(**at, Body=b"123456780", **{field: value})
    with refused("InvalidRequest", 400):
        s3.put_object(**at, Body=b"123456780", **{field: "AAAA"})
    got = s3.get_object(**at)
    assert (got["Body"].read(), got[field], got["ChecksumType"]) == (
        b"123456789",
        value,
        "FULL_OBJECT",
    )
    assert field not in s3.head_object(**at)
    attributes = s3.get_object_attributes(**at, ObjectAttributes=["Checksum", "ObjectSize", "ETag"])
    assert (attributes["Checksum"][field], attributes["ObjectSize"]) == (value, 9)
    assert attributes["ETag"] == got["ETag"] and "StorageClass" not in attributes


def test_a_bad_body_stores_nothing(cluster, plain, client, bucket):
    client.put(bucket, "k", b"old")
    files, path, body = cluster.files(), f"/{bucket}/k", payload(18 * MIB)
    crc = {"x-amz-checksum-crc32": b64(zlib.crc32(body).to_bytes(4))}
    for headers, code in [
        ({"content-md5": b64(bytes(16))}, "BadDigest"),
        ({"content-md5": "short"}, "InvalidDigest"),
        (crc | {"x-amz-checksum-sha1": b64(bytes(20))}, "InvalidRequest"),
        ({"x-amz-checksum-novel": "AAAA"}, "InvalidRequest"),
        ({"x-amz-sdk-checksum-algorithm": "CRC32"}, "InvalidRequest"),
        ({"x-amz-trailer": "x-amz-checksum-crc32"}, "InvalidRequest"),
        ({"x-amz-decoded-content-length": "5"}, "InvalidRequest"),
        ({"content-range": "bytes 0-1/3"}, "InvalidRequest"),
    ]:
        assert code_of(plain.send("PUT", path, body, headers)) == code
    with plain.opened(plain.signed("PUT", path), len(body) + 1) as link:
        link.sendall(body)
    with plain.opened(plain.signed("PUT", path), None) as link:
        assert b" 411 " in link.recv(999)
    assert client.get(bucket, "k") == b"old"
    wait_until(lambda: client.collect() and cluster.files() == files, "the parts are collected")


def test_limits_refuse_before_the_body_is_sent(plain, bucket):
    def answer(method, path, length, **headers):
        request = plain.signed(method, path, {"expect": "100-continue", **headers})
        with plain.opened(request, length) as link:
            reply = link.makefile("rb").read().decode()
        assert "100 Continue" not in reply and "connection: close" in reply.lower()
        return re.search(r"<Code>(\w+)", reply)[1]

    md5 = {"content-md5": b64(bytes(16))}
    assert answer("PUT", f"/{bucket}/k", (5 << 30) + 1) == "EntityTooLarge"
    assert answer("PUT", "/absent/k", 1) == "NoSuchBucket"
    assert answer("PUT", f"/{bucket}/{'k' * 1025}", 1) == "KeyTooLongError"
    assert answer("PUT", f"/{bucket}/k?partNumber=1&uploadId=none", 1) == "NoSuchUpload"
    assert answer("PUT", f"/{bucket}/k?partNumber=10001&uploadId=none", 1) == "InvalidArgument"
    assert answer("PUT", f"/{bucket}?tagging", 129 * KIB) == "MaxMessageLengthExceeded"
    assert answer("POST", f"/{bucket}?delete", 9 * MIB, **md5) == "MaxMessageLengthExceeded"
    assert answer("PUT", f"/{bucket}/k", 1, long="x" * 70 * KIB) == "InvalidRequest"


@pytest.mark.parametrize("body", [b"", b"data"])
def test_a_client_that_expects_to_continue_is_told_to(plain, client, bucket, body):
    request = plain.signed("PUT", f"/{bucket}/k", {"expect": "100-continue"})
    with plain.opened(request, len(body)) as link, link.makefile("rb") as reply:
        assert reply.readline() + reply.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
        link.sendall(body)
        assert reply.readline() == b"HTTP/1.1 200 OK\r\n"
    assert client.get(bucket, "k") == body


def test_a_connection_serves_on_after_empty_bodies_and_early_refusals(endpoint, at):
    s3 = endpoint.boto
    for content in (b"", b"x", b"", payload(9 * MIB)):
        with refused("NoSuchBucket"):
            s3.put_object(Bucket="absent", Key="k", Body=content)
        s3.put_object(**at, Body=content)
        assert read(s3, at) == content
