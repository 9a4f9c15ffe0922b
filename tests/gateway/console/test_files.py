"""Damage, zips, previews and forms, without a browser."""

import io
import ntpath
import posixpath
import re
import zipfile
from urllib.parse import quote

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_gateway.console.zipping import safe_path
from support.cluster import fetch
from support.data import MIB, flip_block, payload

names = st.lists(st.sampled_from([*"./\\: %a", "..", "2E", "25", "C:"]), max_size=8).map("".join)


def row_of(page, name):
    return next(it for it in page.text.split("<tr>")[1:] if f">{name}</a>" in it)


def test_damage_shows_from_the_top_down_to_the_file(cluster, client, bucket, sign_in):
    web = sign_in()
    for key in ("a/b/lost", "a/damaged", "c/sound"):
        client.put(bucket, key, payload(MIB))
    assert "no known damage" in row_of(web.get("buckets"), bucket)
    assert "Your data is safe" not in web.get("").text  # since all its nodes share a disk
    for fragment in (
        *cluster.fragments(bucket, "a/b/lost"),
        cluster.fragments(bucket, "a/damaged")[0],
    ):
        flip_block(fragment)
    client.audit(repair=False)
    assert "has lost files" in row_of(web.get("buckets"), bucket)
    for prefix, name, mark in [
        ("", "a/", ["lost"]),
        ("", "c/", []),
        ("a/", "damaged", ["damaged"]),
        ("a/b/", "lost", ["lost"]),
    ]:
        row = row_of(web.get("bucket", params={"bucket": bucket, "prefix": prefix}), name)
        assert re.findall(r'class="badge \w+">(\w+)', row) == mark
    assert "a/b/lost is lost" in web.get("zip", params={"bucket": bucket}).text
    assert "<code>nacre audit</code>" in (overview := web.get("").text) and "`" not in overview
    cluster.kill("node-1")
    assert "good" not in next(it for it in web.get("nodes").text.split("<tr>") if "node-1" in it)
    assert "1 node is down" in web.get("buckets").text


def test_a_sample_does_not_pass_for_the_whole(client, bucket, sign_in):
    client.put(bucket, "k", payload(MIB))
    number, page = client.audit(coverage=0.01).number, sign_in().get("audits")
    assert "a sample of" in (row := row_of(page, f"Number {number}")) and "intact" not in row


@given(names, names)
def test_no_key_leaves_the_zip_s_folder_or_takes_another_s_place(key, other):
    path = f"root/{safe_path(key)}"
    assert posixpath.normpath(path) == path and ntpath.normpath(path) == path.replace("/", "\\")
    assert ":" not in path and not any(part.endswith((".", " ")) for part in path.split("/"))
    assert (safe_path(key) == safe_path(other)) == (key == other)


def test_a_folder_or_a_selection_comes_as_a_zip(cluster, client, bucket, sign_in):
    web, data = sign_in(), payload(9 * MIB)
    stored = {"in/big": data, "in/../../up": b"1", "in/sub/ü": b"2", "in/empty/": b"", "out": b"3"}
    for key, content in stored.items():
        client.put(bucket, key, content)

    def unpacked(reply):
        archive = zipfile.ZipFile(io.BytesIO(reply.content))
        return {name: archive.read(name) for name in archive.namelist()}

    at = {"bucket": bucket, "prefix": "in/"}
    assert unpacked(web.get("zip", params=at)) == {
        "in/big": data,
        "in/.%2E/.%2E/up": b"1",
        "in/sub/ü": b"2",
        "in/empty/": b"",
    }
    ticked = {"folder-1": quote("in/sub/"), "file-3": quote("in/big")}
    assert unpacked(web.post("zip", params=at, data=ticked)) == {"in/big": data, "in/sub/ü": b"2"}
    assert "outside this folder" in web.post("zip", params=at, data={"file-1": "out"}).text

    for fragment in cluster.fragments(bucket, "in/sub/ü"):
        flip_block(fragment)
    with pytest.raises(httpx.RemoteProtocolError):
        web.get("zip", params=at)
    assert "Delete 2 files?" in web.post("selection", params=at, data=ticked).text
    assert len(list(client.objects(bucket))) == 5
    web.post("delete-many", params=at, data=ticked)
    assert [it.key for it in client.objects(bucket)] == ["in/../../up", "in/empty/", "out"]


def test_a_form_s_error_comes_back_on_its_own_page(client, bucket, sign_in):
    web, at = sign_in(), {"bucket": bucket, "key": "k"}
    at["etag"] = client.put(bucket, "k", b"data").etag
    for page, sent, heading in [
        ("buckets", {"name": "No Name"}, "New bucket"),
        ("edit", {"op": "append", "form": "hex", "data": "no hex"}, "Edit a range"),
        ("share", {"days": "400"}, "Share it"),
        ("settings", {"profile": "rs:40+2"}, "As it is now"),
        ("public", {"action": "open", "path": "absent"}, "What is public"),
        ("keys", {"buckets": "No Name"}, "Access keys"),
        ("grants", {"grant_days": "9999"}, "Grants"),
    ]:
        reply = web.post(page, params=at, data=sent)
        assert 400 <= reply.status_code < 500 and 'id="problem"' in reply.text, page
        assert heading in reply.text and [*sent.values()][-1] in reply.text, page


def test_settings_keys_grants_links_and_certificates(cluster, client, bucket, sign_in):
    web, at = sign_in(), {"bucket": bucket}
    client.put(bucket, "k", b"data")
    web.post("settings", params=at, data={"undo_days": "0", "quota_gib": "1.5", "profile": ""})
    web.post("public", params=at, data={"action": "open", "path": "k"})
    own = client.bucket(bucket)
    assert (own.undo_s, own.quota_bytes, own.profile) == (0, 1536 * MIB, "rs:4+2")
    assert f"Anyone may read {bucket}/k" in web.get("").text
    assert "public" in row_of(web.get("buckets"), bucket)
    shared = web.post("share", params=at | {"key": "k"}, data={"days": "1"}).text
    assert fetch(re.search(r'value="(http[^"]+)"', shared)[1]).content == b"data"
    made = web.post("keys", data={"label": "lab", "buckets": bucket, "days": "2"}).text
    key = re.search(r"AWS_ACCESS_KEY_ID=(\w+)\n", made)[1]
    grant = web.post("grants", data=at | {"grant_days": "3"}).json()["id"]
    for named in ({"key": key}, {"grant": grant}):
        web.post("revoke", params=named)
    [listed] = (it for it in client.keys() if it.access_key == key)  # noqa: SIM118
    assert listed.revoked_at and listed.read_only and listed.buckets == [bucket]
    assert next(it for it in client.grants() if it.id == grant).revoked_at
    assert "grant revoked" in web.get("log").text and "stored" in web.get("log", params=at).text
    archive = zipfile.ZipFile(io.BytesIO(web.get("certificate", params=at).content))
    assert (
        cluster.run("report", "verify", "-", stdin=archive.read(archive.namelist()[0])).returncode
        == 0
    )
