"""The REST API as any HTTP client sees it."""

import base64
import hashlib
import re
import socket
from http import client as http_client
from urllib.parse import quote, urlsplit

import httpx
import openapi_spec_validator
import pytest

from support.cluster import fetch, wait_until
from support.data import MIB, payload

LONG_AGO, FAR_AHEAD = "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"


def raw_exchange(cluster, request):
    with socket.create_connection(("127.0.0.1", urlsplit(cluster.url).port), timeout=30) as link:
        link.sendall(request.replace(b"TOKEN", cluster.token.encode()))
        reply = http_client.HTTPResponse(link)
        reply.begin()
        return reply.status, reply.getheader("content-type"), reply.read()


def test_the_openapi_document_is_valid_and_open(cluster):
    document = fetch(f"{cluster.url}/v1/openapi.json").json()
    openapi_spec_validator.validate(document)
    assert "422" not in str(
        [each["responses"] for p in document["paths"].values() for each in p.values()]
    )


def test_a_bucket_s_life(http):
    path = "/v1/buckets/life"
    assert http.put(path, json={"profile": "rs:2+1"}).status_code == 201
    assert (
        http.put(path).status_code == http.put(path, json={"profile": "rs:02+1"}).status_code == 200
    )
    assert http.put(path, json={"profile": "rs:3+1"}).status_code == 409
    assert http.patch(path, json={"grouping": "linear"}).json()["profile"] == "rs:2+1"
    assert http.put("/v1/buckets/life2").json()["profile"] == "rs:4+2"
    first = http.get("/v1/buckets?limit=1").json()
    rest = http.get("/v1/buckets", params={"after": first["next"]}).json()
    assert [item["name"] for item in first["buckets"] + rest["buckets"]] == ["life", "life2"]
    http.put(f"{path}/objects/k", content=b"x")
    assert http.delete(path).status_code == 409
    assert http.delete(f"{path}/objects/k").status_code == http.delete(path).status_code == 204
    assert http.get(path).json()["code"] == "bucket-not-found"


def test_an_object_keeps_its_type_and_metadata(http, url):
    headers = {"Content-Type": "text/html; charset=utf-8", "X-Nacre-Meta-Site": "Åre <b>".encode()}
    created = http.put(url, content=b"<script>", headers=headers)
    assert (created.status_code, created.json()["metadata"]) == (201, {"site": "Åre <b>"})
    got, head = http.get(url), http.head(url)
    assert got.content == b"<script>"
    varying = {"date": "", "x-request-id": ""}
    assert dict(got.headers) | varying == dict(head.headers) | varying
    assert got.headers["etag"] == created.headers["etag"] == created.json()["etag"]
    assert got.headers["content-type"] == headers["Content-Type"]
    assert got.headers["x-nacre-meta-site"] == "Åre <b>"
    assert got.headers["content-security-policy"] == "sandbox"
    assert http.get(url.replace("/objects/", "/info/")).json()["health"] == "ok"

    assert http.put(url, content=b"").status_code == 200
    replaced = http.get(url)
    assert replaced.headers["content-type"] == "application/octet-stream"
    assert "x-nacre-meta-site" not in replaced.headers


def test_awkward_keys_stay_distinct(cluster, http, bucket):
    keys = ["../x", "x", "..", ".", "a//b", "a/b", "a/b/", "/a/b", "a%2Fb", "a b", "a+b", "a?b#c"]
    keys += ["é", "e\u0301", "line\nbreak", "tail\n", "tail", "'; DROP TABLE objects;--", "ü" * 512]
    for key in keys:
        cluster.client.put(bucket, key, key.encode())
    for key in keys:
        path = quote(key, safe="").replace(".", "%2E")
        assert http.get(f"/v1/buckets/{bucket}/objects/{path}").content == key.encode()
    assert [info.key for info in cluster.client.objects(bucket)] == sorted(keys, key=str.encode)
    assert all(re.fullmatch(r"[0-9a-f]{32}\.\d\.0", path.name) for path in cluster.files())
    request = f"GET /v1/buckets/{bucket}/objects/../x HTTP/1.1\r\nHost: x\r\n"
    reply = raw_exchange(cluster, request.encode() + b"Authorization: Bearer TOKEN\r\n\r\n")
    assert reply[2] == b"../x"


def test_listing_by_prefix_and_page(http, bucket):
    path = f"/v1/buckets/{bucket}/objects"
    for key in ("a/1", "a/2/x", "a/2/y", "a/3", "ab", "b"):
        http.put(f"{path}/{key}")
    page = http.get(path, params={"prefix": "a/", "delimiter": "/", "limit": 2}).json()
    assert ([item["key"] for item in page["objects"]], page["prefixes"]) == (["a/1"], ["a/2/"])
    page = http.get(path, params={"prefix": "a/", "delimiter": "/", "after": page["next"]}).json()
    assert ([item["key"] for item in page["objects"]], page["next"]) == (["a/3"], None)


