"""A catalog from before the journal gains MACs and a journal at its first start."""

import hashlib
import json
import os
from datetime import UTC, datetime

import pytest

import nacre
from releases.stored import Release, check_bytes
from support.cluster import Cluster, run_nacre, wait_until
from support.launcher import ROGUE, run
from support.tampering import back_up, restore, sql


@pytest.fixture
def release(tmp_path):
    return Release("00ea3b8", tmp_path)


def is_healthy(client):
    return client.audit().verdict == "intact" and client.status().healthy


def test_it_resumes_and_then_even_its_old_catalog_can_be_lost_or_put_back(release, tmp_path):
    old, objects = (
        back_up(catalog := release.data / "catalog.db", tmp_path / "old"),
        release.expected["objects"],
    )
    for step in (9, 30):
        done = run(
            [*ROGUE, f"die_upgrading:{step}", "up", "--data", str(release.data), "--port", "0"],
            os.environ,
            b"",
            None,
            timeout_s=60,
        )
        assert done.returncode and sql(str(catalog), "SELECT is_upgrading FROM cluster") == [(1,)]
    with Cluster(release.data) as cluster:
        cluster.client.put("scans", "after", b"the upgrade")
        wait_until(lambda: is_healthy(cluster.client), "it is healthy")
        for loses in (True, False):
            cluster.stop()
            restore(old, catalog)
            if loses:
                release.lose_catalog()
                assert json.loads(run_nacre("recover", "--data", release.data, "--json").out)[
                    "is_complete"
                ]
            check_bytes(cluster.start().client, objects)
            assert cluster.client.get("scans", "after") == b"the upgrade"


def test_rows_that_are_broken_already_are_reported_and_not_blessed(release):
    catalog = str(release.data / "catalog.db")
    [(packed, pack_body), *_] = sql(
        catalog,
        "SELECT key, body_id FROM extents JOIN objects USING (body_id) "
        "WHERE offset > 0 AND size = length",
    )
    sql(catalog, "UPDATE extents SET offset = offset - 1 WHERE body_id = ?", pack_body)
    [(astray, body)] = sql(catalog, "SELECT key, body_id FROM objects ORDER BY size DESC LIMIT 1")
    sql(
        catalog,
        "UPDATE extents SET segment_id = ? WHERE body_id = ? AND start = 0",
        bytes(16),
        body,
    )
    broken = [
        it["info"]
        for it in release.expected["objects"]
        if it["info"]["key"].encode() in (packed, astray)
    ]
    with Cluster(release.data) as cluster:
        client, lost = cluster.client, set()
        for info in broken:
            try:
                client.get(info["bucket"], info["key"])
            except nacre.DataLostError:
                lost.add((info["bucket"], info["key"]))
        assert {key.encode() for _, key in lost} == {packed, astray} and not client.status().healthy
        report = client.audit()
        assert {(it.bucket, it.key) for it in report.objects_lost} == lost
        assert [(it.table, it.kind) for it in report.catalog.findings] == [("extents", "broken")]
        check_bytes(
            client,
            [
                it
                for it in release.expected["objects"]
                if (it["info"]["bucket"], it["info"]["key"]) not in lost
            ],
        )
        for name in lost:
            client.delete(*name)
        client.collect()
        wait_until(lambda: is_healthy(client), "it is healthy")


def test_an_old_backup_of_it_takes_no_write_until_it_is_accepted(release):
    sql(str(release.data / "catalog.db"), "UPDATE cluster SET sequence = sequence - 20")
    with Cluster(release.data) as cluster:
        check_bytes(cluster.client, release.expected["objects"][:2])
        with pytest.raises(nacre.UnavailableError, match="--accept-catalog"):
            cluster.client.put("scans", "new", b"")
        assert cluster.client.collect().held and not list(cluster.layout.nodes.glob("*/journal/*"))
        assert cluster.client.collect(accept_catalog=True).held is None
        cluster.client.put("scans", "new", b"")


def test_its_disks_can_be_extracted_as_they_are(release, tmp_path):
    disks = [f"--node-dir={it}" for it in (release.data / "nodes").iterdir()]
    done = run_nacre(
        "extract", tmp_path / "out", "--master-key", release.data / "master.key", *disks
    )
    found = [
        hashlib.sha256(it.read_bytes()).hexdigest()
        for it in (tmp_path / "out").rglob("*")
        if it.is_file()
    ]
    assert (done.returncode, sorted(found)) == (
        0,
        sorted(it["sha256"] for it in release.expected["objects"]),
    )


def test_an_edited_object_whose_log_is_gone_is_not_blessed(release):
    catalog = str(release.data / "catalog.db")
    sql(catalog, "DELETE FROM logs")
    edited = [it["info"] for it in release.expected["objects"] if it["info"]["pending_pages"]]
    with Cluster(release.data) as cluster:
        lost = {(it.bucket, it.key) for it in cluster.client.audit().objects_lost}
    assert lost == {(it["bucket"], it["key"]) for it in edited} != set()


def test_its_buckets_get_undo(release):
    with Cluster(release.data) as cluster:
        client, names = cluster.client, [it.name for it in cluster.client.buckets()]
        then = client.version_page(names[0]).at
        for name in names:
            long_ago = client.restore(
                name, as_of=datetime(2020, 1, 1, tzinfo=UTC), delete_later=True
            )
            assert long_ago.counts.keys() <= {"gone"}, "what they held before is not known"
            for info in client.objects(name):
                client.delete(name, info.key)
            client.delete_bucket(name)
        client.collect(keep_undo=True)
        for name in names:
            client.restore(name, as_of=then)
        check_bytes(client, release.expected["objects"])
