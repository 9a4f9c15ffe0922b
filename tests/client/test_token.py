"""The administrator's token can be replaced, also after a thief has done so."""

import json
import signal
import time

import pytest

import nacre
from nacre_core.crypto import key_file
from support.cluster import fetch, run_nacre, wait_until
from support.s3 import Endpoint, refused


def works(url, token, path="/v1/audits"):
    return fetch(url + path, headers={"Authorization": f"Bearer {token}"}).is_success


def signed_in(url, token):
    reply = fetch(f"{url}/ui/sign-in", "POST", data={"token": token})
    cookie = {"Cookie": reply.headers["set-cookie"].partition(";")[0]}
    return cookie, lambda: "Sign out" in fetch(f"{url}/ui/buckets", headers=cookie).text


def test_a_rotation_holds_everywhere_at_once_and_updates_the_files(start_cluster, tmp_path):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    urls = [own.url, own.second_gateway().url, own.urls["auditor"]]
    key, path = own.client.create_key(), own.directory / "cluster.json"
    (file := tmp_path / "token").write_text(own.token, "utf-16")
    sessions = [signed_in(own.url, token)[1] for token in (own.token, key.token)]
    assert all(works(url, own.token) for url in urls) and all(it() for it in sessions)

    done = run_nacre(
        "token", "rotate", "--data", own.directory, env={"NACRE_TOKEN_FILE": str(file)}
    )
    new = json.loads(path.read_text())
    assert [(works(url, own.token), works(url, new["token"])) for url in urls] == [
        (False, True)
    ] * 3
    assert not any(it() for it in sessions) and works(own.url, key.token, "/v1/buckets")
    assert (file.read_text().strip(), path.stat().st_mode & 0o777) == (new["token"], 0o600)
    assert done.returncode == 0 and new["token"] not in done.out
    with refused("InvalidAccessKeyId"):
        Endpoint.of(own).boto.list_buckets()
    assert Endpoint.of(own, new).boto.list_buckets()["Buckets"] == []
    assert run_nacre("audit", env={"NACRE_DATA": str(own.directory)}).returncode == 0

    with nacre.Client(own.url, new["token"]) as thief:
        with pytest.raises(nacre.ForbiddenError):
            thief.admin_secrets()
        stolen = thief.rotate_token().token
    wait_until(lambda: stolen in path.read_text(), "`nacre up` follows")
    (alone := tmp_path / "elsewhere.key").write_bytes(own.layout.master_key.read_bytes())
    done = run_nacre("token", "rotate", "--master-key", alone, "--json", env={"NACRE_URL": own.url})
    assert [works(own.url, it) for it in (stolen, json.loads(done.out)["token"])] == [False, True]

    own.stop(signal.SIGTERM)
    assert (
        run_nacre("token", "show", "--data", own.directory).out.strip()
        == json.loads(done.out)["token"]
    )
    offline = json.loads(run_nacre("token", "rotate", "--data", own.directory, "--json").out)
    assert own.start().token == offline["token"] and works(own.url, own.token)
    assert stolen not in own.log_path.read_text()


def test_a_proof_of_the_master_key_is_good_for_minutes_only(cluster):
    master, now = key_file.load(cluster.layout.master_key), int(time.time())
    forged = master.proof(now - 3600).replace(str(now - 3600), str(now))
    proofs = [master.proof(now), master.proof(now - 3600), master.proof(now + 3600), forged]
    assert [works(cluster.url, it, "/v1/token") for it in proofs] == [True, False, False, False]


def test_signing_out_ends_a_stolen_copy_of_that_sign_in_alone(cluster):
    (cookie, is_in), (_, other_is_in) = (signed_in(cluster.url, cluster.token) for _ in "12")
    page = fetch(f"{cluster.url}/ui/buckets", headers=cookie).text
    form = {"form_key": page.partition('form_key" value="')[2][:24]}
    assert fetch(f"{cluster.url}/ui/sign-out", "POST", headers=cookie, data=form).is_redirect
    assert (is_in(), other_is_in()) == (False, True)
