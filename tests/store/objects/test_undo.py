"""What was deleted, overwritten or edited comes back, and takes no room that is needed."""

import contextlib
import random
import sqlite3
from datetime import UTC, datetime, timedelta

import pytest

import nacre
from benchmarks.seeding import seed_names
from nacre import Edit
from nacre_store.catalog import schema
from support.cluster import Cluster, query, wait_until
from support.data import KIB, MIB, flip_block, payload
from support.rig import can_mount, small_disk
from support.s3 import Endpoint, complete, refused, upload_parts
from support.tampering import amend

PAIR = ("--nodes", "2", "--profile", "rs:1+1")


def now():
    return datetime.now(UTC)


def contents(client, bucket):
    return {it.key: client.get(bucket, it.key) for it in client.objects(bucket)}


def test_a_folder_comes_back_as_it_was_and_that_can_be_undone(cluster, client, bucket):
    s3, at = Endpoint.of(cluster).boto, {"Bucket": bucket, "Key": "in/parts"}
    for key in ("in", "in/deleted", "in/edited", "in/replaced", "in/same", "in-other"):
        client.put(bucket, key, key.encode(), content_type="a/b", metadata={"of": key})
    complete(s3, *upload_parts(s3, at, [payload(5 * MIB), b"end"]))
    before, infos, then = contents(client, bucket), [*client.objects(bucket)], now()
    for key in ("in", "in/deleted", "in/parts", "in-other"):
        client.delete(bucket, key)
    client.edit(bucket, "in/edited", Edit.append(b"!"))
    client.patch()
    for key in ("in/replaced", "in/later"):
        client.put(bucket, key, b"ransom")
    client.collect(keep_undo=True)
    ruined, files = contents(client, bucket), cluster.files()

    plan = client.restore(bucket, "in", as_of=then, dry_run=True)
    assert (plan.counts, contents(client, bucket)) == ({"restored": 5, "left": 1}, ruined)
    done = client.restore(bucket, "in", as_of=then)
    del before["in-other"]
    assert (done.changes, contents(client, bucket)) == (
        plan.changes,
        before | {"in/later": b"ransom"},
    )
    assert cluster.files() == files, "no data moves"
    for info in (it for it in infos if it.key in before):
        back = client.stat(bucket, info.key)
        assert (back.etag, back.content_type, back.metadata) == (
            info.etag,
            info.content_type,
            info.metadata,
        )
        assert (back.modified_at > then) == (info.key != "in/same")
    assert s3.get_object(**at, PartNumber=2)["Body"].read() == b"end"
    assert client.restore(bucket, "in/", as_of=then).counts == {"left": 1}

    client.restore(bucket, as_of=done.began_at, delete_later=True)
    assert contents(client, bucket) == ruined


def test_s3_sees_nothing_of_it_and_a_deleted_bucket_comes_back(cluster, client):
    s3, at = Endpoint.of(cluster).boto, {"Bucket": "gone", "Key": "k"}
    client.create_bucket("gone", profile="rs:2+3")
    assert "VersionId" not in s3.put_object(**at, Body=b"first") | s3.put_object(
        **at, Body=b"second"
    )
    [newest, old], then = client.versions("gone", "k"), now()
    assert [it["VersionId"] for it in s3.list_object_versions(Bucket="gone")["Versions"]] == [
        "null"
    ]
    for version in (newest.version, old.version):
        with refused("NoSuchVersion", 404):
            s3.get_object(**at, VersionId=version)
    assert s3.delete_object(**at).keys() == {"ResponseMetadata"}
    s3.delete_bucket(Bucket="gone")
    assert (s3.list_buckets()["Buckets"], client.status().bucket_count) == ([], 0)
    with refused("NoSuchBucket"):
        s3.put_object(**at, Body=b"")
    assert [it.name for it in client.buckets(deleted=True)] == ["gone"]
    assert client.get("gone", "k", version=old.version) == b"first"
    with pytest.raises(nacre.ConflictError, match="earlier time"):
        client.restore("gone", as_of=now())

    assert client.restore("gone", as_of=then).bucket_restored
    assert (client.get("gone", "k"), client.bucket("gone").profile) == (b"second", "rs:2+3")

    client.delete("gone", "k")
    client.delete_bucket("gone")
    stranger = nacre.Client(cluster.url, client.create_key(buckets=["gone"]).token)
    with stranger:
        assert [*stranger.buckets(deleted=True)] == []
        assert stranger.create_bucket("gone").profile == "rs:4+2"
        assert [*stranger.versions("gone")] == []
        with pytest.raises(nacre.ObjectNotFoundError):
            stranger.get("gone", "k", version=old.version)
    assert client.restore("gone", as_of=then).counts == {"restored": 1}, "also into a namesake"


