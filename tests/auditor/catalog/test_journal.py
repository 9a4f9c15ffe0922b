"""No change is acknowledged until it is on the nodes, and the nodes alone bring it back."""

import json
import random
import shutil
import signal

import httpx
import pytest

import nacre
from nacre_core.format import entry
from nacre_core.format.segment import with_crc
from support.cluster import query, run_nacre, wait_until
from support.data import payload
from support.launcher import NACRE, ROGUE
from support.load import Load
from support.tampering import (
    TRUSTED,
    copies_of_entries,
    destroy,
    entries_in,
    journalled_rows,
    read_all,
    rewrite_journal,
    store_every_kind,
)


def recover(own, names, catalog=None):
    own.kill(*(it for it in own.processes if not it.startswith("node")))
    destroy(own.layout.catalog)
    own.env["NACRE_CATALOG"] = catalog or str(own.layout.catalog)
    return own.run("recover", *(f"--node={own.url(name)}" for name in names), "--json")


def contents(client):
    return {key: content for (_, key), (_, content) in read_all(client).items()}


def extracted(own, names, out):
    disks = [f"--node-dir={own.layout.nodes / name}" for name in names]
    done = run_nacre("extract", out, "--master-key", own.layout.master_key, *disks)
    assert done.returncode == 0, done.err
    return {
        str(it.relative_to(out / "bkt")): it.read_bytes() for it in out.rglob("*") if it.is_file()
    }


def test_replaying_it_gives_every_journalled_row(rig, new_catalog):
    own = rig(3, "rs:1+1", new_catalog()).start()
    store_every_kind(own.client)
    true = read_all(own.client)
    for has_snapshot in (False, True):
        own.client.status()
        before = journalled_rows(own.env["NACRE_CATALOG"])
        assert [name for name, found in before.items() if not found] == ["snapshots"] * (
            not has_snapshot
        )
        assert json.loads(recover(own, own.nodes, new_catalog()).out)["is_complete"]
        assert journalled_rows(own.env["NACRE_CATALOG"]) == before
        assert read_all(own.start(*TRUSTED).client) == true
        own.client.snapshot()
        own.client.create_key()


@pytest.mark.long
def test_all_is_killed_under_load_and_the_catalog_and_two_nodes_are_destroyed(
    rig, new_catalog, tmp_path
):
    own = rig(5, "rs:2+2", new_catalog(), manual="false", snapshot_period_s=1).start()
    own.launcher = [*ROGUE, f"die:{(rng := random.Random(str(tmp_path.name))).randrange(200, 400)}"]
    own.start("gateway-2").client.create_bucket("bkt")
    with Load([own.client, own.client_of("gateway-2")]).running() as load:
        load.wait_for(60)
        wait_until(lambda: own.processes["gateway-2"].poll(), "one gateway has died in mid-step")
        for process in own.processes.values():
            process.send_signal(signal.SIGKILL)
    own.kill(*own.processes)
    own.launcher = NACRE
    # The two that hold the most of the journal.
    *left, _, _ = ranked = sorted(
        own.nodes, key=lambda it: (len(entries_in(own.layout.nodes / it)), rng.random())
    )
    for name in ranked[-2:]:
        shutil.rmtree(own.layout.nodes / name)
    load.require(extracted(own, left, tmp_path / "out"))
    done = recover(own.start(*left), left, new_catalog())
    assert done.returncode == 0 and json.loads(done.out)["is_complete"], done.out + done.err
    load.require(contents(own.start(*TRUSTED).client))


