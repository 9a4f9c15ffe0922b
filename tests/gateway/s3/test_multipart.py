import base64
import hashlib
import zlib

import pytest
from awscrt import checksums

import nacre
from support.cluster import wait_until
from support.data import MIB, payload
from support.s3 import Endpoint, b64, code_of, complete, refused, upload_parts

CONTENTS = [payload(5 * MIB), payload(6 * MIB + 7), b"tail"]
WHOLE = b"".join(CONTENTS)
DIGESTS = {
    "CRC32": lambda data: zlib.crc32(data).to_bytes(4),
    "CRC32C": lambda data: checksums.crc32c(data).to_bytes(4),
    "CRC64NVME": lambda data: checksums.crc64nvme(data).to_bytes(8),
    "SHA1": lambda data: hashlib.sha1(data).digest(),
    "SHA256": lambda data: hashlib.sha256(data).digest(),
}


def test_parts_of_any_size_and_order_are_joined_without_a_write(cluster, endpoint, client, at):
    s3 = endpoint.boto
    made = s3.create_multipart_upload(**at, ContentType="a/b", Metadata={"n": "v"}, Tagging="t=1")
    upload, etags = at | {"UploadId": made["UploadId"]}, {}
    sent = [
        (10_000, CONTENTS[2]),
        (7, b"replaced"),
        (50, b"unused"),
        (7, CONTENTS[1]),
        (2, CONTENTS[0]),
    ]
    for number, content in sent:
        etags[number] = s3.upload_part(**upload, PartNumber=number, Body=content)["ETag"]
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    assert [[it["PartNumber"] for it in page["Parts"]] for page in pages] == [[2, 7, 50], [10_000]]
    with refused("NoSuchKey"):
        s3.get_object(**at)
    parts, files = [{"PartNumber": n, "ETag": etags[n]} for n in (2, 7, 10_000)], cluster.files()
    etag = complete(s3, upload, parts)["ETag"]
    assert cluster.files() == files
    joined = b"".join(hashlib.md5(content).digest() for content in CONTENTS)
    assert etag == f'"{hashlib.md5(joined).hexdigest()}-3"'
    assert client.collect().fragments_deleted == 6  # three copies each of two tiny parts
    got = s3.get_object(**at)
    assert (got["Body"].read(), got["ETag"], got["Metadata"], got["TagCount"]) == (
        WHOLE,
        etag,
        {"n": "v"},
        1,
    )
    assert got["ChecksumCRC64NVME"] == b64(DIGESTS["CRC64NVME"](WHOLE))
    for number, content in enumerate(CONTENTS, 1):
        part = s3.get_object(**at, PartNumber=number)
        assert (part["Body"].read(), part["PartsCount"]) == (content, 3)
        assert part["ChecksumCRC64NVME"] == b64(DIGESTS["CRC64NVME"](content))


def test_a_repeated_completion_changes_nothing(s3, at):
    upload, parts = upload_parts(s3, at, [b"first"])
    etag = complete(s3, upload, parts, IfNoneMatch="*")["ETag"]
    assert complete(s3, upload, parts, IfNoneMatch="*")["ETag"] == etag
    s3.put_object(**at, Body=b"later")
    assert complete(s3, upload, parts)["ETag"] == etag
    for late in (
        lambda: complete(s3, upload, [parts[0] | {"PartNumber": 2}]),
        lambda: s3.abort_multipart_upload(**upload),
        lambda: s3.upload_part(**upload, PartNumber=1),
    ):
        with refused("NoSuchUpload", 404):
            late()
    assert s3.get_object(**at)["Body"].read() == b"later"


