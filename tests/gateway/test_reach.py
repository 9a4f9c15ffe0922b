"""Other machines, proxies, and clients that would take all the room."""

import contextlib
import re
import resource
import socket
import ssl
import subprocess
from collections import Counter
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

import nacre
from nacre_core.runtime.http.connections import CONNECTIONS_MAX
from nacre_gateway.fairness import REQUESTS_PER_ADDRESS_MAX, REQUESTS_PER_KEY_MAX
from support import raw
from support.cluster import fetch, free_port, listens, run_nacre, wait_until
from support.data import MIB, payload, require_tools
from support.s3 import Endpoint, make_certificate

TWO_NODES = ("--nodes", "2", "--profile", "rs:1+1")
RECIPE = Path(__file__).parents[2] / "deploy/nginx.conf"


def test_up_serves_another_address_but_not_the_network_in_the_clear(start_cluster, tmp_path):
    refused = run_nacre("up", "--data", tmp_path / "never", "--host", "0.0.0.0")
    assert (refused.returncode, "--plain-http" in refused.err) == (2, True)
    assert not (tmp_path / "never").exists()
    assert run_nacre("up", "--data", tmp_path / "never", "--public-url", "files").returncode == 2

    public, env = "https://files.example.org/nacre", {"NACRE_HOST": "0.0.0.0"}
    own = start_cluster(*TWO_NODES, "--host", "127.0.0.2", "--public-url", f"{public}/", env=env)
    assert own.url.startswith("http://127.0.0.2:") and not listens(own.url)
    assert all(listens(own.urls[it]) for it in (*own.nodes, "auditor"))
    own.client.put(own.client.create_bucket("bkt").name, "k", b"data")
    link = own.client.share("bkt", "k")
    assert (link.url.startswith(f"{public}/v1/shared/k?"), link.warnings) == (True, [])
    assert f"AWS_ENDPOINT_URL={public}\n" in own.run("key", "create").out
    assert own.client.create_grant("bkt").url == public


def test_forwarded_headers_count_only_from_a_trusted_proxy(cluster, client, bucket):
    client.put(bucket, "k", b"data")
    told = {"X-Forwarded-Proto": "https", "X-Forwarded-Prefix": "/nacre", "Host": "files.test"}
    for flags, start in [
        (["--trusted-proxies", "10.0.0.0/8, ::1"], "http://files.test/v1/"),
        (["--trusted-proxies", "127.0.0.0/8"], "https://files.test/nacre/v1/"),
    ]:
        with cluster.http_client(cluster.second_gateway(*flags).url) as http:
            assert (
                http.post(f"/v1/buckets/{bucket}/links/k", headers=told)
                .json()["url"]
                .startswith(start)
            )


@contextlib.contextmanager
def nginx(directory, port, gateway_url):
    certificate = make_certificate(directory / "proxy.pem")
    recipe = RECIPE.read_text().replace("listen 443", f"listen 127.0.0.1:{port}")
    recipe = recipe.replace("127.0.0.1:7400", urlsplit(gateway_url).netloc)
    recipe = re.sub(r"/etc/ssl/\S+(?=;)", str(certificate), recipe)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    own = "".join(f"{it}_temp_path {directory}/{it};" for it in kinds)
    (path := directory / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {directory}/pid; events {{}}\n"
        f"http {{ access_log off; {own}\n{recipe} }}"
    )
    with subprocess.Popen(["nginx", "-e", "stderr", "-c", path]) as process:
        try:
            wait_until(lambda: process.poll() or listens(f"//:{port}"), "nginx listens")
            yield certificate
        finally:
            process.kill()