def test_ranges(http, url):
    etag = http.put(url, content=b"0123456789").headers["etag"]
    reply = http.get(url, headers={"Range": "bytes=-3", "If-Range": etag})
    assert (reply.status_code, reply.content) == (206, b"789")
    assert reply.headers["content-range"] == "bytes 7-9/10"
    stale = http.get(url, headers={"Range": "bytes=-3", "If-Range": '"other"'})
    assert (stale.status_code, stale.content) == (200, b"0123456789")
    for bad in ("bytes=10-", "bytes=5-2", "bytes=-0", "bytes=a-b", "bytes=0-1,4-5", "nonsense"):
        refused = http.get(url, headers={"Range": bad})
        assert (refused.status_code, refused.headers["content-range"]) == (416, "bytes */10")


def test_conditions(http, url):
    def status(method, **headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return http.request(method, url, headers=named).status_code

    assert status("PUT", if_match="*") == 412
    assert [status("PUT", if_none_match="*") for _ in range(2)] == [201, 412]
    etag, modified = (http.head(url).headers[name] for name in ("etag", "last-modified"))
    for method in ("GET", "HEAD"):
        assert status(method, if_none_match=f'"x", W/{etag}') == 304
        assert status(method, if_modified_since=modified) == 304
        assert status(method, if_none_match='"x"', if_modified_since=FAR_AHEAD) == 200
        assert status(method, if_modified_since="yesterday") == 200
        assert status(method, if_match=f'"x", {etag}', if_unmodified_since=LONG_AGO) == 200
    for method in ("GET", "HEAD", "PUT", "DELETE"):
        assert status(method, if_match='"x"') == status(method, if_match=f"W/{etag}") == 412
        assert status(method, if_unmodified_since=LONG_AGO) == 412
    two_lines = [("If-None-Match", '"x"'), ("If-None-Match", etag)]
    assert http.put(url, headers=two_lines).status_code == 412
    assert (status("PUT", if_match=etag), status("DELETE", if_match=etag)) == (200, 204)


def test_a_condition_is_judged_at_the_commit(cluster, http, bucket, url):
    def overtaken():
        yield payload(20 * MIB)
        wait_until(cluster.files, "the upload is under way")
        cluster.client.put(bucket, "k", b"winner")

    assert http.put(url, content=overtaken(), headers={"If-None-Match": "*"}).status_code == 412
    assert http.get(url).content == b"winner"


def test_an_upload_cannot_land_in_a_later_bucket_of_the_same_name(cluster, http, bucket, url):
    def outlived():
        yield payload(20 * MIB)
        wait_until(cluster.files, "the upload is under way")
        cluster.client.delete_bucket(bucket)
        cluster.client.create_bucket(bucket)

    assert http.put(url, content=outlived()).status_code == 404
    assert cluster.client.bucket(bucket).object_count == 0


def md5_header(content):
    return {"Content-MD5": base64.b64encode(hashlib.md5(content).digest()).decode()}


BUCKET, OBJECT = "/v1/buckets/{}", "/v1/buckets/{}/objects/k"
BAD_REQUESTS = [
    *(
        (400, "PUT", f"/v1/buckets/{name}", {})
        for name in ("v1", "UP", "a..b", "1.2.3.4", "a" * 64)
    ),
    *(
        (400, "PUT", f"{OBJECT[:-1]}{key}", {})
        for key in ("", "a%00", "%ff", "%ED%A0%80", "k" * 1025)
    ),
    *(
        (400, "PUT", "/v1/buckets/fresh", {"content": body})
        for body in (b"{", b"[]", b'{"profil":"rs:4+2"}', b'{"profile":4}', b"\xff", b"[" * 9999)
    ),
    *(
        (400, "PUT", "/v1/buckets/fresh", {"json": {"profile": profile}})
        for profile in ("rs:8+2", "rs:4+9", "raid5", "")
    ),
    (413, "PUT", "/v1/buckets/fresh", {"content": b" " * 70_000}),
    *(
        (400, "PUT", OBJECT, {"headers": headers, "content": b"new"})
        for headers in (
            {"Content-Range": "bytes 0-2/3"},
            {"Range": "bytes=0-2"},
            md5_header(b"other"),
            {"Content-MD5": "not base64"},
            {"X-Nacre-Meta-A": b"\xff"},
            {"X-Nacre-Meta-": "nameless"},
            {"X-Nacre-Meta-A": "v" * 9000},
            {"Content-Type": "t" * 300},
        )
    ),
    (400, "PUT", OBJECT + "?op=append", {"content": b"new"}),
    (400, "DELETE", OBJECT + "?version=1", {}),
    *(
        (400, "GET", f"{BUCKET}/objects?{query}", {})
        for query in ("limit=0", "limit=1001", "limit=x", "prefix=%ff", "after=%00", "prefx=a")
    ),
    *(
        (400, "POST", "/v1/audits", {"json": body})
        for body in (
            {"coverage": 0},
            {"coverage": 2},
            {"repair": "no"},
            {"key": "k"},
            {"bucket": "!"},
        )
    ),
    (400, "POST", "/v1/audits", {"content": b'{"coverage": NaN}'}),
    (404, "POST", "/v1/audits", {"json": {"bucket": "absent"}}),
    (404, "GET", "/v1/audits/%00'", {}),
    (404, "PUT", "/v1/buckets/absent/objects/k", {"content": payload(4 * MIB)}),
    (404, "GET", OBJECT + "2", {}),
    (404, "DELETE", OBJECT + "2", {}),
    (404, "GET", "/v1/nothing", {}),
    (405, "POST", OBJECT, {}),
]


def test_bad_requests_get_a_problem_document_and_change_nothing(http, bucket, url):
    assert http.put(url, content=b"old", headers=md5_header(b"old")).status_code == 201
    for status, method, path, options in BAD_REQUESTS:
        reply = http.request(method, path.format(bucket), **options)
        assert (reply.status_code, reply.json()["status"]) == (status, status), (path, reply.text)
    assert reply.headers["allow"] == "DELETE, GET, HEAD, PATCH, PUT"
    assert http.get(url).content == b"old"
    assert [item["object_count"] for item in http.get("/v1/buckets").json()["buckets"]] == [1]


@pytest.mark.parametrize(
    ("status", "rest"),
    [
        (400, b"/%zz HTTP/1.1\r\n"),
        (400, b"/\xc3\xa9 HTTP/1.1\r\n"),
        (400, b"/k#fragment HTTP/1.1\r\n"),
        (400, b"/k HTTP/1.1\r\nContent-Length: -1\r\n"),
        (400, b"/k HTTP/1.1\r\nX-Long: " + b"x" * 100_000 + b"\r\n"),
        (400, b"/k HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\n"),
        (413, b"/k HTTP/1.1\r\nContent-Length: 9999999999999999\r\nExpect: 100-continue\r\n"),
    ],
    ids=range(7),
)
def test_malformed_http_is_refused_at_once(cluster, bucket, status, rest):
    head = f"PUT /v1/buckets/{bucket}/objects".encode() + rest
    reply = raw_exchange(cluster, head + b"Host: x\r\nAuthorization: Bearer TOKEN\r\n\r\n")
    assert reply[:2] == (status, "application/problem+json")
    assert cluster.client.bucket(bucket).object_count == 0


def test_an_offer_to_upgrade_does_not_lose_the_body(cluster, bucket):
    """curl --http2 and Java's client offer HTTP/2 this way, and go on in HTTP/1.1."""
    head = f"PUT /v1/buckets/{bucket}/objects/k HTTP/1.1\r\nHost: x\r\nContent-Length: 4\r\n"
    head += "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    reply = raw_exchange(cluster, head.encode() + b"Authorization: Bearer TOKEN\r\n\r\ndata")
    assert reply[0] == 201
    assert cluster.client.get(bucket, "k") == b"data"


@pytest.mark.parametrize("authorization", [None, "Bearer wrong", "Basic TOKEN", b"Bearer \xff"])
def test_every_service_refuses_a_bad_token(cluster, authorization):
    if authorization == "Basic TOKEN":
        authorization = f"Basic {cluster.token}"
    headers = {"Authorization": authorization} if authorization else {}
    for name in ("gateway", "auditor", "node-1"):
        with httpx.Client(
            base_url=cluster.urls[name], headers=headers, verify=False, trust_env=False
        ) as http:
            reply = http.post("/v1/gc")
            assert (reply.status_code, reply.json()["code"]) == (401, "unauthenticated")
            assert reply.headers["www-authenticate"] == "Bearer"
            assert http.get("/-/health").status_code == 200


def test_audits_without_waiting_and_on_the_auditor_s_own_port(cluster, http, url):
    http.put(url, content=payload(MIB))
    begun = http.post("/v1/audits", json={"wait": False})
    assert (begun.status_code, begun.json()["verdict"]) == (202, None)
    address = begun.headers["location"]
    assert wait_until(lambda: http.get(address).json()["verdict"], "it ends") == "intact"
    latest = http.post("/v1/audits").json()
    listed = http.get("/v1/audits?limit=2").json()
    assert [item["id"] for item in listed["reports"]] == [latest["id"], begun.json()["id"]]
    with cluster.http_client(cluster.urls["auditor"]) as auditor:
        assert auditor.get("/v1/audits?limit=2").json() == listed
        assert auditor.get(address).json() == http.get(address).json()
    assert http.post("/v1/gc").json()["held"] is None
    assert len(http.get("/v1/status").json()["nodes"]) == 7
