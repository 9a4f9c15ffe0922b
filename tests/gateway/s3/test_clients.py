"""Real clients on their default settings. Each is told the address, the keys and whom to trust."""

import os
import sys
from datetime import UTC, datetime

import pyarrow
import pyarrow.fs
import pyarrow.parquet
import pytest
import s3fs

import nacre
from support.data import MIB, flip_block, payload, require_tools
from support.s3 import Endpoint
from support.s3_tools import rclone_for, runner

FILES = {
    "empty": b"",
    "a b+c%20é.txt": b"odd",
    "deep/er/small": payload(70_000),
    "large": payload(11 * MIB),  # every client sends it in several parts
}


@pytest.fixture
def tree(tmp_path):
    for name, content in FILES.items():
        (path := tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        os.utime(path, (1_700_000_000,) * 2)
    return tmp_path / "tree"


def held_by(root):
    return {str(it.relative_to(root)): it.read_bytes() for it in root.rglob("*") if it.is_file()}


def edit_all(client, bucket):
    """Returns what the bucket then holds."""
    for key in FILES:
        client.edit(bucket, key, nacre.Edit.insert(0, b"edited"))
    return {key: b"edited" + content for key, content in FILES.items()}


def test_boto3(endpoint, client, bucket, tree, tmp_path):
    s3, copy = endpoint.client(), tmp_path / "copy"

    def downloaded(key):
        s3.download_file(bucket, key, copy)
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == copy.read_bytes()
        return copy.read_bytes()

    for key in FILES:
        s3.upload_file(tree / key, bucket, key)
    s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
    assert {key: downloaded(key) for key in FILES} == FILES
    assert edit_all(client, bucket) == {key: downloaded(key) for key in FILES}
    assert downloaded("copy") == FILES["large"]


def test_aws_cli(endpoint, client, tree, tmp_path):
    command = [sys.executable, "-m", "awscli", "--endpoint-url", endpoint.url]
    aws = runner(endpoint, tmp_path, *command, trust="--ca-bundle")
    aws("s3", "mb", "s3://cli")
    aws("s3", "cp", tree / "large", "s3://cli/")
    assert aws("s3", "sync", tree, "s3://cli").count("upload: ") == len(FILES) - 1
    assert aws("s3", "sync", tree, "s3://cli") == ""
    aws("s3", "sync", "s3://cli", tmp_path / "back")
    assert aws("s3", "sync", "s3://cli", tmp_path / "back") == ""
    assert held_by(tmp_path / "back") == FILES
    edited = edit_all(client, "cli")
    aws("s3", "cp", "--recursive", "s3://cli", tmp_path / "edited")
    assert held_by(tmp_path / "edited") == edited
    aws("s3", "rb", "--force", "s3://cli")
    assert list(client.buckets()) == []


def test_rclone_reads_a_versioned_bucket_as_of_a_time(plain, client, tree, tmp_path):
    rclone = rclone_for(plain, tmp_path)
    client.create_bucket("clone")
    rclone("backend", "versioning", "n:clone", "Enabled")
    rclone("sync", tree, "n:clone")
    then = datetime.now(UTC).isoformat()
    edit_all(client, "clone")
    rclone("delete", "n:clone/deep")
    client.put("clone", "later", b"")
    rclone("copy", "--s3-version-at", then, "n:clone", tmp_path / "back")
    assert held_by(tmp_path / "back") == FILES
    rclone("backend", "cleanup-hidden", "n:clone")
    assert client.bucket("clone").version_count == 0


def test_rclone(endpoint, client, tree, tmp_path):
    rclone = rclone_for(endpoint, tmp_path)
    rclone("sync", tree, "n:clone")
    assert "0 differences" in rclone("check", tree, "n:clone")
    assert "nothing to transfer" in rclone("sync", "-v", tree, "n:clone")
    rclone("copy", "--ignore-times", "--s3-upload-cutoff=6M", tree / "large", "n:clone")
    assert "4 matching files" in rclone("check", tree, "n:clone")
    os.utime(tree / "deep/er/small")
    assert "Updated modification time" in rclone("sync", "-v", tree, "n:clone")
    edited = edit_all(client, "clone")
    rclone("sync", "n:clone", tmp_path / "back")
    assert held_by(tmp_path / "back") == edited
    client.edit("clone", "deep/er/small", nacre.Edit.replace(0, b"EDITED"))
    rclone("sync", "n:clone", tmp_path / "back")
    assert (tmp_path / "back/deep/er/small").read_bytes() == client.get("clone", "deep/er/small")
    rclone("purge", "n:clone")
    assert list(client.buckets()) == []


def restic_for(endpoint, tmp_path):
    require_tools("restic")
    env = {"RESTIC_REPOSITORY": f"s3:{endpoint.url}/backups", "RESTIC_PASSWORD": "for a test"}
    return runner(endpoint, tmp_path, "restic", "--no-cache", trust="--cacert", **env)


def check_and_restore(restic, tree, target):
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", target)
    assert held_by(target / tree.relative_to("/")) == held_by(tree)


def test_restic_s_repository_is_wiped_with_its_own_key_and_restored(
    cluster, client, tree, tmp_path
):
    own = Endpoint.of(cluster, client.create_key(buckets=["backups"]))
    restic = restic_for(own, tmp_path)
    restic("init")
    restic("backup", tree)
    then = datetime.now(UTC).isoformat()
    own.boto.put_object(Bucket="backups", Key="config", Body=b"ransom")
    rclone_for(own, tmp_path)("purge", "n:backups")
    assert list(client.buckets()) == []
    assert cluster.run("restore", "backups", "--as-of", then).returncode == 0
    check_and_restore(restic, tree, tmp_path / "back")


def test_restic(endpoint, client, tree, tmp_path):
    restic = restic_for(endpoint, tmp_path)
    restic("init")
    restic("backup", tree)
    for info in client.objects("backups"):  # restic verifies content, so the edit must keep that
        first = client.get("backups", info.key, length=1)
        client.edit("backups", info.key, nacre.Edit.replace(0, first))
    check_and_restore(restic, tree, tmp_path / "back")


def test_restic_with_two_nodes_dead_and_rot_on_disk(cluster, plain, client, tree, tmp_path):
    restic = restic_for(plain, tmp_path)
    client.create_bucket("backups", profile="rs:4+3")
    restic("init")
    restic("backup", tree)
    cluster.kill(*(dead := cluster.nodes[:2]))
    for info in client.objects("backups"):
        files = [it for it in cluster.fragments("backups", info.key) if it.node not in dead]
        for first in {it.segment.id: it for it in reversed(files)}.values():
            flip_block(first)
    (tree / "later").write_bytes(payload(2 * MIB))
    restic("backup", tree)
    check_and_restore(restic, tree, tmp_path / "back")


def test_s3fs(endpoint, client, bucket, tree, tmp_path):
    trust = {"verify": str(endpoint.certificate)} if endpoint.certificate else {}
    keys = {"key": endpoint.access_key, "secret": endpoint.secret_key}
    fs = s3fs.S3FileSystem(
        endpoint_url=endpoint.url, client_kwargs=trust, skip_instance_cache=True, **keys
    )
    fs.put(f"{tree}/", bucket, recursive=True)
    assert fs.cat([f"{bucket}/{key}" for key in FILES]) == {
        f"{bucket}/{k}": v for k, v in FILES.items()
    }
    with fs.open(f"{bucket}/large", "ab") as file:  # a part copy, and a part
        file.write(b"more")
    with fs.open(f"{bucket}/large") as file:
        file.seek(-9, os.SEEK_END)
        assert file.read() == FILES["large"][-5:] + b"more"
    edited = edit_all(client, bucket) | {"large": b"edited" + FILES["large"] + b"more"}
    fs.invalidate_cache()
    fs.get(f"{bucket}/", str(tmp_path / "back"), recursive=True)
    assert held_by(tmp_path / "back") == edited
    fs.rm(f"{bucket}/deep", recursive=True)
    assert len(fs.find(bucket)) == len(FILES) - 1


def test_pyarrow(endpoint, client, bucket):
    trust = {"tls_ca_file_path": str(endpoint.certificate)} if endpoint.certificate else {}
    keys = {"access_key": endpoint.access_key, "secret_key": endpoint.secret_key}
    fs = pyarrow.fs.S3FileSystem(
        endpoint_override=endpoint.url, region="us-east-1", **keys, **trust
    )
    rows = [payload(1000, number) for number in range(12_000)]
    table = pyarrow.table({"kind": [number % 3 for number in range(len(rows))], "row": rows})
    pyarrow.parquet.write_table(table, f"{bucket}/one.parquet", filesystem=fs)
    pyarrow.parquet.write_to_dataset(table, f"{bucket}/set", ["kind"], filesystem=fs)
    assert pyarrow.parquet.read_table(f"{bucket}/set", filesystem=fs).num_rows == len(rows)
    assert pyarrow.parquet.read_table(f"{bucket}/one.parquet", filesystem=fs) == table
    offset = client.get(bucket, "one.parquet").index(rows[5])
    client.edit(bucket, "one.parquet", nacre.Edit.replace(offset, b"edited"))
    edited = pyarrow.parquet.read_table(f"{bucket}/one.parquet", filesystem=fs)
    assert edited["row"][5].as_py() == b"edited" + rows[5][6:]
