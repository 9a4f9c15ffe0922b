"""A node's own routes, called with its secret."""

import contextlib
import itertools
import json
import resource
import socket
from urllib.parse import urlsplit

import pytest

from nacre_core.format.segment import HEADER_BYTES
from nacre_core.wire.node import Reads, Selection
from nacre_node.server import CONNECTIONS_MAX
from support.cluster import fetch
from support.data import KIB, payload
from support.sealed import Sealed

_numbers = itertools.count()


def secret_of(cluster, node):
    return json.loads((cluster.layout.nodes / node / "node.json").read_text())["secret"]


@pytest.fixture
def node(cluster):
    with cluster.http_client(cluster.urls["node-1"]) as http:
        http.headers["Authorization"] = f"Bearer {secret_of(cluster, 'node-1')}"
        yield http


@pytest.fixture
def sealed():
    return Sealed(payload(200 * KIB), name=next(_numbers).to_bytes(16))


def path_of(sealed, number=1):
    return f"/v1/fragments/{sealed.segment.id.hex()}.{number}.0"


def test_no_other_secret_opens_a_node(cluster):
    for secret in (cluster.token, secret_of(cluster, "node-2")):
        headers = {"Authorization": f"Bearer {secret}"}
        reply = fetch(f"{cluster.urls['node-1']}/v1/status", headers=headers)
        assert reply.status_code == 401


def test_a_node_stores_and_serves_by_range(node, sealed):
    assert node.put(path_of(sealed), content=bytes(sealed.files[1])).status_code == 204
    name, header = path_of(sealed).rpartition("/")[2], sealed.segment.header(1)

    def read(*ranges):
        asked = [Selection(name=n, header=header, ranges=ranges) for n in (name[:-1] + "9", name)]
        return node.post("/v1/reads", content=Reads(fragments=asked).model_dump_json())

    records = b"".join(sealed.record(group, 1) for group in (1, 2, 4))
    assert read((1, 2), (4, 1)).content == b"\0\1" + records
    assert read((0, 7)).status_code == read((2, 2), (3, 1)).status_code == 400


def test_a_node_refuses_what_arrives_damaged(cluster, node, sealed):
    whole = bytes(sealed.files[1])
    spoilt = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at:][1:] for at in (9, 500, -90, -1)]
    for content in [*spoilt, whole[:-1], whole + b"\0", b"", bytes(sealed.files[2])]:
        assert node.put(path_of(sealed), content=content).status_code == 400
    assert node.put("/v1/fragments/..%2Fnode.json", content=whole).status_code == 400
    partial = whole[:HEADER_BYTES] + sealed.record(0, 1)
    assert node.patch(path_of(sealed), content=partial).status_code == 409
    assert cluster.files() == []


def test_a_delete_names_one_generation_and_a_late_write_cannot_undo_it(cluster, node, sealed):
    path, newer = path_of(sealed), path_of(sealed)[:-1] + "1"
    for each in (path, newer):
        node.put(each, content=bytes(sealed.files[1]))
    freed = node.post("/v1/deletions", json={"names": [path.rpartition("/")[2]]}).json()
    assert freed == {"sizes": [len(sealed.files[1])]}
    assert node.put(path, content=bytes(sealed.files[1])).status_code == 409
    assert [file.name for file in cluster.files()] == [newer.rpartition("/")[2]]


def test_malformed_requests_and_idle_connections_hold_nobody_up(cluster, node, sealed):
    address = ("127.0.0.1", urlsplit(cluster.urls["node-1"]).port)
    for request in [
        b"GET /-/health\r\n\r\n",
        b"PUT /v1/status HTTP/1.1\r\nHost: x\r\nContent-Length: -1\r\n\r\n",
        b"PUT /v1/status HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"GET /-/health HTTP/1.1\r\nLong: " + b"x" * 100_000,
    ]:
        with socket.create_connection(address) as link:
            link.sendall(request)
            assert link.recv(100).startswith(b"HTTP/1.1 400 ")
    assert node.put(path_of(sealed), content=bytes(67 << 20)).status_code == 413
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with contextlib.ExitStack() as stack:
        for _ in range(CONNECTIONS_MAX + 50):
            stack.enter_context(socket.create_connection(address)).send(b"GE")
        assert fetch(f"{cluster.urls['node-1']}/-/ready").is_success
