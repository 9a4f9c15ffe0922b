import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import httpx
import pytest

import nacre
from nacre.local import chaos
from nacre_store.streams.upload import SEGMENT_BYTES
from support.cluster import fetch, wait_until
from support.data import KIB, MIB, flip_block, payload
from support.launcher import NACRE, ROGUE
from support.s3 import Endpoint, complete, upload_parts


def store(client, number=40, size=200 * KIB):
    client.create_bucket("bkt")
    contents = {str(at): payload(size + at) for at in range(number)}
    for key, content in contents.items():
        client.put("bkt", key, content)
    return contents


def read(client):
    return {info.key: client.get("bkt", info.key) for info in client.objects("bkt")}


def add(rig, name, *flags):
    rig.ok("nodes", "add", name, rig.url(name), rig.layout.nodes / name, *flags)
    rig.start(name)


def test_a_cluster_grows_and_shrinks_over_tls(rig):
    own = rig(scheme="https", move_mib_per_s=0.5).start()
    client, contents = own.client, store(own.client)
    assert "rs:2+1 needs 3" in own.run("nodes", "drain", "node-1").err
    fair = sum(node.held_bytes for node in client.nodes()) / 4

    add(own, "node-4")
    first = wait_until(lambda: (job := client.jobs()[0]).moved_bytes and job, "it has begun")
    assert 0 < first.share_done < 1 and first.moved_bytes < 0.5 * fair, "it is throttled"
    own.kill("auditor-1")
    own.env["NACRE_MOVE_MIB_PER_S"] = "50"
    own.start("auditor-1")
    [job] = json.loads(own.ok("jobs", "--wait", "--json"))
    assert nacre.Job(**job).started_at == first.started_at
    assert all(0.85 * fair < node.held_bytes < 1.15 * fair for node in client.nodes())
    assert job["moved_bytes"] <= client.nodes()[3].held_bytes <= 1.05 * fair

    flip_block(
        rotten := next(
            it for it in chaos.fragments_of(own.layout, "bkt", "0") if it.node != "node-4"
        )
    )
    victim = rotten.node
    assert "still in use" in own.run("nodes", "remove", victim).err
    assert f"safe to switch {victim} off" in own.ok("nodes", "drain", victim, "--wait")
    client.put("bkt", "later", contents.setdefault("later", payload(MIB)))
    client.collect()
    assert own.files(victim) == []
    own.kill(victim)
    assert (client.status().healthy, client.status().warnings) == (True, [])
    own.ok("nodes", "remove", victim)
    assert victim not in own.ok("nodes", "ls")
    assert (client.audit().verdict, read(client)) == ("intact", contents)
    for node in client.nodes():
        assert node.held_bytes == sum(path.stat().st_size for path in own.files(node.name))

    own.ok("grant", "create", "bkt", grant := own.layout.root / "grant")
    assert "intact" in own.ok("audit", "--grant", grant)
    with pytest.raises(httpx.TransportError):
        fetch(own.url("node-4").replace("https", "http"))


def test_a_node_s_secret_is_never_sent_to_another_over_tls(rig):
    own = rig(scheme="https", log_level="debug").start("node-1", "gateway-1")
    own.client.change_node("node-1", url="https://127.0.0.1:1")
    mark = own.log_path.stat().st_size
    assert "another node's" in own.client.change_node("node-2", url=own.url("node-1")).problem
    assert b"service='node-1'" not in own.log_path.read_bytes()[mark:]


@pytest.mark.parametrize("old_one", ["dead", "running"])
def test_a_node_is_replaced_under_write_load(rig, old_one):
    own = rig(6, "rs:4+2", manual="false").start()
    client, contents, stop = own.client, store(own.client, 20), threading.Event()

    def write():
        for number in count():
            client.put("bkt", f"load-{number}", content := payload(100 * KIB, number))
            contents[f"load-{number}"] = content
            if stop.wait(0.05):
                return

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        try:
            if old_one == "dead":
                own.kill("node-2")
                shutil.rmtree(own.layout.nodes / "node-2")
                wait_until(
                    lambda: client.status().segments_awaiting_repair, "a write has missed it"
                )
            else:
                own.processes["node-old"] = own.processes["node-2"]
                old_url = own.url("node-2")
                del own.ports["node-2"]
                own.layout = type(own.layout)(own.layout.root / "second", own.layout.location)
                assert own.url("node-2") != old_url
            own.ok(
                "nodes",
                "replace",
                "node-2",
                own.layout.nodes / "node-2",
                "--url",
                own.url("node-2"),
            )
            assert not client.status().healthy
            own.start("node-2")
            wait_until(lambda: client.status().healthy, "it is healthy")
        finally:
            stop.set()
        writing.result()
    wait_until(lambda: len(client.nodes()) == 6, "the old one is forgotten")
    assert {(node.standing, node.fault_count) for node in client.nodes()} == {("good", 0)}
    own.kill("node-1", "node-6", *["node-old"] * (old_one == "running"))
    assert read(client) == contents


