"""Requests that would leave their bounds: in their order, their cost, or what they mean."""

import base64
import contextlib
import gzip
import hashlib
import json
from pathlib import Path

import pytest

import nacre
from nacre_gateway.console.strangers import AWAITED_MAX
from support import raw
from support.cluster import fetch
from support.data import KIB, MIB, payload
from support.s3 import Endpoint, b64, code_of, refused

HEALTH = b"GET /-/health HTTP/1.1\r\nHost: x\r\n\r\n"
CHUNKED, CLOSE = "Transfer-Encoding: chunked", "Connection: close"


@pytest.fixture
def head(cluster, url):
    def build(method, *headers):
        own = [f"{method} {url} HTTP/1.1", "Host: x", f"Authorization: Bearer {cluster.token}"]
        return "\r\n".join([*own, *headers, "", ""]).encode()

    return build


def test_pipelined_requests_are_answered_in_order(cluster, head):
    stream = head("PUT", "Content-Length: 3") + b"one" + head("GET") + b"\r\n"
    stream += head("PUT", CHUNKED) + b"3\r\ntwo\r\n0\r\n\r\n" + head("GET", CLOSE) + head("DELETE")
    for pieces in ([stream], [stream[at : at + 1] for at in range(len(stream))]):
        answered = raw.replies(cluster.url, *pieces)
        assert answered[1::2] == [(200, b"one"), (200, b"two")] and len(answered) == 4


def test_a_request_behind_trailers_is_left_for_the_client_to_repeat(cluster, client, bucket, head):
    upload = head("PUT", CHUNKED) + b"3\r\none\r\n0\r\nA: b\r\n\r\n"
    assert raw.statuses(cluster.url, upload + head("DELETE")) == [201]
    assert client.get(bucket, "k") == b"one"


def test_a_malformed_request_waits_for_its_turn(cluster, client, bucket, head):
    client.put(bucket, "k", data := payload(MIB))
    [download, (status, _)] = raw.replies(cluster.url, head("GET") + b"bad\r\n")
    assert (download == (200, data), status) == (True, 400)
    assert raw.replies(cluster.url, head("GET", CLOSE) + b"bad\r\n" * 99_999) == [(200, data)]
    assert raw.statuses(cluster.url, head("DELETE") + b"bad\r\n") == [204, 400]
    assert raw.statuses(cluster.urls["auditor"], HEALTH + b"bad\r\n") == [200, 400]


def test_a_malformed_body_gets_the_reply_that_is_true(cluster, client, bucket, head):
    client.put(bucket, "k", b"old")
    assert raw.statuses(cluster.url, head("PUT", CHUNKED) + b"3\r\nnew\r\nzz\r\n") == [400]
    assert client.get(bucket, "k") == b"old"
    assert raw.statuses(cluster.url, head("DELETE", CHUNKED) + b"zz\r\n") == [204]


@pytest.mark.parametrize("service", ["gateway", "auditor", "node-1"])
def test_a_head_must_have_one_meaning(cluster, service):
    def status(*headers, line="GET /-/health HTTP/1.1"):
        [only] = raw.statuses(
            cluster.urls[service], "\r\n".join([line, *headers, CLOSE, "", ""]).encode()
        )
        return only

    assert status("HOST: x", "Content-Length: 0 ") == status(line="GET /-/health HTTP/1.0") == 200
    assert status("Host: x", line="GET http://y/-/health HTTP/1.1") == 400
    for headers in (
        [],
        ["Host: x", "Host: x"],
        ["Host: x/y"],
        ["Host: x", "Content-Length: 1", "Content-Length: 0"],
        ["Host: x", "Content-Length : 1"],
        ["Host: x", "no colon"],
        ["Host: x", "Content-Encoding: gzip"],
        ["Host: x", *["A: b"] * 300],
    ):
        assert status(*headers) == 400, headers[:3]


def test_rest_refuses_what_it_would_not_heed(cluster, http, client, bucket, url):
    client.put(bucket, "k", b"old")
    zipped = {"content": gzip.compress(b"new"), "headers": {"Content-Encoding": "gzip"}}
    stale, of_bucket = {"headers": {"If-Match": '"stale"'}}, f"/v1/buckets/{bucket}"
    wrong = {"content": b"{}", "headers": {"Content-MD5": b64(bytes(16))}}
    for method, path, options in [
        ("PATCH", f"{url}?op=append", zipped),
        ("PUT", url, zipped),
        ("DELETE", url, {"headers": {"Range": "bytes=0-0"}}),
        ("PUT", of_bucket, {"headers": {"If-None-Match": "*"}}),
        ("PATCH", of_bucket, stale),
        ("GET", f"{of_bucket}/info/k", stale),
        ("PATCH", of_bucket, wrong),
    ]:
        assert http.request(method, path, **options).status_code == 400, (method, path)
    with cluster.http_client(cluster.urls["auditor"]) as auditor:
        assert auditor.post("/v1/audits", **stale).status_code == 400
    right = {"Content-MD5": b64(hashlib.md5(b"{}").digest()), "Content-Encoding": "identity"}
    assert http.patch(of_bucket, content=b"{}", headers=right).status_code == 200
    assert http.get(of_bucket, headers={"If-None-Match": '"cached"'}).status_code == 200
    assert client.get(bucket, "k") == b"old"


