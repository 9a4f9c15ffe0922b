import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

import nacre
from support.cluster import state_of, wait_until
from support.data import KIB, MIB, payload


def test_deleted_and_replaced_objects_give_their_space_back(cluster, client, bucket):
    client.put(bucket, "replaced", payload(MIB))
    client.put(bucket, "deleted", payload(17 * MIB))
    dead = cluster.snapshot()
    client.put(bucket, "replaced", kept := payload(KIB))
    client.delete(bucket, "deleted")
    done = client.collect()
    assert (done.fragments_deleted, done.bytes_freed) == (18, sum(map(len, dead.values())))
    assert len(cluster.files()) == 3
    assert client.get(bucket, "replaced") == kept
    assert (client.bucket(bucket).object_count, client.bucket(bucket).size) == (1, KIB)


def test_a_dead_node_s_share_waits_for_it(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    node = cluster.fragments(bucket, "k")[0].node
    client.delete(bucket, "k")
    cluster.kill(node)
    assert client.collect().fragments_waiting >= 1
    assert cluster.files() == cluster.files(node) != []
    cluster.revive(node)
    assert client.collect().fragments_waiting == 0
    assert cluster.files() == []


def test_files_that_the_catalog_does_not_know_are_reported_and_kept(cluster, client):
    folder = cluster.layout.nodes / "node-1/fragments/ab"
    folder.mkdir(exist_ok=True)
    for name in ("ab" * 16 + ".0.0", "about.txt"):
        (folder / name).write_text("stray")
    assert client.collect().fragments_unknown == 2
    assert len(cluster.files()) == 2


@pytest.mark.parametrize("framing", ["Content-Length: 99000000", "Transfer-Encoding: chunked"])
def test_a_client_that_disconnects_leaves_nothing(cluster, client, bucket, framing):
    head = f"PUT /v1/buckets/{bucket}/objects/k HTTP/1.1\r\nHost: x\r\n{framing}\r\n"
    head += f"Authorization: Bearer {cluster.token}\r\n\r\n"
    chunk = f"{20 * MIB:x}\r\n".encode() + payload(20 * MIB) + b"\r\n"
    with socket.create_connection(("127.0.0.1", urlsplit(cluster.url).port)) as connection:
        connection.sendall(head.encode() + chunk)
        wait_until(lambda: len(cluster.files()) == 6, "a segment is stored")
    wait_until(lambda: client.collect() and not cluster.files(), "its bytes are gone", 20)
    assert list(client.objects(bucket)) == []


def test_a_source_that_fails_leaves_the_old_object(client, bucket):
    def failing():
        yield payload(MIB)
        raise OSError("the tape broke")

    client.put(bucket, "k", b"old")
    with pytest.raises(OSError, match="tape"):
        client.put(bucket, "k", failing())
    assert client.get(bucket, "k") == b"old"


def test_collection_spares_a_paused_upload_and_a_paused_read(start_cluster):
    cluster = start_cluster(env={"NACRE_LEASE_S": "3"})
    client, data = cluster.client, payload(80 * MIB)
    client.create_bucket("race")

    def collect_for_longer_than_a_lease():
        until = time.monotonic() + 4
        while time.monotonic() < until:
            assert client.collect().fragments_deleted == 0
            time.sleep(0.2)

    def pausing():
        yield data[: 20 * MIB]
        wait_until(lambda: len(cluster.files()) == 6, "a segment is stored")
        collect_for_longer_than_a_lease()
        yield data[20 * MIB :]

    client.put("race", "k", pausing())
    with client.stream("race", "k") as download:
        received = next(iter(download))
        client.delete("race", "k")
        collect_for_longer_than_a_lease()
        assert received + b"".join(download) == data
    client.collect()
    assert cluster.files() == []


def test_a_reader_that_leaves_releases_what_it_held(cluster, client, bucket):
    client.put(bucket, "k", payload(64 * MIB))
    with client.stream(bucket, "k") as download:
        next(iter(download))
        client.delete(bucket, "k")
    wait_until(lambda: client.collect() and not cluster.files(), "its bytes are gone", 20)


def test_a_gateway_frozen_past_its_lease_cannot_acknowledge_collected_data(start_cluster):
    cluster = start_cluster("--nodes", "2", "--profile", "rs:1+1", env={"NACRE_LEASE_S": "1"})
    client = cluster.client
    client.create_bucket("race")
    client.put("race", "k", b"old")
    before = cluster.snapshot()
    with cluster.http_client(cluster.urls["auditor"]) as auditor, ThreadPoolExecutor(1) as pool:
        for step in (3, 7):  # before its fragments are sent, and before its commit
            cluster.revive("gateway", rogue=f"freeze:{step}")
            upload = pool.submit(client.put, "race", "k", b"new")
            wait_until(lambda: state_of(cluster.pids["gateway"]) == "T", "the gateway is frozen")
            wait_until(
                lambda: auditor.post("/v1/gc").json()["fragments_deleted"], "it is collected"
            )
            cluster.resume("gateway")
            with pytest.raises(nacre.UnavailableError):
                upload.result()
            assert client.get("race", "k") == b"old"
            assert cluster.snapshot() == before


def test_audits_amid_writes_deletes_and_collection_blame_nobody(client, bucket):
    stop = threading.Event()

    def churn(key):
        while not stop.is_set():
            client.put(bucket, key, payload(300 * KIB))
            client.put(bucket, key, payload(KIB))
            client.collect()

    client.put(bucket, "a", b"first")
    with ThreadPoolExecutor(3) as pool:
        churning = pool.map(churn, "abc")
        try:
            reports = [client.audit(bucket, key) for key in [None, None, "a"] * 20]
        finally:
            stop.set()
        list(churning)
    assert {(report.verdict, report.finding_count) for report in reports} == {("intact", 0)}


def test_a_file_that_cannot_be_deleted_holds_up_no_other(cluster, client, bucket):
    for key in "abcdef":
        client.put(bucket, key, payload(100 * KIB))
    stuck = cluster.fragments(bucket, "a")[0]
    for key in "abcdef":
        client.delete(bucket, key)
    cluster.revive(stuck.node, rogue=f"undeletable:{stuck.path.name}")
    assert client.collect().fragments_waiting == 1
    assert cluster.files() == [stuck.path]
