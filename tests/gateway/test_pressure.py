"""Full disks, too many requests, and clients that dawdle."""

import contextlib
import http.client
import resource
import signal
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import nacre
from nacre_core.runtime.http.connections import CONNECTIONS_MAX
from support.cluster import Cluster, listens, peak_mib, wait_until
from support.data import MIB, payload
from support.rig import can_mount, fill, small_disk


def begin(rig, method, key, length=0):
    link = http.client.HTTPConnection("127.0.0.1", rig.ports["gateway-1"], timeout=120)
    link.putrequest(method, f"/v1/buckets/bkt/objects/{key}")
    link.putheader("Authorization", f"Bearer {rig.token}")
    link.putheader("Content-Length", length)
    link.endheaders()
    return link


@pytest.mark.parametrize("filled_by", ["uploads", "another program"])
def test_a_full_disk_refuses_writes_and_nothing_else(tmp_path, filled_by):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    flags = ("--nodes", "3", "--profile", "rs:2+1")
    with (
        small_disk(tmp_path / "disk", 128) as disk,
        Cluster(disk / "data", *flags, manual=False) as own,
    ):
        client, data, stored = own.client, payload(8 * MIB), []
        client.create_bucket("bkt")
        with pytest.raises(nacre.UnavailableError, match="disk is full"):
            while True:
                stored.append(client.put("bkt", str(len(stored)), data).key)
                client.snapshot()
                if filled_by == "another program" and len(stored) == 5:
                    fill(disk)
        assert len(stored) >= 5
        assert all(node.online for node in client.nodes())
        for key in stored:
            assert client.get("bkt", key) == data
            client.delete("bkt", key)
        client.collect()
        assert sum(path.stat().st_size for path in own.files()) < len(data)
        client.put("bkt", "again", data)
        assert client.audit().verdict == "intact"


def test_overload_is_slowed_or_refused_within_the_memory_budget(rig):
    own = rig(2, "rs:1+1", memory_mib=64, node_deadline_s=30).start()
    own.client.put(own.client.create_bucket("bkt").name, "k", data := payload(3 * MIB))
    at_rest = peak_mib(own.processes["gateway-1"].pid)

    def call(number):
        method, body = ("GET", b"") if number % 2 else ("PUT", data)
        with contextlib.closing(begin(own, method, "k", len(body))) as link:
            link.send(body)
            reply = link.getresponse()
            content = reply.read()
        assert reply.status == 503 or method == "PUT" or content == data
        return reply.status

    with ThreadPoolExecutor(300) as pool:  # its memory holds about fifteen of them
        statuses = Counter(pool.map(call, range(300)))
    assert statuses.keys() <= {200, 503} and statuses[200] > 100
    assert peak_mib(own.processes["gateway-1"].pid) - at_rest < 64 + 100, (
        "the budget, and what the sockets have brought"
    )


def test_slow_and_idle_clients_hold_nobody_up(rig):
    own = rig(2, "rs:1+1", memory_mib=64).start()
    client, data = own.client, payload(20 * MIB)
    client.put(client.create_bucket("bkt").name, "k", data)
    client.edit(
        "bkt", "k", *(nacre.Edit.replace(at, data[at : at + 9]) for at in range(0, 20 * MIB, MIB))
    )
    with contextlib.ExitStack() as stack:
        readers = [
            stack.enter_context(contextlib.closing(begin(own, "GET", "k"))) for _ in range(20)
        ]
        writers = [
            stack.enter_context(contextlib.closing(begin(own, "PUT", at, 4 * MIB)))
            for at in range(30)
        ]
        for at, link in enumerate(writers):
            link.send(data[: at * 50_000])
        replies = [link.getresponse() for link in readers]
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
        )
        for _ in range(CONNECTIONS_MAX):
            stack.enter_context(
                socket.create_connection(("127.0.0.1", own.ports["gateway-1"]))
            ).send(b"GE")

        # Without room, these would be refused after half a minute.
        with nacre.Client(client.url, own.token) as other:
            other.put("bkt", "other", data)
            assert other.get("bkt", "other") == data

        assert all(reply.read() == data for reply in replies), "the slow ones still get their bytes"
        for at, link in enumerate(writers):
            link.send(data[at * 50_000 : 4 * MIB])
            assert link.getresponse().status == 201
            assert client.get("bkt", str(at)) == data[: 4 * MIB]


def test_stalled_readers_stay_within_the_budget_and_outlive_their_object(rig):
    own = rig(2, "rs:1+1", memory_mib=96).start()
    own.client.put(own.client.create_bucket("bkt").name, "k", data := payload(7 * MIB))
    at_rest = peak_mib(own.processes["gateway-1"].pid)
    with contextlib.ExitStack() as stack:
        links = (stack.enter_context(contextlib.closing(begin(own, "GET", "k"))) for _ in range(30))
        replies = [link.getresponse() for link in links]
        assert peak_mib(own.processes["gateway-1"].pid) - at_rest < 96
        own.client.delete("bkt", "k")
        own.client.collect()
        assert all(reply.read() == data for reply in replies)


def test_a_stop_lets_running_requests_finish(rig):
    own = rig(2, "rs:1+1").start()
    own.client.put(own.client.create_bucket("bkt").name, "large", data := payload(30 * MIB))
    upload, download = begin(own, "PUT", "k", 4), begin(own, "GET", "large")
    upload.send(b"da")
    reply = download.getresponse()
    own.processes["gateway-1"].send_signal(signal.SIGTERM)
    wait_until(lambda: not listens(own.url("gateway-1")), "it takes no more")
    upload.send(b"ta")
    assert (upload.getresponse().status, reply.read()) == (201, data)
    assert own.processes["gateway-1"].wait(20) == 0
    assert own.start("gateway-1").client.get("bkt", "k") == b"data"
