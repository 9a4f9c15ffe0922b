"""Records the installed code as a release: PYTHONPATH=tests python -m releases.record NAME

The cluster's keys are made for this purpose, guard nothing, and are published with it.
"""

import argparse
import asyncio
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tarfile
import tempfile
from pathlib import Path

import nacre
from releases import HOME, surface
from support import postgresql
from support.cluster import Cluster, run_nacre
from support.data import KIB, flip
from support.s3 import Endpoint, complete, upload_parts

# Profile, grouping, and an object's size. Ciphertext does not compress, so each is the least
# that gives several staggered groups, or for `array` the full width.
BUCKETS = {
    "scans": ("rs:4+2", "shell", 192 * KIB + 5),
    "copies": ("copies:3", "shell", 24 * KIB + 1),
    "xor": ("xor:2", "linear", 48 * KIB + 2),
    "pqrs": ("pqrs:2", "shell", 128 * KIB + 3),
    "array": ("array:3+2", "linear", 32 * KIB + 4),
}
S3_HEADERS = {"CacheControl": "max-age=60", "ContentLanguage": "de"}


def content(name, size):
    return hashlib.shake_128(name.encode()).digest(size)


def write_objects(cluster, s3):
    """What each object must read as, worked out here and not read back."""
    client, written = cluster.client, {}

    def put(bucket, key, size, **options):
        written[bucket, key] = content(f"{bucket}/{key}", size)
        client.put(bucket, key, written[bucket, key], **options)

    for bucket, (profile, grouping, size) in BUCKETS.items():
        client.create_bucket(bucket, profile=profile, grouping=grouping)
        put(bucket, "large", size, content_type="image/tiff", metadata={"site": "Nørd"})
        put(bucket, "small", 100)
    put("scans", "empty", 0)
    put("scans", "odd/../café \U0001f9aa%2F'\\", 10)
    put("scans", "deleted", 10)
    client.delete("scans", "deleted")  # and not collected
    del written["scans", "deleted"]

    def edit(key):
        put("scans", key, 1000)
        old = written["scans", key]
        client.edit("scans", key, nacre.Edit.insert(10, b"inserted"))
        client.edit("scans", key, nacre.Edit.delete(0, 5), nacre.Edit.replace(108, b"new"))
        client.edit("scans", key, nacre.Edit.append(b"end"))
        written["scans", key] = old[5:10] + b"inserted" + old[10:100] + b"new" + old[103:] + b"end"

    edit("patched")
    client.patch()
    edit("pending")

    written["scans", "tagged"] = body = content("tagged", 200)
    s3.put_object(Bucket="scans", Key="tagged", Body=body, Tagging="a=1&b=2", **S3_HEADERS)
    s3.put_bucket_tagging(Bucket="scans", Tagging={"TagSet": [{"Key": "owner", "Value": "lab"}]})
    written["scans", "copy"] = written["scans", "large"]
    s3.copy_object(Bucket="scans", Key="copy", CopySource="scans/large")
    # Of one part, since any before the last would take 5 MiB.
    written["scans", "multipart"] = body = content("multipart", 300)
    at = {"Bucket": "scans", "Key": "multipart"}
    complete(s3, *upload_parts(s3, at, [body], ChecksumAlgorithm="SHA256"))
    return written | write_pack(cluster)


def write_pack(cluster):
    written = {("scans", f"pack/{number}"): content(str(number), 50) for number in range(12)}

    async def put_together():
        async with nacre.AsyncClient(cluster.url, cluster.token) as client:
            await asyncio.gather(*(client.put(*name, body) for name, body in written.items()))

    before = set(cluster.files())
    asyncio.run(put_together())
    segments = {path.name.partition(".")[0] for path in set(cluster.files()) - before}
    assert len(segments) < len(written), "no two of the writes shared a pack: record again"
    return written


def describe_object(cluster, s3, bucket, key, body):
    at, detail = {"Bucket": bucket, "Key": key}, cluster.client.stat(bucket, key)
    head = s3.head_object(**at, ChecksumMode="ENABLED")
    kept = {*nacre.ObjectInfo.model_fields, "pending_pages"}
    return {
        "info": detail.model_dump(mode="json", include=kept),
        "sha256": hashlib.sha256(body).hexdigest(),
        "head": {it: head[it] for it in head if it in S3_HEADERS or it.startswith("Checksum")},
        "tags": s3.get_object_tagging(**at)["TagSet"],
        "parts": s3.get_object_attributes(**at, ObjectAttributes=["ObjectParts"]).get(
            "ObjectParts", {}
        ),
    }


def begin_upload(s3):
    """Its only part is the second, so that a later release can put a large one before it."""
    at, body = {"Bucket": "scans", "Key": "unfinished"}, b"the last part"
    described = {"ContentType": "text/plain", "Metadata": {"state": "begun"}}
    at["UploadId"] = s3.create_multipart_upload(**at, **described)["UploadId"]
    part = {"PartNumber": 2, "ETag": s3.upload_part(**at, PartNumber=2, Body=body)["ETag"]}
    return {"at": at, "head": described, "part": part, "text": body.decode()}