def test_what_is_no_longer_kept_is_told_and_never_taken_for_a_later_file(client, bucket):
    client.put(bucket, "k", b"first")
    then = now()
    client.put(bucket, "k", b"second")
    assert (client.status().undo_bytes, client.collect().undo_ended) == (5, 1)
    done = client.restore(bucket, as_of=then, delete_later=True)
    assert (done.counts, client.get(bucket, "k")) == ({"gone": 1}, b"second")
    with pytest.raises(nacre.InvalidRequestError, match="still to come"):
        client.restore(bucket, as_of=now() + timedelta(hours=1))
    client.change_bucket(bucket, undo_s=0)
    client.delete(bucket, "k")
    assert [*client.versions(bucket)] == []
    with pytest.raises(nacre.ConflictError, match="undo is off"):
        client.restore(bucket, as_of=then)


def test_listings_and_restores_go_on_from_page_to_page(cluster, client, bucket):
    keys = [f"{at % 3}/{at:03}" for at in range(600)]
    seed_names(cluster.layout, bucket, iter(keys))
    then, s3 = now(), Endpoint.of(cluster).boto
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": it} for it in keys]})
    assert [it.key for it in client.versions(bucket, deleted=True)] == sorted(keys)
    assert client.restore(bucket, as_of=then).counts == {"restored": 600}
    for delimiter, expected in (("", 1200), ("/", 3)):
        seen, after = [], ""
        while after is not None:
            page = client.version_page(
                bucket, delimiter=delimiter, after=after, limit=2 if delimiter else 199
            )
            seen, after = (
                [*seen, *page.prefixes, *(it.version + it.key for it in page.versions)],
                page.next,
            )
        assert len(seen) == len(set(seen)) == expected
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": it} for it in keys]})


def test_an_old_version_is_audited_repaired_and_named(cluster, client, bucket):
    client.put(bucket, "k", old := payload(MIB))
    fragments = cluster.fragments(bucket, "k")
    client.put(bucket, "k", b"new")
    [_, version] = (it.version for it in client.versions(bucket, "k"))
    flip_block(fragments[0])
    [finding] = (report := client.audit(bucket)).findings
    assert (report.verdict, finding.key, finding.version) == ("repaired", "k", version)
    assert f"k (version {version})" in cluster.run("report", "show", report.id).out
    assert client.get(bucket, "k", version=version) == old

    for fragment in fragments[:3]:
        fragment.path.unlink()
    assert client.audit().objects_lost == [
        nacre.ObjectName(bucket=bucket, key="k", version=version)
    ]
    client.delete(bucket, "k", version=version)
    assert client.audit().verdict == "intact"


def test_uploading_a_lost_object_again_ends_the_alarm(cluster, client, bucket):
    client.put(bucket, "k", data := payload(MIB))
    for fragment in cluster.fragments(bucket, "k")[:3]:
        fragment.path.unlink()
    assert client.audit().model_dump(mode="json")["objects_lost"] == [
        {"bucket": bucket, "key": "k"}
    ]
    client.put(bucket, "k", data)
    assert client.audit().verdict == "intact"


def test_patches_write_little_while_versions_are_kept_and_gc_frees_what_it_did(
    cluster, client, bucket
):
    def stored():
        return sum(path.stat().st_size for path in cluster.files())

    rng, model = random.Random(1), bytearray(payload(40 * MIB))
    client.put(bucket, "k", bytes(model))
    alone, first = stored(), next(client.versions(bucket, "k")).version
    settled = []
    for number in range(60):
        at = rng.randrange(len(model)) if number % 10 else len(model)
        client.edit(bucket, "k", Edit.insert(at, new := payload(100, number)))
        model[at:at] = new
        assert client.patch().pages_patched == 1
        settled += query(cluster, "SELECT 1 FROM logs WHERE settled_count")
    assert client.stat(bucket, "k").pending_pages == client.monitor().pending_pages == 0
    client.collect(keep_undo=True)
    assert stored() < 1.3 * alone
    assert query(cluster, "SELECT count(*) FROM extents")[0][0] < 60 * 60
    assert settled, "some patches make no body"
    assert client.get(bucket, "k") == model
    assert client.get(bucket, "k", version=first) == payload(40 * MIB)

    client.edit(bucket, "k", Edit.delete(MIB, 35 * MIB))
    client.patch()
    client.collect()
    assert (stored() < 0.13 * alone, client.stat(bucket, "k").segment_count) == (True, 1)
    assert client.get(bucket, "k") == model[:MIB] + model[36 * MIB :]


