"""Small objects that are written at the same time."""

import asyncio
import subprocess

import pytest

import nacre
from support.data import KIB, MIB, flip_block, payload
from support.launcher import NACRE


def put_together(cluster, bucket, contents, **options):
    """A paused gateway finds them all waiting."""

    async def put_all():
        async with nacre.AsyncClient(cluster.url, cluster.token) as client:
            cluster.pause("gateway")
            asyncio.get_running_loop().call_later(0.5, cluster.resume, "gateway")
            puts = (client.put(bucket, key, content, **options) for key, content in contents)
            return await asyncio.gather(*puts, return_exceptions=True)

    return asyncio.run(put_all())


def read(client, bucket):
    return {info.key: client.get(bucket, info.key) for info in client.objects(bucket)}


def stored_bytes(cluster):
    return sum(path.stat().st_size for path in cluster.files())


@pytest.mark.parametrize("profile", ["rs:4+2", "pqrs:4", "array:4+2"])
def test_they_share_files_bear_damage_and_give_their_space_back(cluster, client, profile):
    bucket = client.create_bucket("packed", profile=profile).name
    contents = {str(at): payload(1 + at * 16 * KIB // 60) for at in range(60)}
    put_together(cluster, bucket, contents.items())
    assert len(cluster.files()) < len(contents)
    for fragment in cluster.fragments(bucket, "30")[:2]:
        flip_block(fragment)
    assert read(client, bucket) == contents
    assert client.audit().verdict == "repaired"

    client.edit(bucket, "55", nacre.Edit.delete(10, 100))
    contents["55"] = contents["55"][:10] + contents["55"][110:]
    for key in [key for key in contents if int(key) % 5]:
        client.delete(bucket, key)
        del contents[key]
    client.collect()
    assert stored_bytes(cluster) < 2 * 3.1 * sum(map(len, contents.values()))
    assert (read(client, bucket), client.audit().verdict) == (contents, "intact")
    assert client.patch().objects_patched == 1
    assert read(client, bucket) == contents


def test_middling_ones_share_files_under_the_bucket_s_own_code(cluster, client, bucket):
    contents = {str(at): payload(20 * KIB + at * 4 * KIB) for at in range(24)} | {"M": payload(MIB)}
    put_together(cluster, bucket, contents.items())
    assert len(cluster.files()) < 2 * len(contents)
    assert stored_bytes(cluster) < 1.7 * sum(map(len, contents.values()))
    cluster.kill(*cluster.nodes[:2])
    assert read(client, bucket) == contents


def test_one_that_fails_its_condition_fails_alone(cluster, client, bucket):
    contents = [(str(at % 10), payload(100, at)) for at in range(30)]
    results = put_together(cluster, bucket, contents, if_none_match="*")
    won = [
        pair for pair, it in zip(contents, results, strict=True) if isinstance(it, nacre.ObjectInfo)
    ]
    assert {type(it) for it in results} == {nacre.ObjectInfo, nacre.PreconditionFailedError}
    client.collect()
    assert (len(won), read(client, bucket)) == (10, dict(won))
    assert client.bucket(bucket).object_count == 10


def test_a_lost_group_loses_only_the_objects_in_it(cluster, client, bucket):
    contents = {str(at): payload(8 * KIB, at) for at in range(30)}
    put_together(cluster, bucket, contents.items())
    pack = max(
        (cluster.fragments(bucket, key) for key in contents), key=lambda it: it[0].segment.size
    )
    assert pack[0].segment.geometry.groups > 2
    for fragment in pack:
        flip_block(fragment)
    lost = {name.key for name in client.audit(repair=False).objects_lost}
    assert 1 <= len(lost) <= 2
    assert {name.key for name in client.audit().objects_lost} == lost
    for key in lost:
        with pytest.raises(nacre.DataLostError):
            client.get(bucket, key)
        client.delete(bucket, key)
        del contents[key]
    assert (client.audit().verdict, read(client, bucket)) == ("intact", contents)


def test_a_recovery_follows_a_pack_that_was_written_anew(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    contents = {str(at): payload(KIB, at) for at in range(30)}
    put_together(own, own.client.create_bucket("packed").name, contents.items())
    own.client.snapshot()
    for key in list(contents)[3:]:
        own.client.delete("packed", key)
        del contents[key]
    own.client.collect()
    own.stop()
    for path in own.directory.glob("catalog.db*"):
        path.unlink()
    subprocess.run([*NACRE, "recover", "--data", own.directory], check=True)
    assert read(own.start().client, "packed") == contents
