import dataclasses
import json
import time

import httpx
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.format.record import Trailer, block_of
from nacre_core.format.segment import TRAILER_BYTES
from nacre_core.signing import SigningKey
from nacre_core.wire.grants import Grant
from nacre_core.wire.node import Challenge, Reads, Selection
from support.cluster import fetch, run_nacre, wait_until
from support.data import MIB, flip_block, overwrite, payload
from support.tampering import destroy


@pytest.fixture
def outsider(tmp_path):
    """Audits with a file alone: no address of the gateway, no token, and a home of its own."""

    def audit(grant, *flags):
        (tmp_path / "grant").write_text(grant.model_dump_json())
        home = {"XDG_DATA_HOME": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)}
        done = run_nacre("audit", "--grant", tmp_path / "grant", "--json", *flags, env=home)
        done.report = json.loads(done.out) if done.out else None
        return done

    return audit


def resigned(grant, key, **changed):
    document = grant.model_copy(update=changed | {"signer": key.public.hex()}).model_dump(
        mode="json"
    )
    return Grant.model_validate(key.signed("grant", document))


def told(report):
    return report["verdict"], [(it["node"], it["kind"], it["blamed"]) for it in report["findings"]]


def test_an_outsider_audits_the_nodes_itself_and_signs_with_its_own_key(
    cluster, client, bucket, outsider, tmp_path
):
    client.put(bucket, "k", payload(20 * MIB))
    client.put(bucket, "tiny", b"x")
    grant, victim = client.create_grant(bucket), cluster.fragments(bucket, "k")[1]
    cluster.kill("gateway", "auditor")

    clean = outsider(grant)
    assert (clean.returncode, told(clean.report)) == (0, ("intact", []))
    assert clean.report["bytes_covered"] == sum(path.stat().st_size for path in cluster.files())
    assert clean.report["signer"] in clean.err
    (tmp_path / "first").write_text(clean.out)

    cluster.chaos("forge", f"{bucket}/k", "--node", victim.node)
    forged = cluster.snapshot()
    found = outsider(grant, "--previous", tmp_path / "first")
    assert (found.returncode, told(found.report)) == (
        1,
        ("damaged", [(victim.node, "corrupt", True)]),
    )
    assert cluster.snapshot() == forged
    (tmp_path / "second").write_text(found.out)
    both = ("report", "verify", tmp_path / "first", tmp_path / "second", "--key")
    assert run_nacre(*both, clean.report["signer"]).returncode == 0
    assert run_nacre(*both, cluster.info["public_key"]).returncode == 1


def test_it_audits_the_bucket_as_it_is_now_through_the_gateway(cluster, client, bucket, outsider):
    for key in ("kept", "deleted"):
        client.put(bucket, key, payload(MIB))
    grant = client.create_grant(bucket)
    client.delete(bucket, "deleted")
    client.revoke_grant(client.create_grant(bucket).id)  # so the next has a key that it lacks
    client.put(bucket, "later", payload(MIB))
    client.collect()
    nowhere = [it.model_copy(update={"url": "https://127.0.0.1:1"}) for it in grant.nodes]
    private = resigned(grant, cluster.signing_key(), nodes=nowhere)
    report = outsider(private, "--key", client.public_key()).report
    assert (told(report), report["file_count"]) == (("intact", []), 2)
    assert report["bytes_covered"] == sum(path.stat().st_size for path in cluster.files())
    (gone := cluster.fragments(bucket, "later")[0]).path.unlink()
    for flags in ([], ["--direct"]):
        assert told(outsider(grant, *flags).report) == ("damaged", [(gone.node, "missing", True)])


def test_a_list_under_another_key_or_with_nothing_in_it_is_never_intact(
    cluster, client, bucket, outsider
):
    empty, expired = client.create_grant(bucket), client.create_grant(bucket, days=1e-6)
    assert outsider(empty).report["verdict"] == "inconclusive"
    wait_until(lambda: "expired" in outsider(expired).err, "it has expired")
    for key in ("a", "b"):
        client.put(bucket, key, payload(MIB))
    grant, other = client.create_grant(bucket), SigningKey(bytes(32))
    for changed, words in [
        ({}, "not signed with the cluster's key"),
        ({"url": None, "segments": grant.segments[:1]}, "altered"),
    ]:
        done = outsider(resigned(grant, other, **changed))
        assert (done.returncode, done.report, words in done.err) == (1, None, True)
    assert "key that you gave" in outsider(grant, "--key", other.public.hex()).err


def test_a_key_tags_nothing_more_once_a_grant_for_it_has_ended(cluster, client, bucket):
    def key_of_a_write():
        client.put(bucket, "k", b"x")
        return cluster.fragments(bucket, "k")[0].segment.key_ids.grant

    first, grant = key_of_a_write(), client.create_grant(bucket)
    assert key_of_a_write() == first
    client.revoke_grant(grant.id)
    assert first != (second := key_of_a_write())
    brief = client.create_grant(bucket, days=1e-6)
    wait_until(lambda: time.time() > brief.expires_at.timestamp(), "it has expired")
    assert second != key_of_a_write() == key_of_a_write()