def test_the_period_ends_by_itself_and_only_the_administrator_sets_it(start_cluster):
    own = start_cluster(*PAIR, manual=False, hurry=True, env={"NACRE_LEASE_S": "8"})
    client = own.client
    assert client.create_bucket("long").undo_s == 7 * 24 * 3600
    client.create_bucket("short", undo_s=1)
    for bucket in ("long", "short"):
        client.put(bucket, "k", b"x")
        client.delete(bucket, "k")
        client.delete_bucket(bucket)
    wait_until(lambda: [it.name for it in client.buckets(deleted=True)] == ["long"], "it ends")
    wait_until(lambda: len(own.files()) == 2, "its space is freed")
    with nacre.Client(own.url, client.create_key().token) as key:
        for call in (key.create_bucket, key.change_bucket):
            for setting in ({"undo_s": 0}, {"quota_bytes": 0}):
                with pytest.raises(nacre.ForbiddenError):
                    call("long", **setting)
        key.put(key.create_bucket("long").name, "k", b"x")
        key.delete("long", "k")
        with pytest.raises(nacre.ForbiddenError):
            key.delete("long", "k", version=next(key.versions("long")).version)


@pytest.mark.parametrize("manual", [False, True])
def test_undo_gives_way_oldest_first_when_the_disks_fill(tmp_path, webhook, manual):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    url, alerts = webhook
    with (
        small_disk(tmp_path / "data" / "nodes", 96),
        Cluster(tmp_path / "data", *PAIR, manual=manual, env={"NACRE_WEBHOOK_URL": url}) as own,
    ):
        client = own.client
        client.put(client.create_bucket("kept", versioning="enabled").name, "k", b"an old version")
        client.put("kept", "k", b"new")
        client.create_bucket("bkt")
        for number in range(14):
            client.put("bkt", "k", payload(6 * MIB, number))
        left = [client.get("bkt", "k", version=it.version) for it in client.versions("bkt")]
        assert 1 < len(left) < 7
        assert left == [payload(6 * MIB, 13 - at) for at in range(len(left))]
        assert len([*client.versions("kept")]) == 2
        assert "no longer be undone" in str(client.status().warnings)
        wait_until(lambda: "undo-cut" in [it["event"] for it in alerts], "it is told")


def test_a_quota_bounds_versions_that_take_no_bytes(start_cluster):
    own = start_cluster(*PAIR)
    own.client.create_bucket("bkt", quota_bytes=MIB, versioning="enabled")
    s3 = Endpoint.of(own).boto
    upload, parts = upload_parts(s3, {"Bucket": "bkt", "Key": "parts"}, [b"x"])
    seed_names(own.layout, "bkt", map(str, range(10_000)))
    for write in (
        lambda: s3.put_object(Bucket="bkt", Key="0", Body=b""),
        lambda: s3.copy_object(Bucket="bkt", Key="copy", CopySource="bkt/0"),
        lambda: s3.delete_object(Bucket="bkt", Key="absent"),
        lambda: complete(s3, upload, parts),
    ):
        with refused("QuotaExceeded"):
            write()
    then = now()
    s3.delete_object(Bucket="bkt", Key="0")
    with (
        nacre.Client(own.url, own.client.create_key().token) as thief,
        pytest.raises(nacre.ForbiddenError, match="quota"),
    ):
        thief.restore("bkt", "0", as_of=then)
    assert own.client.restore("bkt", "0", as_of=then).counts == {"restored": 1}
    rows = [(upload["UploadId"], at) for at in range(2, 10_001)]
    with contextlib.closing(sqlite3.connect(own.layout.catalog, timeout=30)) as db, db:
        db.executemany("INSERT INTO parts VALUES (?, ?, randomblob(16), 0, '{}', 0, NULL)", rows)
    with refused("QuotaExceeded"):
        s3.upload_part_copy(**upload, PartNumber=1, CopySource="bkt/1")


