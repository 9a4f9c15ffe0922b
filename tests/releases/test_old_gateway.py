"""Today's client, in the middle of an upgrade, before a gateway of the first release."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from support.cluster import run_nacre

# As that gateway words them.
STATUS = {
    "cluster_id": "00",
    "version": "0.1.0",
    "kernel": "avx2",
    "default_profile": "rs:4+2",
    "nodes_tolerated": 2,
    "zones_tolerated": 0,
    "auditor_online": True,
    "nodes": [],
    "bucket_count": 0,
    "object_count": 0,
    "size": 0,
    "warnings": [],
    "healthy": True,
    "segments_awaiting_repair": 0,
    "segments_lost": 0,
    "pass_period_s": 1,
    "checked_since": None,
    "snapshot_at": None,
}
NO_ROUTE = {
    "type": "about:blank",
    "title": "Not Found",
    "status": 404,
    "code": "not_found",
    "detail": "There is no such route. See /v1/openapi.json.",
}


class OldGateway(BaseHTTPRequestHandler):
    def do_GET(self):
        reply = STATUS if self.path == "/v1/status" else NO_ROUTE
        self.send_response(reply.get("status", 200))
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


@pytest.fixture
def run():
    with HTTPServer(("127.0.0.1", 0), OldGateway) as server:
        threading.Thread(target=server.serve_forever).start()
        env = {"NACRE_URL": f"http://127.0.0.1:{server.server_port}", "NACRE_TOKEN": "any"}
        yield lambda *arguments: run_nacre(*arguments, env=env)
        server.shutdown()


def test_status_claims_no_journal(run, cluster):
    assert "Only a snapshot saves it" in run("status").out
    assert "Every change to it is saved" in cluster.run("status").out


def test_a_call_that_it_lacks_names_the_likely_cause(run):
    assert "may be older than this client" in run("nodes", "may-stop", "node-1").err