def test_a_directory_that_is_not_the_node_s_own_is_never_written(rig, tmp_path):
    own = rig().start()
    store(own.client, 1)
    home, away = own.layout.nodes / "node-1", tmp_path / "away"

    def listing():
        return {path: path.is_file() and path.read_bytes() for path in home.rglob("*")}

    home.rename(away)
    home.mkdir()
    for what in ("is gone", "another node's"):
        before = listing()
        assert what in own.client.nodes()[0].problem
        with pytest.raises(nacre.UnavailableError, match="node-1"):
            own.client.put("bkt", "k", payload(MIB))
        assert fetch(own.url("node-1") + "/-/ready").status_code == 503
        refused = own.run("node", "--name", "node-1", "--data", home, "--port", 0)
        assert "nothing is written" in refused.err and "nodes replace node-1" in refused.err
        assert listing() == before
        shutil.copytree(own.layout.nodes / "node-2", home, dirs_exist_ok=True)
    assert "Name an empty one" in own.run("nodes", "replace", "node-1", home).err
    shutil.rmtree(home)
    away.rename(home)
    assert own.client.status().healthy


def test_old_data_is_recoded_and_keeps_its_parts_pages_and_copies(cluster, client, bucket):
    s3, at = Endpoint.of(cluster).boto, {"Bucket": bucket, "Key": "k"}
    complete(s3, *upload_parts(s3, at, [first := payload(5 * MIB), b"tail"]))
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)
    client.edit(bucket, "copy", nacre.Edit.insert(0, b"page"))
    etag = client.stat(bucket, "k").etag
    cluster.kill("node-1")
    assert cluster.run("mb", bucket, "--change", "--profile", "rs:4+3", "--recode").returncode == 0
    wait_until(lambda: "needs 7 nodes" in "".join(client.status().warnings), "it waits")
    cluster.revive("node-1")
    wait_until(lambda: all(job.finished_at for job in client.jobs()), "it is recoded")
    client.collect()
    assert len(cluster.files()) == 7 + 4 + 4
    cluster.kill("node-2", "node-4", "node-6")
    assert s3.get_object(**at, PartNumber=1, IfMatch=etag)["Body"].read() == first
    assert client.get(bucket, "copy") == b"page" + first + b"tail"


def test_bad_requests_about_nodes_change_nothing(http, client):
    before = [(node.name, node.url, node.state) for node in client.nodes()]
    for method, path, body, status in [
        ("POST", "nodes", {"name": "node-1", "url": "http://127.0.0.1:1"}, 409),
        ("POST", "nodes", {"name": "new", "url": before[0][1]}, 409),
        ("POST", "nodes", {"name": "../x", "url": "http://127.0.0.1:1"}, 400),
        ("POST", "nodes", {"name": "new", "url": "ftp://127.0.0.1"}, 400),
        ("PATCH", "nodes/absent", {}, 404),
        ("POST", "nodes/absent/replacement", {}, 404),
        ("DELETE", "nodes/absent", None, 404),
        ("POST", "jobs", {"kind": "recode"}, 400),
        ("POST", "jobs", {"kind": "recode", "bucket": "absent"}, 404),
    ]:
        assert http.request(method, f"/v1/{path}", json=body).status_code == status
    assert [
        (it["name"], it["url"], it["state"]) for it in http.get("/v1/nodes").json()["nodes"]
    ] == before


def test_no_zone_is_promised_until_what_an_outage_crowded_is_spread_again(rig):
    own = rig(4).start()
    for name in ("node-1", "node-2"):
        own.client.change_node(name, zone="east")
    own.kill("node-4")
    contents = store(own.client, 5)
    assert own.client.status().zones_tolerated == 0
    own.start("node-4")
    wait_until(lambda: own.client.status().zones_tolerated, "it is spread")
    own.kill("node-1", "node-2")
    assert read(own.client) == contents


