"""Every version gets a SHA-256, and never one of other bytes."""

import base64
import hashlib
import io
import unicodedata
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

import nacre
from nacre import Edit
from support.cluster import wait_until
from support.data import KIB, MIB, payload
from support.folders import sha256
from support.s3 import Endpoint, complete, upload_parts


def source_of(client, bucket, key):
    info = client.stat(bucket, key)
    return info.sha256, next((it.source for it in info.checksums if it.algorithm == "sha256"), None)


@pytest.mark.parametrize("size", [0, 31, 33, 16 * KIB, MIB + 1])
def test_the_sdk_always_gives_one(client, bucket, tmp_path, size):
    (tmp_path / "file").write_bytes(content := payload(size))
    with (tmp_path / "file").open("rb") as file:
        drips = (content[at : at + 7 + size // 3] for at in range(0, size, 7 + size // 3))
        for source in (content, file, io.BytesIO(content), drips):
            client.put(bucket, "k", source)
            assert (source_of(client, bucket, "k"), client.get(bucket, "k")) == (
                (sha256(content), "sender"),
                content,
            )


def test_a_wrong_one_stores_nothing(client, http, bucket, url):
    wrong = hashlib.sha256(b"other").digest()
    header = f"sha-256=:{base64.b64encode(wrong).decode()}:"
    for asked in (
        {"headers": {"Content-Digest": f"md5=:AA==:, {header}"}, "content": b"data"},
        {"headers": {"Repr-Digest": header}, "content": b"data"},
        {"headers": {"Content-Digest": "sha-256=abc"}, "content": b"data"},
        {"params": {"trailer": "sha256"}, "content": b"data" + wrong},
        {"params": {"trailer": "sha256"}, "content": iter([b"da", b"ta"])},
    ):
        assert http.put(url, **asked).status_code == 400
    with pytest.raises(nacre.InvalidRequestError, match="nothing was stored"):
        client.put(bucket, "k", payload(MIB), sha256=wrong.hex())
    assert [*client.objects(bucket)] == []


def test_an_upload_in_parts_is_held_against_it(client, http, bucket):
    base = f"/v1/buckets/{bucket}/uploads"
    upload = http.post(base, json={"key": "k", "sha256": sha256(b"right")}).json()["id"]
    for content, status in ((b"wrong", 400), (b"right", 200)):
        http.put(
            f"{base}/k", params={"upload": upload, "part": 1}, content=content
        ).raise_for_status()
        assert http.post(f"{base}/k", params={"upload": upload}).status_code == status
        assert len([*client.objects(bucket)]) == (status == 200)
    assert source_of(client, bucket, "k") == (sha256(b"right"), "sender")


def test_a_tiny_upload_without_one_gets_it_at_once(client, http, bucket, url):
    for size, known in ((64 * KIB, True), (64 * KIB + 1, False)):
        http.put(url, content=(content := payload(size))).raise_for_status()
        expected = (sha256(content), "nacre") if known else (None, None)
        assert source_of(client, bucket, "k") == expected


def test_it_follows_the_bytes(cluster, client, bucket):
    s3, other = Endpoint.of(cluster).boto, client.create_bucket("other").name
    s3.put_object(Bucket=bucket, Key="k", Body=b"first")
    known = {it.algorithm: it.value for it in client.stat(bucket, "k").checksums}
    assert known == {
        "sha256": sha256(b"first"),
        "md5": hashlib.md5(b"first").hexdigest(),
        "crc32": f"{zlib.crc32(b'first'):08x}",
    }
    for target in (bucket, other):
        s3.copy_object(Bucket=target, Key="copy", CopySource=f"{bucket}/k")
        client.set_metadata(target, "copy", {"new": "yes"})
        assert source_of(client, target, "copy") == (sha256(b"first"), "sender")
    [first] = client.versions(bucket, "k")
    client.edit(bucket, "k", Edit.append(b"!"))
    assert client.stat(bucket, "k").checksums == []
    assert (
        client.digest(bucket, "k", algorithms=["sha1"]).digests["sha1"]
        == hashlib.sha1(b"first!").hexdigest()
    )
    client.patch()
    assert source_of(client, bucket, "k") == (sha256(b"first!"), "nacre")
    client.restore(bucket, "k", version=first.version)
    assert source_of(client, bucket, "k") == (sha256(b"first"), "sender")


def test_no_race_gives_a_version_another_s_digest(client, bucket):
    client.put(bucket, "k", payload(2 * MIB))

    def keep_asking():
        while not editing.done():
            found.append(client.digest(bucket, "k"))

    found = []
    with ThreadPoolExecutor(3) as pool:
        editing = pool.submit(
            lambda: [client.edit(bucket, "k", Edit.replace(0, bytes([at]))) for at in range(12)]
        )
        for asking in [pool.submit(keep_asking) for _ in range(2)]:
            asking.result()
    true = {
        it.etag: sha256(client.get(bucket, "k", version=it.version))
        for it in client.versions(bucket)
    }
    assert len(true) == 13 and {(it.etag, it.digests["sha256"]) for it in found} <= true.items()
    recorded = [client.stat(bucket, "k", version=it.version) for it in client.versions(bucket)]
    assert all(it.sha256 in (None, true[it.etag]) for it in recorded)


def test_the_auditor_computes_the_rest(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", manual=False, hurry=True)
    client, s3 = own.client, Endpoint.of(own).boto
    client.create_bucket("bkt", versioning="enabled")
    old = complete(s3, *upload_parts(s3, {"Bucket": "bkt", "Key": "k"}, [b"parts"]))["VersionId"]
    client.edit("bkt", "k", Edit.append(b"!"))
    for version, content in ((None, b"parts!"), (old, b"parts")):
        found = wait_until(
            lambda version=version: client.stat("bkt", "k", version=version).sha256,
            "it is computed",
        )
        assert found == sha256(content)


def test_a_name_in_the_other_form_gets_a_hint(cluster, client, bucket):
    key = "café/" + unicodedata.normalize("NFD", "résumé")
    client.put(bucket, key, b"x")
    for form in ("NFC", "NFD"):
        typed = unicodedata.normalize(form, key)
        for attempt in (client.get, client.stat, client.delete, client.audit):
            with pytest.raises(nacre.ObjectNotFoundError, match=f"Did you mean {bucket}/{key}"):
                attempt(bucket, typed)
    typed = unicodedata.normalize("NFD", "café/")
    for command in ("ls", "manifest", "audit"):
        assert f"Did you mean {bucket}/café/?" in cluster.run(command, f"{bucket}/{typed}").err
    with nacre.Client(cluster.url, client.create_key(prefix=typed).token) as narrow:
        assert narrow.list_page(bucket, prefix=typed).similar is None