def test_a_key_cannot_weaken_a_bucket_by_making_it_anew(cluster, client, bucket):
    client.create_bucket("safer", profile="rs:4+3")
    key = client.create_key(buckets=[bucket, "safer"])
    with nacre.Client(cluster.url, key.token) as holder:
        holder.delete_bucket(bucket)
        for settings in ({"profile": "rs:4+1"}, {"grouping": "linear"}):
            with pytest.raises(nacre.ForbiddenError, match="less safe"):
                holder.create_bucket(bucket, **settings)
        assert holder.create_bucket(bucket, profile="rs:2+2").profile == "rs:2+2"
        with pytest.raises(nacre.ForbiddenError, match="safer than the default"):
            holder.delete_bucket("safer")
    with refused("AccessDenied", 403):
        Endpoint.of(cluster, key).boto.delete_bucket(Bucket="safer")


def flood_of_requests(cluster, _bucket):
    with raw.connect(cluster.url) as link, link.makefile("rb") as stream:
        link.setblocking(False)
        link.send(HEALTH * 60_000)
        link.settimeout(30)
        assert [raw.next_reply(stream)[0] for _ in range(20)] == [200] * 20


def one_header_signed_often(cluster, bucket):
    endpoint = Endpoint.of(cluster, secret_key="unknown")
    request = endpoint.signed("GET", f"/{bucket}", {"a": "x" * 16_000})
    often = request.headers["Authorization"].replace("Headers=", "Headers=" + "a;" * 2000)
    request.headers.replace_header("Authorization", often)
    assert code_of(endpoint.forward(request)) == "AuthorizationHeaderMalformed"


def xml_attributes(cluster, bucket):
    attributes = [b' a%x=""' % number for number in range(150_000)]
    spread = (b"<Quiet%s/>" % b"".join(attributes[at::100]) for at in range(100))
    listed = b"<Object><Key>k</Key></Object></Delete>"
    for start in (b"<Delete%s>" % b"".join(attributes), b"<Delete>" + b"".join(spread)):
        md5 = {"content-md5": b64(hashlib.md5(start + listed).digest())}
        reply = Endpoint.of(cluster).send("POST", f"/{bucket}?delete", start + listed, md5)
        assert code_of(reply) == "MalformedXML"


def json_fields(cluster, bucket):
    body = json.dumps(dict.fromkeys(range(100_000), 0))
    reply = cluster.http.patch(f"/v1/buckets/{bucket}/objects/k?op=batch", content=body)
    assert reply.status_code == 400


@pytest.mark.parametrize(
    "send", [flood_of_requests, one_header_signed_often, xml_attributes, json_fields]
)
def test_a_small_request_takes_little_memory(cluster, client, bucket, send):
    def peak_mib():
        status = Path(f"/proc/{cluster.pids['gateway']}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / KIB

    cluster.revive("gateway")  # since memory that was freed earlier would hide it
    client.bucket(bucket)
    at_rest = peak_mib()
    send(cluster, bucket)
    assert peak_mib() - at_rest < 16


def test_the_largest_batch_is_still_taken(http, client, bucket, url):
    client.put(bucket, "k", bytes(1000))
    data = base64.b64encode(b"x").decode()
    edits = [{"op": "replace", "offset": at, "length": 1, "data": data} for at in range(1000)]
    assert http.patch(f"{url}?op=batch", json={"edits": edits}).status_code == 200


def test_documents_that_drip_are_refused_while_others_are_served(cluster):
    def begin(service, path, *headers):
        link = stack.enter_context(raw.connect(cluster.urls[service]))
        lines = [f"POST {path} HTTP/1.1", "Host: x", "Content-Length: 99", *headers, "", "t"]
        link.sendall("\r\n".join(lines).encode())
        return stack.enter_context(link.makefile("rb"))

    with contextlib.ExitStack() as stack:
        token = f"Authorization: Bearer {cluster.token}"
        documents = [begin(service, "/v1/audits", token) for service in ("gateway", "auditor")]
        forms = [begin("gateway", "/ui/sign-in") for _ in range(AWAITED_MAX + 1)]
        signed_in = fetch(f"{cluster.url}/ui/sign-in", "POST", data={"token": cluster.token})
        assert signed_in.status_code == 303
        answered = [raw.next_reply(stream) for stream in documents + forms]
        assert {status for status, _ in answered} == {408}
        assert sum(b"too slowly" in body for _, body in answered) == 2, "which have made way"
