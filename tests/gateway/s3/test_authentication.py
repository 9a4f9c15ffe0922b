import hashlib
import json
import re
import sqlite3
import zlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import botocore.auth
import botocore.crt.auth
import pytest

import nacre
from support.cluster import run_nacre, wait_until
from support.data import KIB, MIB, payload
from support.s3 import (
    DOMAIN,
    SIGNED_CHUNKS,
    Endpoint,
    b64,
    code_of,
    make_certificate,
    refused,
    signed_chunks,
)


def content(client, bucket):
    return client.get(bucket, "k")


@pytest.mark.parametrize("region", ["us-east-1", "auto", "Moon_9"])
def test_any_region_signs(plain, at, region):
    assert plain.send("PUT", f"/{at['Bucket']}/k", b"x").is_success
    assert plain.forward(plain.signed("GET", f"/{at['Bucket']}/k", region=region)).content == b"x"


def test_strangers_are_refused(plain, client, bucket, at):
    client.put(bucket, "k", b"old")
    for path in ("/", f"/{bucket}", f"/{bucket}/k", "/absent/k"):
        assert code_of(plain.http.get(plain.url + path)) == "AccessDenied"
    with refused("SignatureDoesNotMatch", 403):
        replace(plain, secret_key="wrong").boto.put_object(**at, Body=b"new")
    with refused("InvalidAccessKeyId", 403):
        replace(plain, access_key="NACRE" + "A" * 15).boto.delete_object(**at)
    assert content(client, bucket) == b"old"


def test_a_signature_covers_the_whole_request(plain, client, bucket):
    client.put(bucket, "k", b"old")

    def altered(change, body=b"new"):
        digest = hashlib.sha256(b"new").hexdigest()
        request = plain.signed("PUT", f"/{bucket}/k", {"x-amz-meta-a": "1"}, digest)
        change(request)
        return code_of(plain.forward(request, body))

    assert altered(lambda it: setattr(it, "method", "DELETE")) == "SignatureDoesNotMatch"
    assert altered(lambda it: setattr(it, "url", it.url + "2")) == "SignatureDoesNotMatch"
    assert altered(lambda it: setattr(it, "url", it.url + "?acl")) == "SignatureDoesNotMatch"
    assert (
        altered(lambda it: it.headers.replace_header("x-amz-meta-a", "2"))
        == "SignatureDoesNotMatch"
    )
    assert altered(lambda it: it.headers.add_header("x-amz-copy-source", "a/b")) == "AccessDenied"
    assert altered(lambda _: None, b"NEW") == "XAmzContentSHA256Mismatch"
    assert content(client, bucket) == b"old"
    assert altered(lambda _: None) == 200


def sign_at(monkeypatch, **shift):
    moment = datetime.now(UTC).replace(tzinfo=None) + timedelta(**shift)
    for signers in (botocore.auth, botocore.crt.auth):
        monkeypatch.setattr(signers, "get_current_datetime", lambda **_: moment)


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [(-16, "RequestTimeTooSkewed"), (-14, 200), (14, 200), (16, "RequestTimeTooSkewed")],
)
def test_clock_skew(plain, monkeypatch, minutes, expected):
    sign_at(monkeypatch, minutes=minutes)
    assert code_of(plain.send("GET", "/")) == expected


@pytest.mark.parametrize("version", [None, "s3v4"])
def test_presigned_urls(endpoint, bucket, version):
    signer, http = endpoint.client(signature_version=version), endpoint.http
    at = {"Bucket": bucket, "Key": "a b+é/../%"}

    def url(operation, seconds=60, **params):
        made = signer.generate_presigned_url(operation, at | params, ExpiresIn=seconds)
        assert ("AWSAccessKeyId" in made) == (version is None)
        return made.replace("/../", "/%2E%2E/") if version else made

    at["Key"] = at["Key"] if version else "a b+é/%"  # httpx would resolve the dots
    described = {"content-type": "a/b", "x-amz-meta-n": "v"}
    upload = url("put_object", ContentType="a/b", Metadata={"n": "v"})
    assert http.put(upload, content=b"data", headers=described).status_code == 200
    assert http.put(upload, headers=described | {"x-amz-acl": "private"}).status_code == 403
    reply = http.get(url("get_object", ResponseContentDisposition='inline; filename="é +.txt"'))
    assert (reply.content, reply.headers["x-amz-meta-n"]) == (b"data", "v")
    assert reply.headers["content-disposition"] == 'inline; filename="é +.txt"'
    assert code_of(http.delete(url("get_object"))) == "SignatureDoesNotMatch"
    assert code_of(http.get(url("get_object") + "&tagging")) == "SignatureDoesNotMatch"
    longer = re.sub(r"Expires=(\d+)", lambda it: f"Expires={int(it[1]) + 1}", url("get_object"))
    assert code_of(http.get(longer)) == "SignatureDoesNotMatch"
    short = url("get_object", 1)
    assert "expired" in wait_until(lambda: http.get(short).text.replace("data", ""), "it expires")
    listing = signer.generate_presigned_url("list_objects", {"Bucket": bucket, "Prefix": "a "})
    assert "<Size>4</Size>" in http.get(listing).text


