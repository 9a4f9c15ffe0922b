"""Edits, by REST, SDK and command line."""

import asyncio
import base64
import hashlib
import io
import json
import random
import re
import zipfile
from itertools import accumulate

import httpx
import pytest

import nacre
from nacre import Edit
from nacre_store.catalog import schema
from support.data import KIB, MIB, findings, flip_block, payload
from support.tampering import amend


def random_edit(rng, model, edges):
    """An edit, which is also made to the model."""
    offset = rng.choice(
        [0, len(model), rng.choice(edges), rng.choice(edges), rng.randint(0, len(model))]
    )
    offset = min(max(offset + rng.choice([-1, 0, 0, 1]), 0), len(model))
    to_an_edge = min((edge - offset for edge in edges if edge > offset), default=0)
    length = min(rng.choice([0, 1, 70_000, to_an_edge]), len(model) - offset)
    data = rng.randbytes(rng.choices([0, 1, 4 * KIB, 200 * KIB, 5 * MIB], [1, 4, 6, 3, 1])[0])
    op = rng.choices(["insert", "replace", "delete", "append", "truncate"], [5, 5, 3, 3, 1])[0]
    if op == "truncate":
        offset = max(offset, len(model) * 3 // 4)
    edit, start, stop, new = {
        "insert": (Edit.insert(offset, data), offset, offset, data),
        "replace": (Edit.replace(offset, data, length=length), offset, offset + length, data),
        "delete": (Edit.delete(offset, length), offset, offset + length, b""),
        "append": (Edit.append(data), len(model), len(model), data),
        "truncate": (Edit.truncate(offset), offset, len(model), b""),
    }[op]
    model[start:stop] = new
    edges[:] = [
        edge if edge <= start else max(edge + len(new) - (stop - start), 0) for edge in edges
    ]
    edges += [start, start + len(new)]
    return edit


def stored_edges(cluster, bucket):
    """Where the segments of an object without pages begin, and some of their blocks."""
    segments = [item.segment for item in cluster.fragments(bucket, "k") if item.number == 0]
    edges = list(accumulate([0, *(segment.size for segment in segments)]))
    shapes = (segment.geometry for segment in segments)
    inner = zip(edges, shapes, strict=False)
    return edges + [at + n * shape.block_bytes for at, shape in inner for n in (1, shape.groups)]


@pytest.mark.parametrize(("seed", "size"), [(1, 0), (2, 300 * KIB), (3, 18 * MIB)])
def test_an_object_behaves_as_a_bytearray(cluster, client, bucket, seed, size):
    rng, model = random.Random(seed), bytearray(payload(size))
    etags = [client.put(bucket, "k", model).etag]
    edges = stored_edges(cluster, bucket)
    actions = ["edit"] * 70 + ["read"] * 40 + ["patch"] * 6 + ["collect"] * 5 + ["restart"]
    rng.shuffle(actions)
    for action in [*actions, "patch"]:
        if action == "edit":
            info = client.edit(bucket, "k", random_edit(rng, model, edges))
            assert info.etag not in etags
            etags.append(info.etag)
        elif action == "read" and model:
            first = min(max(rng.choice(edges) - rng.choice([0, 1, 5000]), 0), len(model) - 1)
            length = rng.choice([1, 2, 100 * KIB, 10 * MIB])
            assert (
                client.get(bucket, "k", offset=first, length=length)
                == model[first : first + length]
            )
        elif action == "patch":
            assert client.get(bucket, "k") == model
            client.patch()
            assert client.get(bucket, "k") == model
            edges = stored_edges(cluster, bucket)
        elif action == "collect":
            client.collect()
        elif action == "restart":
            cluster.revive("gateway", "auditor", rng.choice(cluster.nodes))
            client.status()
        [listed] = client.objects(bucket)
        assert (listed.size, listed.etag) == (len(model), etags[-1])
    assert client.bucket(bucket).size == len(model)
    assert client.audit().verdict == "intact"
    client.collect()
    held = cluster.fragments(bucket, "k")
    assert cluster.files() == sorted(item.path for item in held)
    assert sum(item.segment.size for item in held if item.number == 0) == len(model)


def test_each_operation_over_rest(http, url):
    described = {"Content-Type": "text/plain", "X-Nacre-Meta-A": "b"}
    etag = http.put(url, content=b"0123456789", headers=described).headers["etag"]
    for query, body, headers, expected in [
        ("op=insert&offset=2", b"ab", {}, b"01ab23456789"),
        ("op=replace&offset=0", b"XY", {}, b"XYab23456789"),
        ("op=replace&offset=2&length=4", iter([b"-"]), {}, b"XY-456789"),
        ("op=replace&offset=7", iter([b"c", b"d"]), {}, b"XY-4567cd"),
        ("op=delete&offset=1&length=2", b"", {}, b"X4567cd"),
        ("op=append", b"!", {}, b"X4567cd!"),
        ("op=truncate&length=5", b"", {}, b"X4567"),
        ("", b"mn", {"Content-Range": "bytes 1-2/*"}, b"Xmn67"),
        ("", b"z", {"Content-Range": "bytes 4-4/5"}, b"Xmn6z"),
        ("op=append", b"", {}, b"Xmn6z"),
        (
            "op=batch",
            b'{"edits": [{"op": "append", "data": "IQ=="}, {"op": "truncate", "length": 1}]}',
            {},
            b"X!",
        ),
    ]:
        reply = http.patch(f"{url}?{query}", content=body, headers=headers | {"If-Match": etag})
        assert (reply.status_code, reply.json()["size"]) == (200, len(expected))
        assert reply.headers["etag"] != etag
        etag, got = reply.headers["etag"], http.get(url)
        assert (got.content, got.headers["etag"]) == (expected, etag)
        assert not re.fullmatch(r'"[0-9a-f]{32}"', etag)
    assert (got.headers["content-type"], got.headers["x-nacre-meta-a"]) == ("text/plain", "b")
    assert http.get("/v1/monitor").json()["pending_pages"] == 11
    assert http.post("/v1/monitor/patch").json()["pages_patched"] == 11


def batch(*edits):
    return json.dumps({"edits": edits}).encode()


WRONG_MD5 = {"Content-MD5": base64.b64encode(hashlib.md5(b"other").digest()).decode()}
GOOD = {"op": "append", "data": "eA=="}
BAD_EDITS = [
    (416, "op=insert&offset=11", b"x", {}, "outside the object's 10"),
    (416, "op=replace&offset=9", b"xy", {}, "outside"),
    (416, "op=replace&offset=9", [b"x", b"y"], {}, "outside"),
    (416, "op=delete&offset=5&length=6", b"", {}, "outside"),
    (416, "op=truncate&length=11", b"", {}, "outside"),
    (416, "", b"xy", {"Content-Range": "bytes 9-10/*"}, "outside"),
    (400, "op=insert&offset=-1", b"x", {}, "negative"),
    (400, "op=truncate&length=-1", b"", {}, "negative"),
    (400, f"op=delete&offset=0&length={2**64}", b"", {}, "larger than any"),
    *(
        (400, f"op=insert&offset={n}", b"x", {}, "whole number")
        for n in ("9" * 5000, "1.0", "1_0", "")
    ),
    (400, "op=insert&offset=1&offset=2", b"x", {}, "at most once"),
    (400, "op=shuffle", b"x", {}, "insert"),
    (400, "", b"x", {}, "`op`"),
    (400, "op=insert", b"x", {}, "needs `offset`"),
    (400, "op=delete&offset=1", b"", {}, "needs `length`"),
    (400, "op=append&offset=3", b"x", {}, "takes no offset"),
    (400, "op=delete&offset=1&length=1", b"x", {}, "takes no data"),
    (400, "op=truncate&length=1", [b"x"], {}, "takes no data"),
    (400, "op=append", b"x", {"Content-Range": "bytes 0-0/*"}, "one way"),
    (400, "", b"xyz", {"Content-Range": "bytes 0-1/*"}, "has 3 bytes"),
    (400, "", b"x", {"Content-Range": "bytes 3-2/*"}, "FIRST-LAST"),
    (412, "", b"x", {"Content-Range": "bytes 0-0/11"}, "10 bytes, not 11"),
    (412, "op=append", b"x", {"If-Match": '"other"'}, "ETag"),
    (400, "op=append", b"x", WRONG_MD5, "Content-MD5"),
    (400, "op=append", b"x", {"Idempotency-Key": "k" * 256}, "Idempotency-Key"),
    (400, "op=batch", batch(GOOD), WRONG_MD5, "Content-MD5"),
    (400, "op=batch", batch(), {}, "at least 1"),
    (400, "op=batch", batch(*[GOOD] * 1001), {}, "at most 1000"),
    (400, "op=batch", batch(GOOD, {"op": "append", "data": "plain text"}), {}, "edits.1.data"),
    (400, "op=batch", batch(*[{"op": "truncate", "length": 4}] * 2), {}, "overlap"),
    (416, "op=batch", batch(GOOD, {"op": "delete", "offset": 10, "length": 1}), {}, "outside"),
    (400, "op=batch", batch({"op": "replace", "offset": 0, "length": 2}), {}, "needs `data`"),
    (400, "op=batch", batch(GOOD | {"text": "x"}), {}, "not both"),
    (400, "op=batch", batch({"op": "truncate", "length": 1, "text": "x"}), {}, "takes no data"),
    (413, "op=batch", b" " * (8 * MIB + 1), {}, "too large"),
]


def test_a_bad_edit_names_its_cause_and_changes_nothing(cluster, http, url):
    etag = http.put(url, content=b"0123456789").headers["etag"]
    before = cluster.files()
    for status, query, body, headers, cause in BAD_EDITS:
        reply = http.patch(f"{url}?{query}", content=body, headers=headers)
        assert (reply.status_code, cause in reply.json()["detail"]) == (status, True), reply.text
    assert http.patch(f"{url}-absent?op=append", content=b"x").status_code == 404
    assert (http.get(url).content, http.head(url).headers["etag"]) == (b"0123456789", etag)
    cluster.client.collect()
    assert cluster.files() == before


def test_an_edit_writes_only_its_own_bytes(cluster, client, bucket):
    client.put(bucket, "k", payload(40 * MIB))
    before = cluster.snapshot()
    client.edit(bucket, "k", Edit.insert(20 * MIB, page := b"recognisable text" * 240))
    after = cluster.snapshot()
    assert before.items() <= after.items()
    added = [content for path, content in after.items() if path not in before]
    assert [len(content) < len(page) + 300 and page[:17] not in content for content in added] == [
        True
    ] * 3


def test_a_large_edit_streams(client, bucket):
    client.put(bucket, "k", b"[]")
    client.edit(bucket, "k", Edit.insert(1, iter([data := payload(35 * MIB)])))
    assert client.get(bucket, "k") == b"[" + data + b"]"


def test_pages_survive_dead_nodes_and_are_audited_and_repaired(cluster, client, bucket):
    client.put(bucket, "k", base := payload(MIB))
    client.edit(bucket, "k", Edit.insert(5, b"tiny"))
    client.edit(bucket, "k", Edit.append(large := payload(500 * KIB)))
    before, held = cluster.snapshot(), cluster.fragments(bucket, "k")
    tiny_page, large_page = held[6:9], held[9:]
    for page in (tiny_page, large_page):
        cluster.kill(page[0].node, page[1].node)
        assert client.get(bucket, "k") == base[:5] + b"tiny" + base[5:] + large
        cluster.heal()
    flip_block(tiny_page[0])
    large_page[5].path.unlink()
    report = client.audit(bucket, "k")
    assert findings(report) == sorted(
        [(tiny_page[0].node, "corrupt"), (large_page[5].node, "missing")]
    )
    assert cluster.snapshot() == before


def test_a_download_sees_one_revision_to_its_end(client, bucket):
    model = bytearray(payload(48 * MIB))
    client.put(bucket, "k", model)
    offsets = range(len(model), 0, -160 * KIB)  # more pieces than one lookup takes
    client.edit(bucket, "k", *(Edit.insert(offset, b"page") for offset in offsets))
    for offset in offsets:
        model[offset:offset] = b"page"
    with client.stream(bucket, "k") as download:
        received = next(iter(download))
        client.edit(bucket, "k", Edit.truncate(1))
        client.patch()
        client.collect()
        assert received + b"".join(download) == model
    assert client.get(bucket, "k") == model[:1]


def test_a_repeated_edit_lands_once_also_across_a_restart(cluster, client, bucket):
    def append(data, key="once"):
        return client.edit(bucket, "k", Edit.append(data), if_match=etag, idempotency_key=key)

    etag = client.put(bucket, "k", b"a").etag
    first = append(b"b")
    client.patch()
    client.collect()
    cluster.revive("gateway")
    assert append(b"b") == append(iter([b"b"])) == first
    with pytest.raises(nacre.ConflictError, match="another edit"):
        append(b"c")
    with pytest.raises(nacre.PreconditionFailedError):
        append(b"b", "another")
    assert client.get(bucket, "k") == b"ab"


def test_the_sdk_retries_an_edit_whose_reply_was_lost(cluster, client, bucket):
    class LosingReplies(httpx.HTTPTransport):
        losses = 2

        def handle_request(self, request):
            reply = super().handle_request(request)
            self.losses -= 1
            if self.losses >= 0:
                reply.close()
                raise httpx.ReadError("lost")
            return reply

    client.put(bucket, "k", b"a")
    with nacre.Client(cluster.url, cluster.token, transport=LosingReplies()) as flaky:
        assert flaky.edit(bucket, "k", Edit.append(b"b")).size == 2
    assert client.get(bucket, "k") == b"ab"


def test_a_full_log_holds_edits_up_until_it_is_patched(client, http, bucket, url):
    client.put(bucket, "k", b"")
    for count in (1000, 999, 1):
        client.edit(bucket, "k", *[Edit.append(b"x")] * count)
    refused = http.patch(f"{url}?op=append", content=b"y")
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "2")
    assert client.get(bucket, "k") == b"x" * 2000
    client.patch()
    assert http.patch(f"{url}?op=append", content=b"y").status_code == 200