def test_a_grant_newer_than_the_snapshot_can_be_revoked_after_a_recovery(start_cluster, outsider):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.put(own.client.create_bucket("bkt").name, "k", b"x")
    own.client.snapshot()
    grant = own.client.create_grant("bkt")
    own.stop()
    destroy(own.layout.catalog)
    assert run_nacre("recover", "--data", own.directory).returncode == 0
    own.start().client.revoke_grant(grant.id)
    assert "revoked" in outsider(grant, "--url", own.url).err
    own.kill("gateway")
    assert "revoked" in outsider(grant).err


def test_what_the_relay_does_not_allow(cluster, client, bucket):
    client.create_bucket("other", profile="rs:5+2")
    client.put("other", "k", payload(MIB))
    client.put(bucket, "k", payload(MIB))
    grant, ours = client.create_grant(bucket), cluster.fragments(bucket, "k")[0]
    [theirs] = [item for item in cluster.fragments("other", "k") if item.node == ours.node]
    rights, before = {node.name: node.right for node in grant.nodes}, cluster.snapshot()

    def post(path, right, body, method="POST"):
        headers = {"Authorization": f"Bearer {right}"}
        return fetch(f"{cluster.url}/v1/granted/{path}", method, content=body, headers=headers)

    def manifest(right=grant.right, **asked):
        return post("manifest", right, json.dumps({"nonce": "0" * 32} | asked))

    def read(segment, item, right=rights[ours.node]):
        asked = {"name": item.path.name, "header": segment.header(item.number), "ticket": ticket}
        body = Reads(fragments=[Selection(**asked, ranges=[(0, 1)])]).model_dump_json()
        return post(f"nodes/{ours.node}/v1/reads", right, body)

    [key] = manifest().json()["keys"]
    ticket = bytes.fromhex(key["ticket"])
    assert key["key"] not in grant.keys.values()
    assert len(read(ours.segment, ours).content) == 1 + ours.segment.record_bytes
    disguised = dataclasses.replace(theirs.segment, key_ids=ours.segment.key_ids)
    assert read(disguised, theirs).content == b"\0"  # as if there were no such file
    asked = manifest(ids=[theirs.segment.id.hex()]).json()
    assert (asked["segments"], asked["keys"]) == ([], [])
    relay, names = f"nodes/{ours.node}/v1", json.dumps({"names": [ours.path.name]})
    refused = [
        read(theirs.segment, theirs),
        read(ours.segment, ours, grant.right),
        read(ours.segment, ours, cluster.token),
        manifest(rights[ours.node]),
        *(
            post(f"{relay}/{it}", rights[ours.node], names)
            for it in ("deletions", "headers", "journal", f"fragments/{ours.path.name}")
        ),
    ]
    assert [it.status_code for it in refused] == [403] * len(refused)
    assert post(f"{relay}/reads", rights[ours.node], b"", "PUT").status_code == 405
    assert (
        cluster.http.get(
            "/v1/buckets", headers={"Authorization": f"Bearer {grant.right}"}
        ).status_code
        == 401
    )
    assert cluster.snapshot() == before

    client.delete(bucket, "k")
    client.delete_bucket(bucket)
    client.create_bucket(bucket)  # which may be someone else's, and so ends the grant
    assert [it.status_code for it in (manifest(), read(ours.segment, ours))] == [403, 403]


def test_without_a_gateway_an_absence_blames_nobody_until_a_fresh_grant_confirms_it(
    cluster, client, bucket, outsider, tmp_path
):
    for key in ("kept", "deleted"):
        client.put(bucket, key, payload(MIB))
    grant, gone = client.create_grant(bucket), cluster.fragments(bucket, "kept")[0]
    client.delete(bucket, "deleted")
    client.collect()
    gone.path.unlink()
    nowhere = "--url", "http://127.0.0.1:1"
    first = outsider(grant, *nowhere)
    verdict, found = told(first.report)
    assert (verdict, len(found), any(blamed for *_, blamed in found)) == ("inconclusive", 7, False)
    (tmp_path / "first").write_text(first.out)
    flags = *nowhere, "--previous", tmp_path / "first"
    assert outsider(grant, *flags).report["verdict"] == "inconclusive"
    confirmed = outsider(client.create_grant(bucket), *flags)
    assert told(confirmed.report) == ("damaged", [(gone.node, "missing", True)])