def test_a_presigned_url_has_a_bounded_life(plain, at, monkeypatch):
    def code(seconds):
        signer = plain.client(signature_version="s3v4")
        return code_of(plain.http.get(signer.generate_presigned_url("get_object", at, seconds)))

    assert (code(604800), code(604801)) == ("NoSuchKey", "AuthorizationQueryParametersError")
    sign_at(monkeypatch, days=-6)
    assert (code(604800), code(86400)) == ("NoSuchKey", "AccessDenied")
    sign_at(monkeypatch, days=1)
    assert code(60) == "AccessDenied"


def test_the_host_may_name_the_bucket(secure, client, bucket):
    host = {"host": f"{bucket}.{DOMAIN}:443"}
    for key in ("v1/status", "-/health", "ui/", "plain"):
        assert secure.send("PUT", f"/{key}", key.encode(), host).status_code == 200
        assert client.get(bucket, key) == secure.send("GET", f"/{key}", headers=host).content
    assert secure.send("GET", "/?list-type=2", headers=host).text.count("<Key>") == 4
    assert secure.send("GET", f"/{bucket}/plain", headers={"host": DOMAIN}).content == b"plain"
    for version in (None, "s3v4"):
        signer = replace(secure, url=f"https://{DOMAIN}").client(
            signature_version=version, s3={"addressing_style": "virtual"}
        )
        url = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "plain"})
        name, path = url.removeprefix("https://").split("/", 1)
        assert secure.http.get(f"{secure.url}/{path}", headers={"host": name}).content == b"plain"


@pytest.mark.parametrize("with_trailer", [False, True])
def test_signed_chunks(plain, client, bucket, with_trailer):
    pieces = [payload(70 * KIB), payload(MIB), payload(9 * KIB), b"end"]
    whole = b"".join(pieces)
    headers = {
        "x-amz-decoded-content-length": str(len(whole)),
        "content-encoding": "aws-chunked,br",
    }
    trailer = None
    if with_trailer:
        headers["x-amz-trailer"] = "x-amz-checksum-crc32"
        trailer = f"x-amz-checksum-crc32:{b64(zlib.crc32(whole).to_bytes(4))}".encode()
    mode = SIGNED_CHUNKS + "-TRAILER" * with_trailer
    request = plain.signed("PUT", f"/{bucket}/k", headers, mode)
    good = signed_chunks(request, pieces, trailer)
    bad = {
        "SignatureDoesNotMatch": [
            [good[1], good[0], *good[2:]],
            [*good[:3], good[4]],
            [*good[:3], good[3].replace(b"end", b"END"), good[4]],
        ],
        "IncompleteBody": [good[:4], [good[0][:-9]], signed_chunks(request, pieces[:3], trailer)],
    }
    if with_trailer:
        wrong = b"x-amz-checksum-crc32:AAAAAA=="
        bad["SignatureDoesNotMatch"].append([*good[:4], good[4].replace(trailer, wrong)])
        bad["BadDigest"] = [signed_chunks(request, pieces, wrong)]
        bad["MalformedTrailerError"] = [signed_chunks(request, pieces)]
    client.put(bucket, "k", b"old")
    for code, bodies in bad.items():
        for frames in bodies:
            assert code_of(plain.forward(request, b"".join(frames))) == code
    assert content(client, bucket) == b"old"
    assert plain.forward(request, b"".join(good)).status_code == 200
    assert content(client, bucket) == whole
    assert plain.boto.head_object(Bucket=bucket, Key="k")["ContentEncoding"] == "br"