def test_a_key_gains_nothing_by_making_a_bucket_anew(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    admin, lock = own.client, nacre.ObjectLock(mode="compliance", days=365)
    admin.create_bucket("locked", object_lock=lock)
    admin.create_bucket("bounded", quota_bytes=MIB)
    admin.put(admin.create_bucket("plain").name, "k", b"x")
    with nacre.Client(own.url, admin.create_key().token) as thief:
        with pytest.raises(nacre.ForbiddenError, match="turn object lock on"):
            thief.change_bucket("plain", object_lock=lock)
        thief.delete("plain", "k")
        for name in ("plain", "bounded"):
            thief.delete_bucket(name)
        for attempt in (
            lambda: thief.delete_bucket("locked"),
            lambda: thief.create_bucket("plain", object_lock=lock),
            lambda: thief.create_bucket("bounded", profile="copies:3"),
        ):
            with pytest.raises(nacre.ForbiddenError):
                attempt()
        assert thief.create_bucket("own", object_lock=lock).object_lock == lock


def test_a_restore_warns_of_a_rule_that_would_undo_it(client, bucket):
    client.put(bucket, "k", b"x")
    then, rule = now(), nacre.LifecycleRule(id="thief", expire_on=datetime(2020, 1, 1, tzinfo=UTC))
    client.change_bucket(bucket, lifecycle=[rule])
    client.collect(keep_undo=True)
    [warning] = client.restore(bucket, as_of=then).warnings
    assert "'thief'" in warning and "delete them again" in warning


def test_a_version_that_does_not_use_the_lost_bytes_of_its_body_goes_into_undo(
    cluster, client, bucket
):
    client.put(bucket, "k", b"good")
    before = set(cluster.files())
    client.edit(bucket, "k", Edit.append(b"lost"))
    for path in set(cluster.files()) - before:
        path.unlink()
    assert client.audit(bucket).verdict == "lost"
    client.edit(bucket, "k", Edit.truncate(2))
    client.delete(bucket, "k")
    assert [client.get(bucket, "k", version=it.version) for it in client.versions(bucket)] == [
        b"go",
        b"good",
    ]


def test_tidying_keeps_the_parts_of_a_multipart_version(cluster, client, bucket):
    s3, at = Endpoint.of(cluster).boto, {"Bucket": bucket, "Key": "k"}
    complete(s3, *upload_parts(s3, at, [payload(5 * MIB), b"end"]))
    [(body_id,)] = query(cluster, "SELECT body_id FROM objects")
    amend(cluster, schema.bodies, {"id": body_id}, is_ragged=True)  # as an undone edit leaves it
    client.collect()
    assert query(cluster, "SELECT body_id FROM objects") != [(body_id,)]
    assert s3.get_object(**at, PartNumber=2)["Body"].read() == b"end"


def test_a_quota_counts_undo_and_uploads_and_outlasts_the_bucket(start_cluster):
    own = start_cluster(*PAIR)
    own.client.create_bucket("bkt", quota_bytes=3 * MIB)
    key, data = own.client.create_key(buckets=["bkt"]), payload(MIB - 32 * KIB)
    s3, at = Endpoint.of(own, key).boto, {"Bucket": "bkt", "Key": "k"}
    s3.put_object(**at, Body=data)
    s3.put_object(**at, Body=data)
    upload, _ = upload_parts(s3, at, [data])
    with nacre.Client(own.url, key.token) as thief:
        for write in (
            lambda: thief.put("bkt", "more", data),
            lambda: thief.put("bkt", "more", iter([data])),
            lambda: thief.edit("bkt", "k", Edit.append(data)),
        ):
            with pytest.raises(nacre.ForbiddenError, match="quota"):
                write()
    with refused("QuotaExceeded", 403):
        s3.upload_part(**upload, PartNumber=2, Body=data)
    s3.delete_object(**at)
    s3.delete_bucket(Bucket="bkt")
    s3.create_bucket(Bucket="bkt")
    s3.put_object(**at, Body=data)  # in the room of the upload, which went with the bucket
    with refused("QuotaExceeded"):
        s3.put_object(**at, Body=data)
    s3.delete_object(**at)
    s3.delete_bucket(Bucket="bkt")
    own.client.collect()
    s3.create_bucket(Bucket="bkt")
    assert (own.client.bucket("bkt").quota_bytes, own.client.bucket("bkt").used_bytes) == (
        3 * MIB,
        0,
    )
    assert own.client.audit().catalog.findings == []


def test_a_restored_file_did_not_come_later_once_undo_has_ended(client, bucket):
    client.put(bucket, "k", b"x")
    then = now()
    client.delete(bucket, "k")
    absent = now()
    client.restore(bucket, as_of=then)
    client.collect()
    plans = (
        client.restore(bucket, as_of=at, delete_later=True, dry_run=True) for at in (then, absent)
    )
    assert [it.counts for it in plans] == [{}, {"deleted": 1}]