def test_the_nginx_recipe_serves_everything_below_a_prefix(start_cluster, tmp_path):
    require_tools("nginx")
    url, key = f"https://127.0.0.1:{(port := free_port())}/nacre", "a//b%2F ü+?"
    own = start_cluster(*TWO_NODES, "--public-url", url, env={"NACRE_TRUSTED_PROXIES": "127.0.0.1"})
    with nginx(tmp_path, port, own.url) as certificate, contextlib.ExitStack() as stack:
        client = stack.enter_context(nacre.Client(url, own.token, ca_file=certificate))
        client.put(client.create_bucket("bkt").name, key, data := payload(3 * MIB))
        assert (client.get("bkt", key), client.audit().verdict) == (data, "intact")
        assert fetch(client.share("bkt", key).url).content == data
        assert fetch(f"{url}/-/metrics").status_code == 404

        endpoint = Endpoint.of(own, url=url, certificate=certificate)
        s3, at = endpoint.client(signature_version="s3v4"), {"Bucket": "bkt", "Key": key}
        s3.put_object(**at, Body=b"over S3", Metadata={"a_b.c": "d"})
        assert own.client.stat("bkt", key).metadata == {"a_b.c": "d"}
        for signer in (s3, endpoint.client(signature_version="s3")):
            assert fetch(signer.generate_presigned_url("get_object", at)).content == b"over S3"
        form = s3.generate_presigned_post("bkt", "posted")
        done = fetch(form["url"], "POST", data=form["fields"], files={"file": b"x"})
        assert done.headers["location"] == f"{url}/bkt/posted"

        trust = ssl.create_default_context(cafile=certificate)
        web = stack.enter_context(
            httpx.Client(verify=trust, trust_env=False, follow_redirects=True)
        )
        assert web.get(f"{url}/ui").url == f"{url}/ui/"
        page = web.post(f"{url}/ui/sign-in", data={"token": own.token, "next": "bucket?bucket=bkt"})
        [cookie] = web.cookies.jar
        assert (cookie.path, cookie.secure, "posted" in page.text) == ("/nacre/ui", True, True)
        for address in set(re.findall(r'(?:href|src)="([^"#]+)"', page.text)):
            followed = web.get(page.url.join(address.replace("&amp;", "&")))
            assert (followed.status_code, followed.url.path[:10]) == (200, "/nacre/ui/"), address
            assert 'id="sign-in"' not in followed.text


@pytest.fixture
def crowd(rig):
    """Makes connections from an address, each of which has sent so much."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    own = rig(2, "rs:1+1").start()
    own.client.put(own.client.create_bucket("bkt").name, "k", payload(4 * MIB))

    def connect(count, sent, address="127.0.0.1"):
        target, links = ("127.0.0.1", own.ports["gateway-1"]), []
        for _ in range(count):
            links.append(stack.enter_context(socket.create_connection(target, 30, (address, 0))))
            links[-1].sendall(sent.encode())
        return links

    with contextlib.ExitStack() as stack:
        yield own, connect


def stalled_put(key):
    head = f"PUT /v1/buckets/bkt/objects/slow HTTP/1.1\r\nHost: x\r\nContent-Length: {8 * MIB}\r\n"
    return f"{head}Authorization: Bearer {key.token}\r\n\r\n"


def answers(links):
    def status(link):
        with contextlib.suppress(BlockingIOError):
            link.setblocking(False)
            return link.recv(12, socket.MSG_PEEK)[9:]

    return Counter(map(status, links))


def test_one_key_s_flood_leaves_another_s_requests_answered(crowd):
    own, connect = crowd
    first, second = own.client.create_key(), own.client.create_key()
    links = connect(1100, stalled_put(first))
    surplus = len(links) - REQUESTS_PER_KEY_MAX
    wait_until(lambda: answers(links)[b"503"] >= surplus, "the surplus is refused")
    with nacre.Client(own.client.url, second.token) as other:
        other.put("bkt", "mine", data := payload(20 * MIB))
        assert other.get("bkt", "mine") == data
    for link in links:
        link.close()
    with nacre.Client(own.client.url, first.token) as again:

        def is_served():
            with contextlib.suppress(nacre.UnavailableError):
                return again.stat("bkt", "mine")

        wait_until(is_served, "its places are free again")


def test_one_address_takes_neither_all_requests_nor_another_s_connections(crowd):
    own, connect = crowd
    health = "GET /-/health HTTP/1.1\r\nHost: x\r\n\r\n"
    [quiet] = connect(1, "")
    keys = [own.client.create_key() for _ in range(3)]
    links = [
        it
        for key in keys
        for it in connect(REQUESTS_PER_KEY_MAX - 20, stalled_put(key), "127.0.0.2")
    ]
    surplus = len(links) - REQUESTS_PER_ADDRESS_MAX
    wait_until(lambda: answers(links)[b"503"] >= surplus, "the surplus is refused")
    connect(CONNECTIONS_MAX, "GE", "127.0.0.2")
    assert own.client.stat("bkt", "k")
    quiet.sendall(health.encode())
    with quiet.makefile("rb") as stream:
        assert raw.next_reply(stream)[0] == 200