def test_what_a_grant_does_not_allow(cluster, client, bucket):
    client.create_bucket("other", profile="rs:5+2")
    client.put("other", "k", payload(MIB))
    client.put(bucket, "k", data := payload(MIB))
    grant, ours = client.create_grant(bucket), cluster.fragments(bucket, "k")[0]
    [theirs] = [item for item in cluster.fragments("other", "k") if item.node == ours.node]
    rights = {node.name: {"Authorization": f"Grant {node.right}"} for node in grant.nodes}
    before = cluster.snapshot()

    def asking(item):
        ticket = bytes.fromhex(grant.segments[0].ticket)
        header = item.segment.header(item.number)
        return [Selection(name=item.path.name, header=header, ranges=[(0, 1)], ticket=ticket)]

    with httpx.Client(
        base_url=cluster.urls[ours.node], headers=rights[ours.node], trust_env=False
    ) as node:
        read = Reads(fragments=asking(ours)).model_dump_json()
        fetched = node.post("/v1/reads", content=read, headers={"Nacre-Sequence": "9" * 17})
        assert fetched.status_code == 200
        assert data[:16] not in fetched.content
        refused = [
            node.post("/v1/reads", content=Reads(fragments=asking(theirs)).model_dump_json()),
            node.post(
                "/v1/challenges",
                content=Challenge(alpha=bytes(8), fragments=asking(theirs)).model_dump_json(),
            ),
            *(
                node.request(how, f"/v1/fragments/{ours.path.name}", content=before[ours.path])
                for how in ("PUT", "PATCH")
            ),
            *(
                node.post(f"/v1/{route}", json={"names": [ours.path.name]})
                for route in ("deletions", "sizes", "revocations")
            ),
            node.get("/v1/inventory"),
            node.post(
                "/v1/reads", content=read, headers=rights[cluster.fragments(bucket, "k")[1].node]
            ),
        ]
    assert {reply.status_code for reply in refused} == {403}
    assert cluster.http.get("/v1/buckets", headers=rights[ours.node]).status_code == 401
    assert (cluster.snapshot(), client.collect().held) == (before, None)
    assert (
        list(grant.keys)
        == [ours.segment.key_ids.grant.hex()]
        != [theirs.segment.key_ids.grant.hex()]
    )


def test_a_tag_made_with_the_grant_key_does_not_fool_our_auditor(cluster, client, bucket, outsider):
    client.put(bucket, "k", b"three copies of one block")
    grant = client.create_grant(bucket)
    [key] = grant.keys.values()
    cluster.chaos("forge", f"{bucket}/k")
    for item in cluster.fragments(bucket, "k"):
        start = item.segment.record_offset(0, item.number)
        record = memoryview(item.path.read_bytes())[start : start + item.segment.record_bytes]
        trailer = Trailer.of(record)
        tag = AESGCM(bytes.fromhex(key)).encrypt(trailer.identity, b"", block_of(record))
        overwrite(
            item.path, start + len(record) - TRAILER_BYTES, trailer._replace(grant_tag=tag).pack()
        )
    assert outsider(grant).report["verdict"] == "intact"  # so the forgery is a good one
    assert client.audit().verdict == "lost"


def test_an_expired_revoked_or_altered_grant_is_refused(cluster, client, bucket, outsider):
    client.put(bucket, "k", payload(MIB))
    brief, grant = client.create_grant(bucket, days=1e-6), client.create_grant(bucket)
    wait_until(lambda: "expired" in outsider(brief).err, "it has expired")
    assert "altered" in outsider(grant.model_copy(update={"segments": []})).err

    away = cluster.fragments(bucket, "k")[0].node
    cluster.kill(away)
    assert client.revoke_grant(grant.id).nodes_untold == [away]
    cluster.kill("gateway", "auditor")
    cluster.revive(away)  # with nobody there to tell it
    refused = outsider(grant)
    assert (refused.returncode, refused.report, "revoked" in refused.err) == (1, None, True)


def test_the_commands_and_a_grant_that_outlives_a_restart(start_cluster, tmp_path):
    cluster, file = start_cluster("--nodes", "3", "--profile", "rs:1+2"), tmp_path / "for-them"
    cluster.client.create_bucket("shared")
    cluster.client.put("shared", "k", b"x")
    made = json.loads(
        cluster.run("grant", "create", "shared", file, "--label", "Lab\x1b", "--json").out
    )
    assert file.stat().st_mode & 0o77 == 0
    assert cluster.run("grant", "create", "shared", file).returncode == 2
    flip_block(cluster.restart().fragments("shared", "k")[0])
    assert (
        "Verdict: damaged"
        in cluster.run("audit", "--grant", file, "--signing-key", tmp_path / "own").out
    )
    assert cluster.run("grant", "revoke", made["id"]).returncode == 0
    [line] = cluster.run("grant", "ls").out.splitlines()
    assert ("revoked" in line, line.endswith("shared  Lab\\x1b")) == (True, True)
