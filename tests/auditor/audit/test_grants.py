import json

import httpx
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.format.record import Trailer, block_of
from nacre_core.format.segment import TRAILER_BYTES
from nacre_core.wire.node import Challenge, Reads, Selection
from support.cluster import run_nacre, wait_until
from support.data import MIB, flip_block, overwrite, payload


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


def test_an_absence_blames_nobody_until_a_fresh_manifest_confirms_it(
    cluster, client, bucket, outsider, tmp_path
):
    for key in ("kept", "deleted"):
        client.put(bucket, key, payload(MIB))
    grant, gone = client.create_grant(bucket), cluster.fragments(bucket, "kept")[0]
    client.delete(bucket, "deleted")
    client.collect()
    gone.path.unlink()
    first = outsider(grant)
    verdict, found = told(first.report)
    assert (verdict, len(found), any(blamed for *_, blamed in found)) == ("inconclusive", 7, False)
    (tmp_path / "first").write_text(first.out)
    assert outsider(grant, "--previous", tmp_path / "first").report["verdict"] == "inconclusive"
    confirmed = outsider(client.create_grant(bucket), "--previous", tmp_path / "first")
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