def fill(cluster):
    """Returns what is expected, and the files that would be in other people's hands."""
    client, s3 = cluster.client, Endpoint.of(cluster).boto
    written, upload = write_objects(cluster, s3), begin_upload(s3)
    client.pin_monitor(period_s=77)
    key = client.create_key(read_only=True, buckets=["scans"], label="reader")
    client.revoke_key((revoked_key := client.create_key(label="gone")).access_key)
    client.revoke_grant((revoked_grant := client.create_grant("xor", label="gone")).id)
    grant = client.create_grant("scans", label="archive")
    client.audit("scans", coverage=0.5)
    flip(max(cluster.files(), key=lambda path: path.stat().st_size), 100)
    assert [client.audit().verdict for _ in range(2)] == ["repaired", "intact"]
    client.snapshot()
    expected = {
        "cluster": {
            name: cluster.info[name] for name in ("token", "access_key", "secret_key", "public_key")
        },
        "nodes": cluster.nodes,
        "buckets": [it.model_dump(mode="json") for it in client.buckets()],
        "bucket_tags": {"scans": s3.get_bucket_tagging(Bucket="scans")["TagSet"]},
        "objects": [describe_object(cluster, s3, *it, written[it]) for it in sorted(written)],
        "upload": upload,
        "monitor": {"period_s": 77, "period_pinned": True},
        "key": key.model_dump(mode="json"),
        "revoked_key": revoked_key.model_dump(mode="json"),
        "keys": [it.model_dump(mode="json") for it in client.keys()],  # noqa: SIM118
        "grants": [it.model_dump(mode="json") for it in client.grants()],
    }
    return {
        "expected.json": expected,
        "grant.json": grant.model_dump(mode="json"),
        "revoked-grant.json": revoked_grant.model_dump(mode="json"),
        "reports.json": json.loads(cluster.run("report", "export").out),
    }


def archive(directory, path):
    def anonymous(member):
        member.uid = member.gid = member.mtime = 0
        member.uname = member.gname = ""
        return member

    (directory / "catalog.db-room").unlink()  # 8 MiB of noise, which any start makes anew
    with tarfile.open(path, "w:xz") as packed:
        for child in sorted(directory.iterdir()):
            packed.add(child, child.name, filter=anonymous)


def dump_on_postgresql(directory):
    """Plain statements, without the settings and psql commands that vary between versions."""
    with postgresql.server() as server:
        moved = run_nacre(
            "catalog", "move", "--data", directory, "--to", url := server.new_database()
        )
        assert moved.returncode == 0, moved.err
        command = [postgresql.programs() / "pg_dump", "--inserts", "--no-owner", "--no-acl", url]
        dumped = subprocess.check_output(command, encoding="utf-8")
    return re.sub(r"(?m)^((--|\\|SET |SELECT pg_catalog\.set_config).*)?\n", "", dumped)


def record(folder, scratch):
    with Cluster(scratch / "data", "--nodes", "6") as cluster:
        documents = fill(cluster)
        cluster.stop(signal.SIGTERM)
    archive(cluster.directory, folder / "data.tar.xz")
    files = [path.read_bytes() for path in cluster.directory.rglob("*") if path.is_file()]
    (folder / "catalog.sql").write_text(dump_on_postgresql(cluster.directory), "utf-8")
    (scratch / "surface").mkdir()
    documents["surface.json"] = sorted(surface.gather(scratch / "surface"))
    for name, document in documents.items():
        (folder / name).write_text(json.dumps(document, indent=1) + "\n")
    files += [path.read_bytes() for path in folder.iterdir()]
    for place in (f"{tempfile.gettempdir()}/", str(HOME.parents[1])):
        assert not any(place.encode() in file for file in files), f"{place} was recorded"


def main():
    parser = argparse.ArgumentParser(description="Records the installed code as a release.")
    parser.add_argument("name", help="of the new folder, such as the release's commit")
    folder = HOME / parser.parse_args().name
    if folder.exists():
        parser.error(f"{folder} exists, and a release is recorded only once")
    if not postgresql.programs():
        parser.error("it needs PostgreSQL's programs")
    with tempfile.TemporaryDirectory() as scratch:
        # The user's own clusters and settings must have no part in it.
        for name in [name for name in os.environ if name.startswith(("NACRE_", "AWS_"))]:
            del os.environ[name]
        os.environ.update(XDG_DATA_HOME=scratch, XDG_STATE_HOME=scratch)
        os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_EC2_METADATA_DISABLED="true")
        os.environ.update(NO_PROXY="127.0.0.1", no_proxy="127.0.0.1")
        (made := Path(scratch, "release")).mkdir()
        record(made, Path(scratch))
        shutil.copytree(made, folder)


if __name__ == "__main__":
    main()