def test_a_segment_that_was_crowded_early_in_a_long_upload_is_spread_after_it(rig):
    def slowly():
        yield content
        wait_until(lambda: own.files("node-1") and own.files("node-2"), "a segment is written")
        own.start("node-4")
        wait_until(lambda: all(it.online for it in client.nodes()), "it is back")
        own.ok("jobs", "--wait")

    own, content = rig(4).start(), payload(2 * SEGMENT_BYTES + MIB)
    client = own.client
    for name in ("node-1", "node-2"):
        client.change_node(name, zone="east")
    client.create_bucket("bkt")
    own.kill("node-4")
    client.put("bkt", "long", slowly())
    wait_until(lambda: client.status().zones_tolerated, "it is spread")
    own.kill("node-1", "node-2")
    assert client.get("bkt", "long") == content


def test_more_zones_are_promised_only_once_old_data_is_spread_over_them(rig):
    def await_promise(count):
        assert client.status().zones_tolerated == 0
        own.start("auditor-1")
        wait_until(lambda: client.status().zones_tolerated == count, "it is spread")
        own.kill("auditor-1")

    own = rig(6, "rs:2+2", move_mib_per_s=100).start()
    client = own.client
    for name in own.nodes:
        client.change_node(name, zone="east")
    contents = store(client, 20, 70 * KIB)
    own.kill("auditor-1")
    for name in own.nodes[3:]:
        client.change_node(name, zone="west")
    await_promise(1)
    add(own, "node-7")
    assert client.status().zones_tolerated == 1
    add(own, "node-8")
    await_promise(2)
    own.kill(*own.nodes)
    assert read(client) == contents


def test_a_new_node_that_takes_no_write_neither_crowds_a_zone_nor_holds_up_another(rig):
    own = rig(move_mib_per_s=100).start()
    store(client := own.client, 30, 70 * KIB)
    own.kill("auditor-1")
    add(own, "node-4")
    add(own, "node-5", "--zone", "node-1")
    (incoming := own.layout.nodes / "node-4/incoming").rmdir()
    incoming.touch()
    own.start("auditor-1")
    wait_until(lambda: any(it.waiting_for for it in client.jobs()), "a round has ended")
    wait_until(lambda: client.nodes()[4].fragment_count >= 10, "the other one is filled")
    assert "over the zones" not in {it.subject for it in client.jobs()}
    assert sum(it.fragment_count for it in client.nodes() if it.zone == "node-1") == 30


def test_a_fragment_stays_where_it_is_if_its_new_node_only_claims_the_write(rig):
    own = rig().start()
    contents = store(client := own.client, 5)
    own.kill("auditor-1")
    own.launcher = [*ROGUE, "forget_writes"]
    add(own, "node-4")
    own.launcher = NACRE
    client.change_node("node-1", draining=True)
    own.start("auditor-1")
    wait_until(
        lambda: any(it.waiting_for or it.finished_at for it in client.jobs()), "it has tried"
    )
    assert [it.fragment_count for it in client.nodes()] == [5, 5, 5, 0]
    client.collect()
    own.kill("node-2")
    assert read(client) == contents


def test_a_local_node_keeps_its_new_zone_and_is_refilled_when_replaced(start_cluster):
    own = start_cluster("--nodes", "3", "--profile", "rs:2+1")
    store(own.client, 2)
    own.client.change_node("node-3", zone="rack")
    own.stop()
    old = json.loads((identity := own.layout.nodes / "node-1/node.json").read_text())
    shutil.rmtree(own.layout.nodes / "node-1")
    status = own.start("--replace", "node-1").client.status()
    assert json.loads(identity.read_text())["node_id"] != old["node_id"]
    stolen = {"Authorization": f"Bearer {old['secret']}"}
    assert fetch(f"{own.urls['node-1']}/v1/inventory", headers=stolen).status_code == 401
    assert [(it.online, it.zone) for it in status.nodes][1:] == [(True, "local"), (True, "rack")]
    assert (status.healthy, status.segments_awaiting_repair) == (False, 2)
    assert own.client.audit().verdict == "repaired"
    assert own.client.status().healthy
