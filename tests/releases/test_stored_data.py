"""What a release stored opens whole: as it is, from its snapshot alone, and on PostgreSQL.

Each way is one test on one cluster, since starting it takes longer than all the checks.
"""

import json
import re
import time

import psycopg
import pytest
import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import nacre
from releases import RELEASES
from releases.stored import Release, check_bytes
from support.cluster import Cluster, run_nacre
from support.data import MIB
from support.reader import derive
from support.s3 import Endpoint, complete, refused


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    return Release(request.param, tmp_path)


def test_its_directory_opens_whole(release):
    check_everything(release)


def test_its_snapshot_alone_brings_all_back(release):
    release.lose_catalog()
    done = run_nacre("recover", "--data", release.data, "--json")
    assert done.returncode == 0, done.err
    whole = {"object_count": len(release.expected["objects"]), "nodes_absent": []}
    assert_has(json.loads(done.out), whole)
    check_everything(release)


def test_its_catalog_on_postgresql_opens_whole(release, database):
    release.lose_catalog()
    with psycopg.connect(url := database.new_database(), client_encoding="utf-8") as db:
        db.execute((release.folder / "catalog.sql").read_text("utf-8"))
    check_everything(release, NACRE_CATALOG=url)


def check_everything(release, **env):
    expected, env = release.expected, env | {"NACRE_REPORT_RETENTION_DAYS": "0"}
    with Cluster(release.data, env=env) as cluster:
        client, s3 = cluster.client, Endpoint.of(cluster).boto
        assert_has(cluster.info, expected["cluster"])
        assert [node.name for node in client.nodes() if node.online] == expected["nodes"]
        assert_has(client.monitor(), expected["monitor"])
        check_listings(client, s3, expected)
        check_objects(client, s3, expected["objects"])
        check_keys(cluster, expected)
        check_grants(cluster, release)  # before any write, which would age the manifest
        check_audit_and_reports(cluster, release)
        check_upload(s3, expected["upload"])  # before any collection, which would find it expired
        check_patching(client, expected["objects"])

        # Collection must spare all that is in use, and the old parity must decode.
        client.snapshot()
        assert_has(client.collect(), {"held": None, "fragments_unknown": 0})
        assert client.audit(repair=False).verdict == "intact"
        for path in cluster.files():
            if path.name.split(".")[1] == "0":  # a fragment with data, under every code
                path.unlink()
        check_bytes(client, expected["objects"])
        assert client.audit().verdict == "repaired"


def assert_has(found, recorded):
    """Replies may gain fields."""
    assert narrowed(found, recorded) == recorded


def narrowed(found, recorded):
    if hasattr(found, "model_dump"):
        found = found.model_dump(mode="json")
    if isinstance(found, dict) and isinstance(recorded, dict):
        return {name: narrowed(found[name], recorded[name]) for name in recorded if name in found}
    if isinstance(found, list) and isinstance(recorded, list) and len(found) == len(recorded):
        return list(map(narrowed, found, recorded))
    return found


def check_listings(client, s3, expected):
    assert_has(buckets := list(client.buckets()), expected["buckets"])
    listed = [(it.bucket, it.key) for bucket in buckets for it in client.objects(bucket.name)]
    assert listed == [(it["info"]["bucket"], it["info"]["key"]) for it in expected["objects"]]
    for bucket, tags in expected["bucket_tags"].items():
        assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags


def check_objects(client, s3, objects):
    check_bytes(client, objects)
    for it in objects:
        at = {"Bucket": it["info"]["bucket"], "Key": it["info"]["key"]}
        assert_has(detail := client.stat(*at.values()), it["info"])
        assert detail.metadata == it["info"]["metadata"]
        assert_has(s3.head_object(**at, ChecksumMode="ENABLED"), it["head"])
        assert s3.get_object_tagging(**at)["TagSet"] == it["tags"]
        if it["parts"]:
            attributes = s3.get_object_attributes(**at, ObjectAttributes=["ObjectParts"])
            assert_has(attributes["ObjectParts"], it["parts"])