def test_rights_are_the_same_over_s3_and_rest(cluster, client, bucket, at):
    other = client.create_bucket("other").name
    for name in (bucket, other):
        client.put(name, "k", b"secret")
    upload = {"UploadId": Endpoint.of(cluster).boto.create_multipart_upload(**at)["UploadId"]}
    reading = client.create_key(read_only=True, buckets=[bucket])
    reader, writer = (
        Endpoint.of(cluster, reading).boto,
        Endpoint.of(cluster, client.create_key(buckets=[bucket])).boto,
    )
    assert reader.get_object(**at)["Body"].read() == b"secret"
    assert [it["Name"] for it in reader.list_buckets()["Buckets"]] == [bucket]
    tags, part = {"Tagging": {"TagSet": []}}, {"PartNumber": 1}
    listed = {"MultipartUpload": {"Parts": [part | {"ETag": "e"}]}}
    for operation, arguments in [
        ("put_object", at),
        ("put_object", at | {"WriteOffsetBytes": 6, "Body": b"x"}),
        ("copy_object", at | {"Key": "new", "CopySource": at}),
        ("delete_object", at),
        ("delete_objects", {"Bucket": bucket, "Delete": {"Objects": [{"Key": "k"}]}}),
        ("put_object_tagging", at | tags),
        ("delete_object_tagging", at),
        ("put_object_acl", at | {"ACL": "private"}),
        ("put_bucket_tagging", {"Bucket": bucket} | tags),
        ("delete_bucket_tagging", {"Bucket": bucket}),
        ("create_bucket", {"Bucket": bucket}),
        ("delete_bucket", {"Bucket": bucket}),
        ("create_multipart_upload", at),
        ("upload_part", at | upload | part),
        ("upload_part_copy", at | upload | part | {"CopySource": at}),
        ("complete_multipart_upload", at | upload | listed),
        ("abort_multipart_upload", at | upload),
    ]:
        with refused("AccessDenied", 403):
            getattr(reader, operation)(**arguments)
    theirs = {"Bucket": other, "Key": "k"}
    for operation, arguments in [
        ("get_object", theirs),
        ("get_object_tagging", theirs),
        ("get_object_attributes", theirs | {"ObjectAttributes": ["ETag"]}),
        ("list_parts", theirs | upload),
        ("list_objects_v2", {"Bucket": other}),
        ("list_multipart_uploads", {"Bucket": other}),
        ("get_bucket_versioning", {"Bucket": other}),
        ("create_bucket", {"Bucket": "third"}),
        ("copy_object", at | {"CopySource": theirs}),
        ("copy_object", theirs | {"CopySource": at}),
        ("upload_part_copy", at | upload | part | {"CopySource": theirs}),
    ]:
        with refused("AccessDenied", 403):
            getattr(writer, operation)(**arguments)
    writer.copy_object(**at | {"Key": "copy"}, CopySource=at)

    with nacre.Client(cluster.url, reading.token) as rest:
        assert rest.get(bucket, "k") == b"secret"
        assert [it.name for it in rest.buckets()] == [bucket]
        for forbidden in [
            lambda: rest.get(other, "k"),
            lambda: rest.stat(other, "k"),
            lambda: rest.put(bucket, "k", b""),
            lambda: rest.edit(bucket, "k", nacre.Edit.append(b"x")),
            lambda: rest.delete(bucket, "k"),
            lambda: rest.change_bucket(bucket, profile="rs:1+1"),
        ]:
            with pytest.raises(nacre.ForbiddenError):
                forbidden()


def test_only_the_administrator_manages_the_cluster(cluster, client, http):
    headers = {"Authorization": f"Bearer {client.create_key().token}"}
    paths = cluster.http.get("/v1/openapi.json").json()["paths"]
    closed = [path for path in paths if not path.startswith(("/v1/buckets", "/v1/public-key"))]
    assert len(closed) > 10
    for path in closed:
        for method in paths[path]:
            assert http.request(method, path, headers=headers).status_code == 403
    with cluster.http_client(cluster.urls["auditor"]) as auditor:
        assert auditor.get("/v1/audits", headers=headers).status_code == 401


def test_keys_are_made_listed_and_revoked_and_never_stored(cluster, secure, bucket):
    shown = cluster.run("key", "create", "--bucket", bucket, "--label", "lab\x1b[2J", "--json").out
    made = nacre.NewAccessKey.model_validate_json(shown)
    holder = Endpoint.of(cluster, made, url=secure.url, certificate=secure.certificate)
    url = holder.boto.generate_presigned_url("list_objects", {"Bucket": bucket})
    assert holder.http.get(url).status_code == 200
    listed = cluster.run("key", "ls").out
    assert re.search(rf"{made.access_key}  valid .* Reads and writes {bucket}  lab\\x1b", listed)
    with sqlite3.connect(cluster.layout.catalog) as db:
        kept = "".join(db.iterdump()) + cluster.log_path.read_text()
    for secret in (made.secret_key, made.token[-64:], cluster.info["secret_key"]):
        assert secret not in kept + listed + cluster.run("key", "ls", "--json").out + repr(made)

    assert json.loads(cluster.run("key", "revoke", made.access_key, "--json").out)["revoked_at"]
    assert code_of(holder.http.get(url)) == "InvalidAccessKeyId"
    with nacre.Client(cluster.url, made.token) as rest, pytest.raises(nacre.AuthenticationError):
        rest.bucket(bucket)
    unknown = cluster.run("key", "revoke", made.secret_key)
    assert unknown.returncode == 1 and made.secret_key not in unknown.err


def test_up_serves_https_and_its_own_commands_trust_it(start_cluster, tmp_path):
    certificate = make_certificate(tmp_path / "named.pem", name="store.example.org")
    for flags in (["--tls-cert", __file__], ["--tls-key", certificate], ["--s3-domain", "a/b"]):
        done = run_nacre("up", "--data", tmp_path / "refused", "--port", 0, *flags)
        assert done.returncode and flags[0] in done.err and "Traceback" not in done.err
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", "--tls-cert", certificate)
    assert own.url.startswith("https://")
    assert run_nacre("mb", "scans", env={"NACRE_DATA": str(own.directory)}).returncode == 0
    assert "NACRE_CA_FILE" in own.run("ls").err