def test_a_change_that_a_gateway_died_on_is_shipped_before_its_retry_is_answered(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.kill("auditor")
    other = own.second_gateway()
    other.put(other.create_bucket("bkt").name, "k", b"data")
    headers = {"Idempotency-Key": "once"}
    for method, address, status in [("PATCH", "?op=append", 200), ("DELETE", "", 404)]:
        own.revive("gateway", rogue="die_before_shipping")
        with pytest.raises(httpx.TransportError):
            own.http.request(
                method,
                f"/v1/buckets/bkt/objects/k{address}",
                content=b"!" * bool(address),
                headers=headers,
            )
        with own.http_client(other.url) as http:
            reply = http.request(
                method,
                f"/v1/buckets/bkt/objects/k{address}",
                content=b"!" * bool(address),
                headers=headers,
            )
        [(last,)] = query(own, "SELECT max(number) FROM outbox")
        assert (reply.status_code, copies_of_entries(own.layout, own.nodes)[last]) == (status, 2)


def forged(stored):
    """It mends the checksum, which needs no key."""
    return with_crc(stored[:-9] + bytes([stored[-9] ^ 1]) + stored[-8:-4])


LIES = {
    "withhold": lambda entries: entries[: len(entries) // 2],
    "alter": lambda entries: [forged(it) for it in entries],
    "replay": lambda entries: entries[:3] * 5,
    "reorder": lambda entries: entries[::-2],
    "renumber": lambda entries: [
        entry.join(
            entry.header_of(it)._replace(number=entry.header_of(it).number + 50),
            entry.content_of(it),
        )
        for it in entries
    ],
}


def test_two_lying_nodes_change_no_recovery_and_a_real_gap_is_told(rig, tmp_path):
    own = rig(3, "rs:1+2").start()
    store_every_kind(own.client)
    for key in ("lost", "kept"):
        own.client.put("bkt", key, key.encode())
    own.client.edit("bkt", "lost", nacre.Edit.append(b"!"))
    true = contents(own.client)
    own.kill(*TRUSTED)
    honest = {name: entries_in(own.layout.nodes / name) for name in own.nodes}
    for at, lie in enumerate(LIES.values()):
        for name in own.nodes:
            change = (lambda it: it) if name == own.nodes[at % 3] else lie
            rewrite_journal(
                own.layout.nodes / name, lambda _, name=name, change=change: change(honest[name])
            )
        assert extracted(own, own.nodes, tmp_path / str(at)) == true
    assert json.loads(recover(own, own.nodes).out)["is_complete"]
    own.start(*TRUSTED)
    wait_until(lambda: own.client.status().healthy, "the journal is topped up")
    assert contents(own.client) == true

    last = max(entry.header_of(it).number for it in honest["node-1"])
    own.kill(*TRUSTED)
    for name in own.nodes:  # the entries that stored "lost"
        rewrite_journal(
            own.layout.nodes / name,
            lambda entries: [
                it for it in entries if entry.header_of(it).number not in (last - 5, last - 4)
            ],
        )
    done = recover(own, own.nodes)
    told = json.loads(done.out)
    assert (done.returncode, {it["key"] for it in told["objects_lost"]}) == (1, {"lost"})
    assert f"entries {last - 5} to {last - 4}" in told["missing"][0]
    client = own.start(*TRUSTED).client
    with pytest.raises(nacre.DataLostError):
        client.get("bkt", "lost")
    assert {it.key for it in client.audit().objects_lost} == {"lost"}
    client.delete("bkt", "lost")
    del true["lost"]
    client.collect()
    assert (client.audit().verdict, contents(client)) == ("intact", true)


def test_with_nodes_down_a_change_needs_two_but_a_revocation_none(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:1+2")
    client, key = own.client, own.client.create_key()
    for name in "ab":
        client.put(client.create_bucket("bkt").name, name, b"data")
    own.kill("node-1")
    client.delete("bkt", "a")
    assert client.collect().fragments_deleted == 0, "until the delete has all its copies"
    own.kill("node-2", "node-3")
    assert "fewer than 3 nodes" in str(client.status().catalog_problems)
    with pytest.raises(nacre.UnavailableError, match="Nothing was changed"):
        client.delete("bkt", "b")
    assert "not yet in the journal" in own.run("key", "revoke", key.access_key).out
    assert "not yet in the journal" in str(client.audit().notes)
    with nacre.Client(own.url, key.token) as holder, pytest.raises(nacre.AuthenticationError):
        holder.bucket("bkt")
    own.revive(*own.nodes)
    wait_until(
        lambda: client.audit().verdict == "intact" and client.status().healthy, "all is well"
    )
    assert set(copies_of_entries(own.layout, own.nodes).values()) == {3}
    assert client.collect().fragments_deleted == 3


def test_entries_follow_zones_profiles_drains_and_damage(rig):
    own = rig(5, "rs:1+1").start()
    client = own.client

    def least(names):
        client.status()
        found = copies_of_entries(own.layout, names)
        return min(found[number] for number in range(1, max(found) + 1))

    client.put(client.create_bucket("bkt").name, "k", b"data")
    assert least(own.nodes) == 2
    holder = next(it for it in own.nodes if entries_in(own.layout.nodes / it))
    own.ok("nodes", "drain", holder, "--wait")
    rest = [it for it in own.nodes if it != holder]
    assert least(rest) == 2
    for name in rest[:3]:
        client.change_node(name, zone="crowded")
    client.audit()
    assert least(rest[3:]) == 1
    client.create_bucket("safer", profile="rs:1+2")
    assert least(rest) >= 3
    shutil.rmtree(own.layout.nodes / rest[3] / "journal")
    report = client.audit()
    assert (report.verdict, report.catalog.entries_short > 0, least(rest)) == ("repaired", True, 3)


def test_a_node_that_hangs_is_passed_over(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:1+1", env={"NACRE_NODE_DEADLINE_S": "600"})
    own.client.create_bucket("first")
    own.pause(hung := next(it for it in own.nodes if entries_in(own.layout.nodes / it)))
    own.client.create_bucket("second")
    [(last,)] = query(own, "SELECT max(number) FROM outbox")
    assert copies_of_entries(own.layout, set(own.nodes) - {hung})[last] == 2


def test_a_recovery_falls_back_and_dropping_a_snapshot_leaves_a_base(rig):
    own = rig(2, "rs:1+1").start()
    client, files = own.client, []
    client.create_bucket("bkt")
    for _ in range(3):
        for _ in range(260):  # more than a volume
            client.pin_monitor(period_s=random.uniform(100, 1000))
        before = set(own.files())
        client.snapshot()
        files.append(set(own.files()) - before)
        client.put("bkt", str(len(files)), payload(100))
    true = contents(client)
    assert min(copies_of_entries(own.layout, own.nodes)) == 512
    saved = {path: path.read_bytes() for path in files[-1]}
    for path in saved:
        path.unlink()
    assert json.loads(recover(own, own.nodes).out)["changes_replayed"] > 260
    assert contents(own.start(*TRUSTED).client) == true
    for _ in range(2):
        client.collect(drop_snapshot=True)
        assert all(path.exists() for path in files[1]), "the one that can be read stays"
    assert recover(own, own.nodes).returncode == 0
    assert contents(own.start(*TRUSTED).client) == true


def test_a_node_that_refuses_entries_does_not_have_them_sent_to_the_others_again(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:1+2")
    own.kill("auditor")
    own.revive("node-3", rogue="full_journal")
    own.client.create_bucket("bkt")
    before = entries_in(own.layout.nodes / "node-1")
    for _ in range(3):
        assert "node-3 refused" in own.client.status().catalog_problems[-1]
    assert entries_in(own.layout.nodes / "node-1") == before