def check_keys(cluster, expected):
    assert_has(list(cluster.client.keys()), expected["keys"])
    key, revoked = expected["key"], expected["revoked_key"]
    content, s3 = cluster.client.get("scans", "small"), Endpoint.of(cluster, key).boto
    assert s3.get_object(Bucket="scans", Key="small")["Body"].read() == content
    with refused("AccessDenied"):
        s3.put_object(Bucket="scans", Key="small", Body=b"")
    with nacre.Client(cluster.url, key["token"]) as holder:
        assert holder.get("scans", "small") == content
        with pytest.raises(nacre.ForbiddenError):
            holder.get("xor", "small")
    with (
        nacre.Client(cluster.url, revoked["token"]) as holder,
        pytest.raises(nacre.AuthenticationError),
    ):
        holder.get("scans", "small")


def reissued(grant, master_key, urls, expires_at):
    """Signed as the first release signs. Keys, manifest and tickets stay as they were."""
    secret = bytes.fromhex(re.search(r"nacre-master-key-1:(\w{64})", master_key.read_text())[1])
    key = Ed25519PrivateKey.from_private_bytes(derive(secret, b"signing"))
    claim, nodes = f"{grant['id']}.{expires_at}", []
    for node in grant["nodes"]:
        node_id = bytes.fromhex(node["tls_name"].partition(".")[0])
        right = key.sign(b"nacre/1/right\n" + node_id + claim.encode())
        nodes.append(node | {"url": urls[node["name"]], "right": f"{claim}.{right.hex()}"})
    unsigned = {name: it for name, it in grant.items() if name != "signature"} | {"nodes": nodes}
    return unsigned | {"signature": key.sign(b"nacre/1/grant\n" + rfc8785.dumps(unsigned)).hex()}


def audit_under(cluster, release, name):
    """A grant names ports that may be taken by now, and none lasts over ten years.

    So it is issued again, by a function that is first shown to give the recorded file exactly.
    """
    grant, master_key = release.load(name), release.data / "master.key"
    urls = {node["name"]: node["url"] for node in grant["nodes"]}
    assert reissued(grant, master_key, urls, grant["nodes"][0]["right"].split(".")[1]) == grant
    renewed = reissued(grant, master_key, cluster.urls, int(time.time()) + 3600)
    (file := release.scratch / name).write_text(json.dumps(renewed))
    return run_nacre("audit", "--grant", file, "--signing-key", release.scratch / "own", "--json")


def check_grants(cluster, release):
    assert_has(list(cluster.client.grants()), release.expected["grants"])
    done = audit_under(cluster, release, "grant.json")
    assert done.returncode == 0, done.out + done.err
    whole = {"verdict": "intact", "segments_checked": len(release.load("grant.json")["segments"])}
    assert_has(json.loads(done.out), whole)
    done = audit_under(cluster, release, "revoked-grant.json")
    assert (done.returncode, "revoked" in done.err) == (1, True), done.out + done.err


def check_audit_and_reports(cluster, release):
    old, new = release.load("reports.json"), cluster.client.audit(repair=False)
    assert_has(new, {"verdict": "intact", "findings": [], "number": len(old) + 1})
    exported = cluster.run("report", "export")
    assert json.loads(exported.out)[:-1] == old  # exactly, or their signatures would not hold
    key = release.expected["cluster"]["public_key"]
    done = run_nacre("report", "verify", "-", "--key", key, "--json", stdin=exported.stdout)
    assert done.returncode == 0, done.err
    assert_has(json.loads(done.out), {"first": 1, "last": new.number})


def check_upload(s3, upload):
    at, first = upload["at"], bytes(5 * MIB)
    listed = s3.list_multipart_uploads(Bucket=at["Bucket"])["Uploads"]
    assert_has(listed, [{"Key": at["Key"], "UploadId": at["UploadId"]}])
    assert_has(s3.list_parts(**at)["Parts"], [upload["part"]])
    etag = s3.upload_part(**at, PartNumber=1, Body=first)["ETag"]
    complete(s3, at, [{"PartNumber": 1, "ETag": etag}, upload["part"]])
    assert_has(reply := s3.get_object(Bucket=at["Bucket"], Key=at["Key"]), upload["head"])
    assert reply["Body"].read() == first + upload["text"].encode()


def check_patching(client, objects):
    pending = sum(it["info"]["pending_pages"] for it in objects)
    assert client.patch().pages_patched == pending > 0
    assert client.monitor().pending_pages == 0
    check_bytes(client, objects)
