"""A recovery has no catalog to check the nodes' word against."""

import contextlib
import dataclasses
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from nacre_core.crypto import key_file
from nacre_core.format.segment import HEADER_BYTES, parse_header
from support.cluster import fetch, query
from support.data import overwrite


@pytest.fixture
def bereft(rig):
    """Two running nodes, which hold an object and a snapshot. Their catalog is gone."""
    own = rig(2, "rs:1+1").start()
    own.client.put(own.client.create_bucket("bkt").name, "k", b"data")
    own.client.snapshot()
    own.kill("auditor-1", "gateway-1")
    for path in own.layout.root.glob("catalog.db*"):
        path.unlink()
    return own


@contextlib.contextmanager
def posing(reply_to):
    """Yields the address of a stranger, and the credentials that it has been sent."""
    heard = []

    class Stranger(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            heard.extend(filter(None, [self.headers["Authorization"]]))
            body = reply_to(self.path)
            self.send_response(200)
            self.send_header("content-length", len(body))
            self.send_header("connection", "close")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Stranger) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", heard
        finally:
            server.shutdown()


def test_no_secret_goes_to_a_stranger_who_claims_a_node_s_id(bereft):
    def relayed(path):
        return fetch(bereft.url("node-1") + path).content

    def replayed(_path):
        return relayed("/v1/introduction?old")

    def readdressed(path):
        return json.dumps(json.loads(relayed(path)) | {"port": int(url.split(":")[2])}).encode()

    for reply_to, flags, why in [
        (replayed, ["--forwarded"], "cannot prove"),
        (readdressed, [], "cannot prove"),
        (relayed, [], "give --forwarded"),
    ]:
        with posing(reply_to) as (url, heard):
            assert why in bereft.run("recover", "--node", url, *flags).err
        assert heard == []
    with posing(relayed) as (url, heard):
        bereft.run("recover", "--node", url, "--forwarded")
    assert heard, "the operator has vouched for this address"


@pytest.mark.parametrize("change", [{"m": 2}, {"stagger": False}])
def test_an_index_whose_header_was_altered_is_read_but_not_adopted(bereft, change):
    master = key_file.load(bereft.layout.master_key)
    for path in bereft.files():
        segment, number = parse_header(path.read_bytes()[:HEADER_BYTES])
        if master.is_index_id(segment.id):
            shape = dataclasses.replace(segment.geometry, **change)
            altered = dataclasses.replace(segment, geometry=shape)
            for offset in (0, segment.fragment_bytes - HEADER_BYTES):
                overwrite(path, offset, altered.header(number))
    bereft.ok("recover", *(f"--node={bereft.url(name)}" for name in bereft.nodes))
    assert query(bereft, "SELECT id FROM segments WHERE header = ?", altered.header(0)) == []
    assert bereft.start("gateway-1").client.get("bkt", "k") == b"data"
