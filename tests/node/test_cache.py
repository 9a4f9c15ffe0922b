"""What the page cache holds says nothing of the disk."""

from pathlib import Path

import pytest

from support.data import KIB, MIB, payload


def read_from_disk(cluster):
    counts = (Path(f"/proc/{cluster.pids[node]}/io").read_text() for node in cluster.nodes)
    return sum(int(text.partition("\nread_bytes:")[2].split()[0]) for text in counts)


@pytest.mark.parametrize("size", [60 * KIB, 8 * MIB])
def test_a_second_read_comes_from_the_cache_and_every_audit_from_the_disk(
    cluster, client, bucket, size
):
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    own = max(
        (it for it in mounts if cluster.directory.is_relative_to(it[1])), key=lambda it: len(it[1])
    )
    if own[2] not in ("ext4", "xfs", "btrfs", "overlay"):
        pytest.skip("needs a file system that counts what it reads from a disk")
    client.put(bucket, "k", data := payload(size))
    client.get(bucket, "k")
    before = read_from_disk(cluster)
    assert client.get(bucket, "k") == data
    assert read_from_disk(cluster) - before < size / 2
    for _ in range(2):
        before = read_from_disk(cluster)
        covered = client.audit(bucket, "k").bytes_covered
        assert read_from_disk(cluster) - before >= covered > size
