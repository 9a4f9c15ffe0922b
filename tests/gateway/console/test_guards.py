"""Who may see and do what, and what the console says of safety."""

import re

import httpx

import nacre
from benchmarks.seeding import seed_names
from nacre_store.catalog.namespace.listing import SEARCHED_KEYS_MAX
from support.data import MIB, flip_block, payload


def test_signing_in(cluster, bucket):
    with httpx.Client(base_url=f"{cluster.url}/ui/", verify=False, trust_env=False) as web:
        assert bucket not in web.get("buckets").text
        refused = web.post("sign-in", data={"token": "nacre_wrong"})
        assert (refused.status_code, "nacre_wrong" in refused.text) == (403, False)
        asked = {"token": cluster.token, "next": "//elsewhere.invalid/ui/"}
        assert web.post("sign-in", data=asked, headers={"Origin": "null"}).status_code == 403
        reply = web.post("sign-in", data=asked)
        cookie = reply.headers["set-cookie"]
        assert reply.headers["location"] == "./"
        assert "HttpOnly" in cookie and "SameSite=strict" in cookie and cluster.token not in cookie
        page = web.get("buckets")
        assert bucket in page.text
        assert "default-src 'none'; script-src 'nonce-" in page.headers["content-security-policy"]
        assert web.get(f"{cluster.url}/v1/buckets", headers={"Cookie": cookie}).status_code == 401
        [(name, value)] = web.cookies.items()
        web.cookies.clear()
        altered = {"Cookie": f"{name}={value[:-2]}{int(value[-2:], 16) ^ 1:02x}"}
        assert bucket not in web.get("buckets", headers=altered).text


def test_a_forged_or_stale_request_changes_nothing(client, bucket, sign_in):
    web, name = sign_in(), {"bucket": bucket, "key": "k"}
    seen = name | {"etag": client.put(bucket, "k", b"first").etag}
    for forged in (
        {"X-Form-Key": ""},
        {"X-Form-Key": sign_in().headers["X-Form-Key"]},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://127.0.0.1:1"},
    ):
        assert web.post("delete", params=seen, headers=forged).status_code == 403
        assert web.put("object", params=name | {"overwrite": 1}, headers=forged).status_code == 403
    client.put(bucket, "k", b"second")
    for page in ("delete", "object"):
        for asked in (seen, name):
            assert (
                web.post(page, params=asked, data={"op": "append", "data": "x"}).status_code == 412
            )
    assert client.get(bucket, "k") == b"second"
    headers = web.get("download", params=name).headers
    assert headers["content-security-policy"] == "sandbox"
    assert headers["content-disposition"].startswith("attachment")


def test_a_limited_key_sees_only_its_own_buckets(client, bucket, sign_in):
    client.put(client.create_bucket("other").name, "k", b"secret")
    key, report = client.create_key(buckets=[bucket], read_only=True), client.audit()
    web = sign_in(key.token)
    assert web.get("").headers["location"] == "buckets"
    assert bucket in web.get("buckets").text and "other" not in web.get("buckets").text
    asked = {"bucket": "other", "key": "k", "id": report.id, "format": "json", "search": "k"}
    for page in (
        "nodes",
        "audits",
        "audit",
        "report",
        "monitor",
        "bucket",
        "object",
        "download",
        "delete",
        *("preview", "zip", "settings", "certificate", "access", "revoke", "log"),
    ):
        assert web.get(page, params=asked).status_code == 403, page
    for page in ("audits", "monitor", "buckets", "delete", "keys", "revoke"):
        assert (
            web.post(page, params={"bucket": bucket, "name": bucket, "key": "k"}).status_code == 403
        )
    assert web.put("object", params={"bucket": bucket, "key": "k"}).status_code == 403
    client.revoke_key(key.access_key)
    assert bucket not in web.get("buckets").text