def test_a_refused_completion_keeps_the_upload_and_the_old_object(s3, plain, bucket, at):
    s3.put_object(**at, Body=b"old")
    upload, parts = upload_parts(s3, at, [CONTENTS[0], b"small", b"last"])
    for code, listed, options in [
        ("EntityTooSmall", parts, {}),
        ("InvalidPartOrder", parts[::-1], {}),
        ("InvalidPartOrder", parts[:1] * 2, {}),
        ("InvalidPart", [parts[0] | {"ETag": parts[1]["ETag"]}], {}),
        ("InvalidPart", [parts[0] | {"PartNumber": 9}], {}),
        ("InvalidPart", [parts[0] | {"ChecksumCRC32": "AAAAAA=="}], {}),
        ("MalformedXML", [], {}),
        ("MalformedXML", [parts[0] | {"PartNumber": n} for n in range(1, 10_002)], {}),
        ("InvalidRequest", parts[:2], {"MpuObjectSize": 1}),
        ("BadDigest", parts[:2], {"ChecksumCRC64NVME": b64(bytes(8))}),
        ("PreconditionFailed", parts[:2], {"IfNoneMatch": "*"}),
    ]:
        with refused(code):
            complete(s3, upload, listed, **options)
    with refused("NoSuchUpload"):
        complete(s3, upload | {"Key": "another"}, parts[:2])
    with refused("BadDigest"):
        s3.upload_part(**upload, PartNumber=2, Body=b"wrong", ContentMD5=b64(bytes(16)))
    assert (
        code_of(plain.send("POST", f"/{bucket}/k?uploadId={upload['UploadId']}", b"<"))
        == "MalformedXML"
    )
    assert s3.get_object(**at)["Body"].read() == b"old"
    complete(s3, upload, parts[:2])
    assert s3.get_object(**at)["Body"].read() == CONTENTS[0] + b"small"


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(name, "FULL_OBJECT") for name in DIGESTS if "CRC" in name]
    + [(name, "COMPOSITE") for name in DIGESTS if name != "CRC64NVME"],
)
def test_full_and_composite_checksums(s3, at, algorithm, kind):
    digest, field = DIGESTS[algorithm], f"Checksum{algorithm}"
    upload, parts = upload_parts(s3, at, CONTENTS, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    assert [base64.b64decode(it[field]) for it in parts] == [*map(digest, CONTENTS)]
    value = b64(digest(WHOLE if kind == "FULL_OBJECT" else b"".join(map(digest, CONTENTS))))
    shown = value + "-3" * (kind == "COMPOSITE")
    with refused("BadDigest"):
        complete(s3, upload, parts, ChecksumType=kind, **{field: b64(digest(b"other"))})
    assert complete(s3, upload, parts, ChecksumType=kind, **{field: shown})[field] == shown
    s3.copy_object(**(copy := at | {"Key": "copy"}), CopySource=at)
    for name in (at, copy):
        got = s3.get_object(**name)
        assert (got["Body"].read(), got[field], got["ChecksumType"]) == (WHOLE, shown, kind)
        wanted = {"ObjectAttributes": ["Checksum", "ObjectParts"], "PartNumberMarker": 1}
        told = s3.get_object_attributes(**name, **wanted, MaxParts=1)
        assert told["Checksum"] == {field: value, "ChecksumType": kind}
        assert told["ObjectParts"]["IsTruncated"] and told["ObjectParts"]["TotalPartsCount"] == 3
        assert told["ObjectParts"]["Parts"] == [
            {"PartNumber": 2, "Size": len(CONTENTS[1]), field: parts[1][field]}
        ]


def test_a_composite_needs_its_parts_checksums_and_a_part_gives_its_own(s3, at):
    upload, parts = upload_parts(s3, at, CONTENTS, ChecksumAlgorithm="SHA256")
    bare = {name: parts[1][name] for name in ("PartNumber", "ETag")}
    with refused("InvalidRequest"):
        complete(s3, upload, [parts[0], bare, *parts[2:]])
    complete(s3, upload, parts)
    got = s3.get_object(**at, PartNumber=2, ChecksumMode="ENABLED")
    assert (got["ChecksumSHA256"], got["ChecksumType"]) == (parts[1]["ChecksumSHA256"], "COMPOSITE")
    assert got["Body"].read() == CONTENTS[1]


def test_a_checksum_must_fit_its_upload(s3, at):
    for algorithm, kind in [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")]:
        with refused("InvalidRequest"):
            s3.create_multipart_upload(**at, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    upload, _ = upload_parts(s3, at, [], ChecksumAlgorithm="SHA256")
    with refused("InvalidRequest"):
        s3.upload_part(**upload, PartNumber=1, ChecksumAlgorithm="CRC32")


@pytest.mark.parametrize("elsewhere", [False, True])
def test_ranges_are_copied_into_parts(cluster, s3, client, bucket, at, elsewhere):
    source = {
        "Bucket": client.create_bucket("other").name if elsewhere else bucket,
        "Key": "source",
    }
    client.put(*source.values(), content := payload(20 * MIB))
    client.edit(*source.values(), nacre.Edit.replace(15 * MIB, b"edit"))
    content = content[: 15 * MIB] + b"edit" + content[15 * MIB + 4 :]
    (upload, parts), files = upload_parts(s3, at, []), cluster.files()
    spans = [(11 * MIB, 17 * MIB), (3, 5 * MIB + 3), (20 * MIB - 1, 20 * MIB)]
    for number, (start, end) in enumerate(spans, 1):
        ranged = {"CopySource": source, "CopySourceRange": f"bytes={start}-{end - 1}"}
        etag = s3.upload_part_copy(**upload, PartNumber=number, **ranged)["CopyPartResult"]["ETag"]
        assert etag == f'"{hashlib.md5(content[start:end]).hexdigest()}"'
        parts.append({"PartNumber": number, "ETag": etag})
    assert (cluster.files() == files) != elsewhere
    for bad in (f"bytes=0-{20 * MIB}", "bytes=5-", "bytes=-5", "bytes=2-1", "0-1"):
        with refused("InvalidArgument"):
            s3.upload_part_copy(**upload, PartNumber=9, CopySource=source, CopySourceRange=bad)
    s3.delete_object(**source)
    client.collect()
    complete(s3, upload, parts)
    client.collect()
    assert s3.get_object(**at)["Body"].read() == b"".join(content[a:b] for a, b in spans)


def test_an_abort_frees_its_own_parts_only(cluster, s3, client, at):
    s3.put_object(**at, Body=CONTENTS[0])
    files = cluster.files()
    upload, _ = upload_parts(s3, at, CONTENTS[1:])
    s3.upload_part_copy(**upload, PartNumber=3, CopySource=at)
    s3.abort_multipart_upload(**upload)
    client.collect()
    assert cluster.files() == files
    assert s3.get_object(**at)["Body"].read() == CONTENTS[0]
    with refused("NoSuchUpload"):
        s3.list_parts(**upload)


def test_uploads_are_listed_by_key_and_age(s3, bucket):
    keys = ["b", "a/2", "b", "a/1", "b c", "b"]
    ids = [s3.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"] for key in keys]

    def listed(**asked):
        paginator = s3.get_paginator("list_multipart_uploads")
        pages = paginator.paginate(Bucket=bucket, **asked, PaginationConfig={"PageSize": 2})
        whole = pages.build_full_result()
        names = [(it["Key"], it["UploadId"]) for it in whole.get("Uploads", [])]
        return names, [it["Prefix"] for it in whole.get("CommonPrefixes", [])]

    expected = sorted(zip(keys, ids, strict=True), key=lambda it: it[0])
    assert listed() == (expected, [])
    assert listed(Delimiter="/") == (expected[2:], ["a/"])
    assert listed(Prefix="a/") == (expected[:2], [])
    assert listed(KeyMarker="b") == (expected[5:], [])


def test_an_edit_ends_an_object_s_parts_and_checksum(s3, client, bucket, at):
    complete(
        s3, *upload_parts(s3, at, CONTENTS, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    )
    client.edit(bucket, "k", nacre.Edit.insert(0, b"new"))
    for _ in ("pending", "patched"):
        got = s3.get_object(**at)
        assert got["Body"].read() == b"new" + WHOLE and "ChecksumCRC32" not in got
        assert s3.head_object(**at, PartNumber=1)["ContentLength"] == len(WHOLE) + 3
        client.patch()


def test_parts_are_audited_outlive_a_restart_and_expire_when_abandoned(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    at = {"Bucket": own.client.create_bucket("bkt").name, "Key": "k"}
    upload, parts = upload_parts(Endpoint.of(own).boto, at, CONTENTS[:1])
    own.files()[0].unlink()
    assert own.client.audit().verdict == "repaired"
    own.restart()
    s3 = Endpoint.of(own).boto
    complete(s3, upload, parts)
    files = own.files()
    abandoned, _ = upload_parts(s3, at, CONTENTS)
    assert own.client.collect().fragments_deleted == 0
    own.env["NACRE_UPLOAD_EXPIRY_S"] = "0.5"
    own.revive("auditor")
    wait_until(lambda: own.client.collect() and own.files() == files, "the upload has expired")
    with refused("NoSuchUpload"):
        s3.list_parts(**abandoned)
    assert s3.get_object(**at)["Body"].read() == CONTENTS[0]