def test_so_does_a_log_of_512_mib(cluster, client, http, bucket, url):
    client.put(bucket, "k", b"")
    client.edit(bucket, "k", Edit.append(b"a"))
    # As if a huge page had come and been deleted. Later pages are put past it.
    amend(cluster, schema.logs, {}, page_bytes=512 * MIB - 1)
    assert http.patch(f"{url}?op=append", content=b"b").status_code == 200
    refused = http.patch(f"{url}?op=append", content=b"c")
    assert (refused.status_code, refused.headers.get("retry-after")) == (503, "2")
    client.patch()
    assert http.patch(f"{url}?op=append", content=b"d").status_code == 200
    assert client.get(bucket, "k") == b"abd"


def test_a_batch_takes_text_beside_data(cluster, client, http, bucket, url):
    client.put(bucket, "k", b"")
    body = batch({"op": "append", "text": "Approved é"}, GOOD, {"op": "append", "text": ""})
    assert http.patch(f"{url}?op=batch", content=body).status_code == 200
    assert cluster.run("edit", f"{bucket}/k", "batch", "-", stdin=body).returncode == 0
    assert client.get(bucket, "k").decode() == "Approved éx" * 2


def test_an_object_opens_as_a_seekable_file(cluster, client, bucket):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packing:
        packing.writestr("large", payload(3 * MIB))
        packing.writestr("small", b"found by seeking")
    client.put(bucket, "k", data := archive.getvalue())

    async def read_the_end():
        async with nacre.AsyncClient(cluster.url, cluster.token) as other:
            file = await other.open(bucket, "k")
            file.seek(-5, io.SEEK_END)
            read = [await file.read(2), await file.read(), await file.read()]
            await other.edit(bucket, "k", Edit.delete(0, 1))
            return read

    with client.open(bucket, "k") as file:
        assert zipfile.ZipFile(file).read("small") == b"found by seeking"
        assert (file.seek(7), file.read(), file.read(1)) == (7, data[7:], b"")
        assert (file.seek(len(data) + 9), file.read()) == (len(data) + 9, b"")
        assert asyncio.run(read_the_end()) == [data[-5:-3], data[-3:], b""]
        file.seek(0)
        with pytest.raises(nacre.PreconditionFailedError):
            file.read(1)


def test_the_command_line(cluster, client, bucket, tmp_path):
    client.put(bucket, "k", b"0123456789")
    (tmp_path / "batch").write_text(
        batch(GOOD, {"op": "delete", "offset": 0, "length": 1}).decode(), "utf-16"
    )
    for arguments, expected in [
        (("insert", "--offset", 1, "--text", "é"), "0é123456789".encode()),
        (("replace", "-", "--offset", 1, "--length", 9), b"0pipe89"),
        (("truncate", "--length", 5), b"0pipe"),
        (("batch", tmp_path / "batch"), b"pipex"),
    ]:
        done = cluster.run("edit", f"{bucket}/k", *arguments, "--json", stdin=b"pipe")
        assert json.loads(done.out)["size"] == len(expected)
        assert client.get(bucket, "k") == expected
    for misuse in (("append",), ("delete", "--offset", 0), ("truncate", "-", "--length", 0)):
        assert cluster.run("edit", f"{bucket}/k", *misuse).returncode == 2
    assert "5 pages, 7 B, in 1 object" in cluster.run("monitor").out
    assert json.loads(cluster.run("monitor", "--patch", "--json").out)["pending_pages"] == 0