def test_the_sentence_counts_the_weakest_data_and_the_nodes_that_are_away(
    cluster, client, bucket, sign_in
):
    web = sign_in()
    client.put(bucket, "k", payload(MIB))
    files = cluster.fragments(bucket, "k")
    client.change_bucket(bucket, profile="rs:4+3")  # which does nothing for what it holds
    assert "the loss of 2 more nodes. Every byte was checked" in web.get("").text
    flip_block(files[0])
    client.get(bucket, "k")
    assert "the loss of 1 more node. Just now, damage in 1 place" in web.get("").text
    cluster.kill(files[1].node)
    assert f"the loss of another node. Just now, {files[1].node} is down" in web.get("").text
    cluster.kill(files[2].node)
    cluster.kill(files[3].node)
    assert "may not be readable" in web.get("").text
    assert "may be unreadable" in web.get(f"object?bucket={bucket}&key=k").text
    cluster.heal()
    cluster.chaos("forge", f"{bucket}/k")
    client.audit()
    assert "Files that are lost" in web.get("").text
    assert "proved" not in web.get(f"object?bucket={bucket}&key=k").text


def test_the_map_marks_pages_of_every_kind_and_bad_input_is_explained(client, bucket, sign_in):
    web = sign_in()
    for edit, at in [
        (nacre.Edit.append(b"x"), 0),
        (nacre.Edit.delete(70_000, 3), 0),
        (nacre.Edit.truncate(MIB - 1), 2 * MIB),
        (nacre.Edit.insert(64, b"x"), 9),
    ]:
        client.put(bucket, "k", payload(MIB))
        assert "edit pending:" not in web.get("object", params={"bucket": bucket, "key": "k"}).text
        client.edit(bucket, "k", edit)
        page = web.get("object", params={"bucket": bucket, "key": "k", "at": at})
        assert "edit pending: <b>1</b>" in page.text, edit
    client.put(bucket, "empty", b"")
    client.put(bucket, "n\nl/x ", b"")
    for address, status, words in [
        (f"object?bucket={bucket}&key=k&at=64", 200, "A pending page"),
        (f"object?bucket={bucket}&key=empty", 200, "no blocks"),
        (f"object?bucket={bucket}&key=k&at=-1", 400, "whole number"),
        (f"object?bucket={bucket}&key=%ff", 400, "UTF-8"),
        (f"object?bucket={bucket}&key=absent", 404, "has no object"),
        (f"bucket?bucket={bucket}&search=x&below=n%250Al/", 200, "“x ”"),
        (f"bucket?bucket={bucket}&search=zz", 200, "Try a shorter"),
        ("audit?id=absent", 404, "no report"),
        ("absent", 404, "no such page"),
    ]:
        reply = web.get(address)
        assert (reply.status_code, words in reply.text) == (status, True), address


def test_a_search_reads_a_bounded_stretch_and_goes_on_from_there(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.create_bucket("many")
    seed_names(own.layout, "many", iter([*map(str, range(SEARCHED_KEYS_MAX)), "z/Needle"]))
    with httpx.Client(base_url=own.url, verify=False, trust_env=False) as web:
        web.post("/ui/sign-in", data={"token": own.token})
        first = web.get("/ui/bucket?bucket=many&search=needle").text
        further = re.search(r'href="([^"]+)">Search further', first)[1].replace("&amp;", "&")
        assert ("z/Needle" in first, "z/Needle" in web.get(f"/ui/{further}").text) == (False, True)


def test_no_header_that_changes_a_request_is_ignored(client, bucket, sign_in):
    web, name = sign_in(), {"bucket": bucket, "key": "k"}
    etag = client.put(bucket, "k", b"old").etag
    for headers in (
        {"Content-Encoding": "gzip"},
        {"Content-Range": "bytes 0-2/9"},
        {"Content-MD5": "A" * 22 + "=="},
        {"If-Match": '"stale"'},
    ):
        reply = web.put("object", params=name | {"overwrite": 1}, headers=headers, content=b"new")
        assert reply.status_code == 400, headers
    for resumed, status in [(etag, 206), ('"stale"', 412)]:
        headers = {"Range": "bytes=1-", "If-Match": resumed}
        assert web.get("download", params=name, headers=headers).status_code == status
