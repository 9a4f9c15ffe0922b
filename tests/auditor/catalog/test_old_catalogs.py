"""A catalog that is behind the nodes catches up, or else two histories are reported."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import nacre
from nacre import Edit
from support.cluster import fetch, state_of, wait_until
from support.data import payload
from support.s3 import Endpoint
from support.tampering import (
    TRUSTED,
    back_up,
    destroy,
    entries_in,
    read_all,
    restore,
    store_every_kind,
)


def roll_back(own, backup):
    own.kill(*TRUSTED)
    restore(backup, own.layout.catalog)
    return own.start(*TRUSTED).client


def is_healthy(client):
    return client.audit().verdict == "intact" and client.status().healthy


def test_a_backup_catches_up_on_changes_moves_nodes_and_snapshots(
    rig, new_catalog, request, tmp_path
):
    own = rig(3, "rs:1+1", url := new_catalog()).start()
    client = own.client
    store_every_kind(client)
    key = client.create_key()
    if url:
        database = request.getfixturevalue("database")
        backups = [database.copy_of(url) for _ in range(2)]
    else:
        backups = [back_up(own.layout.catalog, tmp_path / f"backup-{at}") for at in range(2)]
    client.revoke_key(key.access_key)
    own.ok("nodes", "add", "node-4", own.url("node-4"), own.layout.nodes / "node-4")
    own.start("node-4").ok("nodes", "drain", "node-1", "--wait")
    client.delete("bkt", "large")
    client.put("bkt", "copy", b"replaced")
    client.patch()
    client.collect()
    for is_trimmed, backup in enumerate(backups):
        for number in range(260 * is_trimmed):
            client.pin_monitor(period_s=100 + number)
        for _ in range(2 * is_trimmed):
            client.snapshot()
        own.ok("jobs", "--wait")
        client.put("bkt", "last", payload(100, is_trimmed))
        true = read_all(client)
        own.kill(*TRUSTED)
        own.env["NACRE_CATALOG"] = str(backup)
        own.start(*TRUSTED)
        assert read_all(client) == true
        with (
            nacre.Client(client.url, key.token) as holder,
            pytest.raises(nacre.AuthenticationError),
        ):
            holder.bucket("bkt")
        assert client.collect().held is None
        wait_until(lambda: is_healthy(client), "it is healthy")
        assert not any(node.fault_count for node in client.nodes())


def test_it_waits_for_the_nodes_and_keeps_a_revocation_made_without_them(rig, tmp_path):
    own = rig(2, "rs:1+1").start()
    client, key = own.client, own.client.create_key()
    client.put(client.create_bucket("bkt").name, "k", b"old")
    backup = back_up(own.layout.catalog, tmp_path / "backup")
    client.put("bkt", "k", b"new")
    own.kill(*own.nodes)
    roll_back(own, backup)
    with pytest.raises(nacre.UnavailableError, match="Nothing was changed"):
        client.delete("bkt", "k")
    assert not client.revoke_key(key.access_key).journalled
    client.audit()
    own.start(*own.nodes)
    client.put("bkt", "other", b"")
    assert client.get("bkt", "k") == b"new"
    assert [it.revoked_at is not None for it in client.keys()] == [True]  # noqa: SIM118
    wait_until(lambda: is_healthy(client), "it is healthy")


def test_with_too_few_nodes_it_serves_nothing_until_it_is_accepted(rig, tmp_path):
    own = rig(4, "rs:1+1").start()
    client = own.client
    client.create_bucket("bkt")
    backup = back_up(own.layout.catalog, tmp_path / "backup")
    client.put("bkt", "k", b"")
    own.kill(*[it for it in own.nodes if not entries_in(own.layout.nodes / it)])
    roll_back(own, backup)
    for refused in (lambda: client.get("bkt", "k"), lambda: client.put("bkt", "new", b"")):
        with pytest.raises(nacre.UnavailableError, match=r"catching up.*--accept-catalog"):
            refused()
    assert (client.status().healthy, fetch(f"{client.url}/-/ready").status_code) == (False, 503)
    assert client.collect(accept_catalog=True).held is None
    wait_until(lambda: fetch(f"{client.url}/-/ready").is_success, "it is ready")
    assert client.get("bkt", "k") == b""


@pytest.mark.parametrize("ending", ["taken over", "dismissed"])
def test_two_histories_are_both_kept_and_shown(rig, tmp_path, ending):
    own = rig(4, "rs:1+1").start()
    client = own.client
    client.create_bucket("bkt")
    for key in ("both", "edited", "deleted"):
        client.put("bkt", key, b"before")
    client.create_bucket("vault", object_lock=nacre.ObjectLock())
    old, _ = (client.put("vault", "k", content).version for content in (b"old", b"new"))
    key, backup = client.create_key(), back_up(own.layout.catalog, tmp_path / "backup")
    holders = [it for it in own.nodes if entries_in(own.layout.nodes / it)]
    others = [it for it in own.nodes if it not in holders]
    own.kill(*others)  # so that they see no later sequence number
    client.put("bkt", "both", b"theirs")
    client.edit("bkt", "edited", Edit.append(b"!"))
    client.delete("bkt", "deleted")
    client.put(client.create_bucket("new").name, "k", b"theirs")
    s3 = Endpoint(client.url, key.access_key, key.secret_key).boto
    s3.put_object_legal_hold(Bucket="vault", Key="k", VersionId=old, LegalHold={"Status": "ON"})
    client.revoke_key(key.access_key)
    own.kill(*holders, *TRUSTED)
    roll_back(own.start(*others), backup)
    for name in ("both", "ours"):
        client.put("bkt", name, b"ours")
    client.delete("vault", "k", version=old)
    if ending == "dismissed":  # so long after that the catalog has forgotten those entries
        for number in range(520):
            client.pin_monitor(period_s=100 + number)
    own.start(*holders)

    wait_until(lambda: "second history" in str(client.status().warnings), "it is noticed")
    files = own.files()
    with pytest.raises(nacre.UnavailableError, match="nacre catalog histories"):
        client.put("bkt", "more", b"")
    assert client.collect(delete_unknown=True, drop_snapshot=True).held and own.files() == files
    shown = own.run("catalog", "histories")
    assert (shown.returncode, sorted(shown.out.splitlines()[:-1])) == (
        1,
        [
            "Only the other history has added the bucket new.",
            "Only the other history has added the object new/k.",
            "Only the other history has added the version vault/k.",
            f"Only the other history has changed the key {key.access_key}.",
            "Only the other history has changed the object bkt/both.",
            "Only the other history has changed the object bkt/edited.",
            "Only the other history has deleted the object bkt/deleted.",
            "Only this history has added the object bkt/ours.",
        ],
    )
    expected = {"bkt/both": b"ours", "bkt/ours": b"ours", "vault/k": b"new"}
    if ending == "taken over":
        own.ok("catalog", "histories", "--take-over")
        client.collect()
        assert client.stat("vault", "k", version=old).lock.legal_hold
        expected |= {
            "bkt/both.other-history": b"theirs",
            "bkt/edited": b"before!",
            "new/k": b"theirs",
        }
    else:
        own.ok("gc", "--accept-catalog")
        expected |= {"bkt/edited": b"before", "bkt/deleted": b"before"}
    for is_recovered in (False, True):
        if is_recovered:
            own.kill(*TRUSTED)
            destroy(own.layout.catalog)
            assert json.loads(
                own.ok("recover", *(f"--node={own.url(it)}" for it in own.nodes), "--json")
            )["is_complete"]
            own.start(*TRUSTED)
        assert {
            "/".join(name)[:22]: content for name, (_, content) in read_all(client).items()
        } == expected
        assert [bool(it.revoked_at) for it in client.keys()] == [ending == "taken over"]  # noqa: SIM118
        client.collect()
        wait_until(lambda: is_healthy(client), "it is healthy")


def test_a_take_over_brings_old_versions_and_locks(rig, tmp_path):
    own = rig(4, "rs:1+1").start()
    client, lock = own.client, nacre.ObjectLock(mode="compliance", days=1)
    client.create_bucket("bkt", object_lock=lock)
    backup = back_up(own.layout.catalog, tmp_path / "backup")
    holders = [it for it in own.nodes if entries_in(own.layout.nodes / it)]
    own.kill(*(others := [it for it in own.nodes if it not in holders]))
    theirs = {client.put("bkt", "k", it).version: it for it in (b"1", b"2")}
    client.put("bkt", "hidden", b"3")
    client.delete("bkt", "hidden")
    own.kill(*holders, *TRUSTED)
    roll_back(own.start(*others), backup)
    client.put("bkt", "ours", b"4")
    own.start(*holders)
    wait_until(lambda: "second history" in str(client.status().warnings), "it is noticed")
    with pytest.raises(nacre.ForbiddenError, match="master key"):
        client.collect(accept_catalog=True)
    assert client.histories(take_over=True).held is None
    kept = [it for it in client.versions("bkt") if not it.is_marker]
    assert sorted(client.get("bkt", it.key, version=it.version) for it in kept) == [
        b"1",
        b"2",
        b"3",
        b"4",
    ]
    assert {it.lock.mode for it in kept} == {"compliance"}
    assert {it: client.get("bkt", "k", version=it) for it in theirs} == theirs
    assert client.audit().catalog.findings == []


def test_a_take_over_brings_an_acl_that_was_made_private(rig, tmp_path):
    own = rig(4, "rs:1+1").start()
    client, at = own.client, {"Bucket": "bkt", "Key": "k"}
    client.create_bucket("bkt")
    shown = json.loads(own.ok("token", "show", "--json", "--data", own.layout.root))
    s3 = Endpoint(client.url, shown["access_key"], shown["secret_key"]).boto
    holders = [it for it in own.nodes if entries_in(own.layout.nodes / it)]
    s3.put_object(**at, Body=b"x", ACL="public-read")
    backup = back_up(own.layout.catalog, tmp_path / "backup")
    own.kill(*(others := [it for it in own.nodes if it not in holders]))
    s3.put_object_acl(**at, ACL="private")
    own.kill(*holders, *TRUSTED)
    roll_back(own.start(*others), backup)
    client.put("bkt", "ours", b"4")
    own.start(*holders)
    wait_until(lambda: "second history" in str(client.status().warnings), "it is noticed")
    assert client.histories(take_over=True).held is None
    assert fetch(f"{client.url}/bkt/k").status_code == 403


def test_it_stops_using_tag_keys_whose_use_it_has_forgotten(start_cluster, tmp_path):
    cluster = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    cluster.client.create_bucket("past")

    def keys_of_a_write():
        cluster.client.put("past", "k", b"x")
        return set(cluster.fragments("past", "k")[0].segment.key_ids[1:])

    spent = keys_of_a_write()
    backup = back_up(cluster.layout.catalog, tmp_path / "backup")
    assert keys_of_a_write() == spent
    cluster.stop()
    restore(backup, cluster.layout.catalog)
    cluster.start()
    assert not spent & keys_of_a_write()


def test_a_catalog_saved_in_the_middle_of_an_upload_does_not_collect_it(start_cluster, tmp_path):
    cluster = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    cluster.client.create_bucket("past")
    cluster.revive("gateway", rogue="freeze:7")  # just before its commit
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(cluster.client.put, "past", "k", b"acknowledged")
        wait_until(lambda: state_of(cluster.pids["gateway"]) == "T", "the gateway is frozen")
        backup = back_up(cluster.layout.catalog, tmp_path / "backup")
        cluster.resume("gateway")
        upload.result()
    cluster.stop()
    restore(backup, cluster.layout.catalog)
    assert cluster.start().client.collect().fragments_deleted == 0
    assert cluster.client.get("past", "k") == b"acknowledged"
