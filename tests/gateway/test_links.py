"""Links that expire."""

import time

import pytest

import nacre
from support.cluster import fetch, wait_until


def test_a_link_names_the_version_that_was_shared(cluster, client, bucket):
    client.put(bucket, key := "in/../ü 1.html", b"first")
    done = cluster.run("share", f"{bucket}/{key}", "--for", "1h")
    [url] = done.out.splitlines()
    assert "only on the server itself" in done.err
    client.edit(bucket, key, nacre.Edit.append(b"!"))
    client.put(bucket, key, b"third")
    got = fetch(f"{url}&utm_source=mail")
    assert (got.content, got.headers["content-security-policy"]) == (b"first", "sandbox")
    assert got.headers["content-disposition"].endswith("%C3%BC%201.html")
    assert fetch(url, headers={"Range": "bytes=1-2"}).content == b"ir"
    assert [fetch(url, it).status_code for it in ("HEAD", "PUT", "DELETE")] == [200, 405, 405]
    for altered in (url[:-3], url[:-20] + url[-20:].swapcase(), url.partition("?")[0], f"{url}é"):
        assert "not whole" in fetch(altered).text

    newest = client.share(bucket, key).url
    client.collect()
    assert (fetch(url).status_code, fetch(newest).content) == (404, b"third")
    client.delete(bucket, key)
    assert fetch(newest).status_code == 404
    client.put(bucket, key, b"another")
    assert fetch(newest).status_code == 404


def test_it_ends_when_its_version_is_deleted_by_id(client, bucket):
    client.change_bucket(bucket, versioning="enabled")
    client.put(bucket, "k", b"right")
    client.put(bucket, "k", b"sent by mistake")
    link = client.share(bucket, "k")
    client.delete(bucket, "k", version=link.version)
    assert fetch(link.url).status_code == 404


def test_it_ends_with_its_time_or_with_its_maker_s_rights(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", env={"NACRE_LOG_LEVEL": "debug"})
    client = own.client
    client.create_bucket("bkt", undo_s=0)
    for name in ("in/k", "out"):
        client.put("bkt", name, b"data")
    brief, lasting = client.share("bkt", "out", life_s=2), client.share("bkt", "out")
    assert "the link ends at once" in lasting.warnings[-1]
    with nacre.Client(own.url, (key := client.create_key(prefix="in/")).token) as other:
        with pytest.raises(nacre.ForbiddenError):
            other.share("bkt", "out")
        url = other.share("bkt", "in/k").url
    assert fetch(url).content == b"data"
    client.revoke_key(key.access_key)
    assert "withdrawn" in fetch(url).text
    wait_until(lambda: "expired" in fetch(brief.url).text, "it has expired")
    assert time.time() >= brief.expires_at.timestamp()
    assert own.run("share", "bkt/out", "--for", "2y").returncode == 2
    assert fetch(lasting.url).content == b"data"
    client.rotate_token()
    assert "withdrawn" in fetch(lasting.url).text
    assert lasting.url[-40:] not in own.log_path.read_text()
