"""A header that changes what a request means is honoured or refused, and never ignored."""

import gzip
import hashlib

from support.s3 import b64, code_of, refused

STALE = {"if-match": '"stale"'}
TAGS = b"<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"


def test_an_object_s_tags_honour_conditions(plain, client, bucket, at):
    path, current = f"/{bucket}/k?tagging", {"if-match": client.put(bucket, "k", b"old").etag}
    assert code_of(plain.send("PUT", path, TAGS, STALE)) == "PreconditionFailed"
    assert plain.boto.get_object_tagging(**at)["TagSet"] == []
    assert code_of(plain.send("PUT", path, TAGS, current)) == 200
    for method in ("GET", "DELETE"):
        assert code_of(plain.send(method, path, headers=STALE)) == "PreconditionFailed"
    assert "<Key>a</Key>" in plain.send("GET", path, headers=current).text


def test_other_operations_refuse_conditions(plain, client, bucket, at):
    client.put(bucket, "k", b"old")
    upload = "/k?uploadId=" + plain.boto.create_multipart_upload(**at)["UploadId"]
    listed = b"<Delete><Object><Key>k</Key></Object></Delete>"
    md5 = {"content-md5": b64(hashlib.md5(listed).digest())}
    for method, path, body, headers in [
        ("POST", "?delete", listed, STALE | md5),
        ("POST", "?delete", listed, {"x-amz-if-match-size": "9"} | md5),
        ("PUT", "?tagging", TAGS, STALE),
        ("PUT", "", b"", {"if-none-match": "*"}),
        ("POST", "/k?uploads", b"", {"if-none-match": "*"}),
        ("PUT", f"{upload}&partNumber=1", b"new", {"x-amz-write-offset-bytes": "3"}),
        ("DELETE", upload, b"", STALE),
        ("PUT", "/k", b"new", {"x-amz-if-match-size": "9"}),
        ("PUT", "/k", b"new", {"x-amz-copy-source-if-match": '"stale"'}),
    ]:
        reply = plain.send(method, f"/{bucket}{path}", body, headers)
        assert code_of(reply) == "NotImplemented", (method, path)
    ranged = plain.send("DELETE", f"/{bucket}/k", headers={"range": "bytes=0-0"})
    assert code_of(ranged) == "InvalidRequest"
    assert client.get(bucket, "k") == b"old"


def test_an_append_must_be_in_the_object_s_own_coding(s3, client, bucket, at):
    member = gzip.compress(b"text")
    zipped = at | {"Body": member, "ContentEncoding": "gzip"}
    s3.put_object(**at, Body=b"old")
    with refused("InvalidRequest", 400):
        s3.put_object(**zipped, WriteOffsetBytes=3)
    s3.put_object(**zipped)
    s3.put_object(**zipped, WriteOffsetBytes=len(member))
    assert gzip.decompress(client.get(bucket, "k")) == b"texttext"
