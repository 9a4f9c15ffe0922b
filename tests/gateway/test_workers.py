"""One gateway as several processes."""

import contextlib
import os
import re
import signal
from pathlib import Path

import pytest

import nacre
from support import raw
from support.cluster import is_running, listens, wait_until
from support.data import MIB, payload
from support.load import Load
from support.s3 import make_certificate


def with_workers(own, count=3):
    """Returns their process ids, the first one's first."""
    own.env["NACRE_WORKERS"] = str(count)
    first = own.start().processes["gateway-1"].pid
    own.client.create_bucket("bkt")
    pids = [first, *map(int, Path(f"/proc/{first}/task/{first}/children").read_text().split())]
    assert len(pids) == count
    return pids


def holder_of(link, pids):
    """Which process has the other end of a connection."""
    ours = f"{link.getsockname()[1]:04X}"
    lines = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
    inodes = {f"socket:[{it[9]}]" for it in lines if it[2].endswith(f":{ours}")}
    for pid in pids:
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                if str(descriptor.readlink()) in inodes:
                    return pid
    return None


def call(own, link, method, body=b"", unsent=0):
    head = f"{method} /v1/buckets/bkt/objects/k HTTP/1.1\r\nHost: x\r\n"
    head += f"Authorization: Bearer {own.token}\r\nContent-Length: {len(body) + unsent}\r\n\r\n"
    link.sendall(head.encode() + body)
    return None if unsent else reply_on(link)


def reply_on(link):
    with link.makefile("rb") as stream:
        return raw.next_reply(stream)


def a_link_to_each(own, pids, stack):
    links = {}

    def has_all():
        call(own, link := stack.enter_context(raw.connect(own.url("gateway-1"))), "GET")
        links[holder_of(link, pids)] = link
        return links.keys() >= set(pids)

    wait_until(has_all, "each worker has a connection")
    return [links[pid] for pid in pids]


def test_each_sees_the_others_writes_and_the_rest_outlive_one(rig):
    pids = with_workers(own := rig(2, "rs:1+1"))
    with contextlib.ExitStack() as stack:
        links = a_link_to_each(own, pids, stack)
        for number, writer in enumerate(links):
            assert call(own, writer, "PUT", data := payload(100, number))[0] < 300
            assert [call(own, link, "GET") for link in links] == [(200, data)] * 3
        metrics = raw.replies(
            own.url("gateway-1"), b"GET /-/metrics HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"
        )[0][1]
        assert float(re.search(rb'nacre_requests_total{status="200"} (.*)', metrics)[1]) >= 9
    own.client.delete("bkt", "k")

    with Load([own.client]).running() as load:
        load.wait_for(60)
        os.kill(pids[1], signal.SIGKILL)
        load.wait_for(60)
    load.require({it.key: own.client.get("bkt", it.key) for it in own.client.objects("bkt")})
    assert "a worker has ended" in own.log_path.read_text()
    assert own.client.audit().verdict == "intact"

    own.kill("gateway-1")
    wait_until(lambda: not any(map(is_running, pids)), "all have ended with the first")


def test_a_stop_lets_each_finish_its_request(rig):
    pids = with_workers(own := rig(2, "rs:1+1"))
    with contextlib.ExitStack() as stack:
        links = a_link_to_each(own, pids, stack)
        for link in links:
            call(own, link, "PUT", payload(20 * MIB), unsent=1)
        own.processes["gateway-1"].send_signal(signal.SIGTERM)
        wait_until(lambda: not listens(own.url("gateway-1")), "it takes no more connections")
        for link in links:
            link.sendall(b"!")
            assert reply_on(link)[0] < 300
    assert own.processes["gateway-1"].wait(60) == 0
    assert not any(map(is_running, pids))


def test_each_serves_https(cluster, bucket, tmp_path):
    certificate = make_certificate(tmp_path / "gateway.pem")
    first = cluster.second_gateway("--workers", "2", certificate=certificate)
    first.put(bucket, "k", data := payload(MIB))
    with contextlib.ExitStack() as stack:
        for _ in range(8):
            other = nacre.Client(first.url, cluster.token, ca_file=certificate)
            assert stack.enter_context(other).get(bucket, "k") == data


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        (["--workers", "4", "--memory-mib", "128"], "256 MiB"),
        (["--workers", "3", "--catalog", "/nowhere/catalog.db"], "/nowhere/catalog.db"),
    ],
)
def test_a_wrong_setting_is_told_of_once(cluster, flags, told):
    trusted = ["--catalog", cluster.layout.catalog, "--master-key", cluster.layout.master_key]
    done = cluster.run("gateway", "--port", "0", *trusted, *flags)
    assert (done.returncode > 0, done.err.count(told)) == (True, 1), done.err
