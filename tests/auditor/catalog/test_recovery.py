import contextlib
import json
import shlex
import shutil
import signal
import sqlite3
import subprocess

import pytest

import nacre
from nacre import Edit
from nacre_core.crypto import key_file
from support.cluster import await_health, free_port, run_nacre, wait_until
from support.data import KIB, MIB, flip, payload
from support.launcher import NACRE, ROGUE
from support.tampering import destroy


def read(client):
    return {info.key: client.get("bkt", info.key) for info in client.objects("bkt")}


def store(client, unit=64 * KIB):
    client.create_bucket("bkt")
    for number, size in enumerate([0, 10, 40 * KIB, 300 * KIB, 2 * unit, 5 * unit] * 2):
        client.put("bkt", f"secret-name-{number}", payload(size, number))
    client.edit("bkt", "secret-name-4", Edit.insert(5, b"pending"))
    return read(client)


def destroy_catalog(layout):
    destroy(layout.catalog)


def test_all_comes_back_after_deletes_patches_moves_and_collections(rig, new_catalog):
    own = rig(7, "rs:4+2", new_catalog(), "https").start()
    client = own.client
    count, key = len(store(client, MIB)), client.create_key(read_only=True)
    taken = nacre.Snapshot(**json.loads(own.ok("snapshot", "--json")))
    assert (taken.object_count, client.status().snapshot_at) == (count, taken.taken_at)

    for number in (1, 3, 5):
        client.delete("bkt", f"secret-name-{number}")
    client.put("bkt", "secret-name-2", b"overwritten")
    client.edit("bkt", "secret-name-10", Edit.delete(0, MIB))
    client.put("bkt", "later", payload(MIB))
    assert client.patch().objects_patched == 2
    own.ok("nodes", "add", "node-8", own.url("node-8"), own.layout.nodes / "node-8")
    own.start("node-8")
    own.ok("nodes", "drain", "node-1", "--wait")
    own.ok("jobs", "--wait")
    assert client.collect().bytes_kept == 0
    assert own.files("node-1") == []
    client.delete("bkt", "secret-name-11")
    contents = read(client)

    own.kill("gateway-1", "auditor-1", "node-1", "node-2", "node-3")
    destroy_catalog(own.layout)
    own.env["NACRE_CATALOG"] = new_catalog() or own.env["NACRE_CATALOG"]

    def held():
        return {
            path: path.read_bytes()
            for path in (*own.files(), *own.layout.nodes.glob("*/journal/*"))
        }

    before = held()
    assert not any(b"secret-name" in content for content in before.values())
    nodes = [f"--node={own.url(f'node-{number}')}" for number in range(1, 9)]
    done = json.loads(own.ok("recover", *nodes, "--json"))
    assert (done["object_count"], done["is_complete"]) == (len(contents), True)
    assert done["nodes_absent"] == ["node-1", "node-2", "node-3"]
    assert done["segments_unknown"] == 0 and done["fragments_moved"] > 0
    assert "never overwritten" in own.run("recover", *nodes).err
    assert held() == before

    own.start("auditor-1", "gateway-1")
    assert read(client) == contents
    with nacre.Client(client.url, key.token) as holder:
        assert holder.bucket("bkt").object_count == len(contents)
    collection = client.collect()
    assert (collection.held, collection.bytes_freed > 5 * MIB) == (None, True)

    own.start("node-1", "node-2", "node-3")
    wait_until(lambda: client.audit() and client.status().healthy, "it is healthy")
    assert client.audit().verdict == "intact"
    assert not any(node.fault_count for node in client.nodes())
    assert client.collect(delete_unknown=True).fragments_unknown == 0
    own.kill("node-4", "node-5")
    assert read(client) == contents


def test_a_local_cluster_is_recovered_twice_from_its_directory(start_cluster, tmp_path):
    own = start_cluster("--nodes", "4", "--profile", "rs:2+2")
    contents, recover = store(own.client), ("recover", "--data", own.directory)
    catalog, before = own.layout.catalog, set(own.files())
    own.client.snapshot()
    assert "in use" in run_nacre(*recover).err
    own.stop()
    shutil.rmtree(own.layout.nodes / "node-1")
    for path in set(own.files("node-2")) - before:
        flip(path, 20)
        flip(path, 100)
    key_file.create(other := tmp_path / "other.key")
    assert "No node answered to this master key" in run_nacre(*recover, "--master-key", other).err
    for remains in (payload(9000), catalog.read_bytes()[:9000]):
        destroy_catalog(own.layout)
        catalog.write_bytes(remains)
        done = run_nacre(*recover)
        assert f"Recovered {len(contents)} objects in 1 bucket, up to 20" in done.out, done.err
        assert "damaged catalog is kept as" in done.out
        assert read(own.start().client) == contents
        own.client.delete("bkt", contents.popitem()[0])
        own.client.collect()
        own.stop()
    for path in (*own.files(), *own.layout.nodes.glob("*/journal/*")):
        path.unlink()
    destroy_catalog(own.layout)
    assert "No whole snapshot" in run_nacre(*recover).err and not catalog.exists()


def test_snapshots_come_by_themselves_and_hold_no_deleted_data(start_cluster):
    own = start_cluster(
        "--nodes", "3", "--profile", "rs:2+1", manual=False, env={"NACRE_SNAPSHOT_PERIOD_S": "1"}
    )
    client = own.client
    client.put(client.create_bucket("bkt").name, "k", payload(MIB))
    files, stored_at = (
        [it.path for it in own.fragments("bkt", "k")],
        client.stat("bkt", "k").modified_at,
    )
    wait_until(lambda: (client.status().snapshot_at or stored_at) > stored_at, "one is taken")
    own.env["NACRE_SNAPSHOT_PERIOD_S"] = "3600"
    own.revive("auditor")
    client.snapshot()
    client.delete("bkt", "k")
    assert client.collect().bytes_kept == 0
    assert not any(path.exists() for path in files)
    assert len(own.files()) == 8, "two snapshots: their rows and their indexes, twice each"
    assert client.audit().verdict == "intact"


def test_a_lost_snapshot_is_told_as_that_and_is_taken_anew(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.put(own.client.create_bucket("bkt").name, "k", b"data")
    of_the_object = own.files()
    own.client.snapshot()
    for path in set(own.files()) - set(of_the_object):
        path.unlink()
    report, status = own.client.audit(), own.client.status()
    assert (report.verdict, report.objects_lost, status.snapshot_at) == ("lost", [], None)
    assert all("Run `nacre snapshot`" in str(it) for it in (report.notes, status.warnings))
    own.manual = False
    own.restart()
    wait_until(lambda: own.client.status().healthy, "it is taken anew")
    assert own.client.status().snapshot_at


@pytest.mark.parametrize("step", [2, 12, 18])
def test_a_snapshot_that_is_cut_short_leaves_one_that_recovers(rig, step):
    own = rig(2, "rs:1+1").start()
    client, contents = own.client, store(own.client)
    client.snapshot()
    own.kill("auditor-1")
    own.launcher = [*ROGUE, f"die:{step}"]
    own.start("auditor-1")
    with contextlib.suppress(nacre.UnavailableError):
        client.snapshot()
    own.kill("auditor-1")
    own.launcher = NACRE
    own.start("auditor-1")
    client.delete("bkt", contents.popitem()[0])
    client.collect()
    own.kill("auditor-1", "gateway-1")
    destroy_catalog(own.layout)
    own.ok("recover", *(f"--node={own.url(name)}" for name in own.nodes))
    assert read(own.start("gateway-1").client) == contents


def drain(own, name):
    own.ok("nodes", "drain", name, "--wait")
    own.client.change_node(name, draining=False)
    own.client.collect()


def recover(own, *names):
    own.kill("auditor-1", "gateway-1")
    destroy_catalog(own.layout)
    done = own.ok("recover", *(f"--node={own.url(name)}" for name in names))
    own.start("auditor-1", "gateway-1")
    return done


def test_each_recovery_goes_on_from_the_last_one_s_generations(rig):
    own = rig(3, "rs:1+1").start()
    contents = store(own.client)
    own.client.snapshot()
    for name in ("node-1", "node-2", "node-3", "node-1"):
        drain(own, name)
        if name != "node-1":
            recover(own, *own.nodes)
        assert read(own.client) == contents


def test_a_retired_node_that_still_runs_is_not_taken_back(rig):
    own = rig(2, "rs:1+1").start()
    contents, disk = store(own.client), own.layout.nodes / "node-3"
    own.ok("nodes", "replace", "node-2", disk, "--url", own.url("node-3"))
    command = [*NACRE, "node", "--data", disk, "--port", str(own.ports["node-3"])]
    own.processes["node-3"] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    wait_until(lambda: len(own.client.nodes()) == 2, "the old one is forgotten")
    own.client.snapshot()
    assert "left out" in recover(own, "node-1", "node-2", "node-3")
    assert [node.url for node in own.client.nodes()] == [own.url("node-1"), own.url("node-3")]
    assert read(own.client) == contents


def test_two_fragments_on_one_node_count_against_the_cluster_until_they_are_parted(rig):
    own = rig(5, "rs:2+3").start()
    own.client.create_bucket("bkt")
    own.client.put("bkt", "on every node", payload(300 * KIB))
    own.client.snapshot()
    before = set(own.files("node-2"))
    own.client.put("bkt", "key", content := payload(300 * KIB))
    own.kill("auditor-1", "gateway-1")
    [path] = set(own.files("node-2")) - before
    (folder := own.layout.nodes / "node-1/fragments" / path.parent.name).mkdir(exist_ok=True)
    path.rename(folder / path.name)
    destroy_catalog(own.layout)
    own.ok("recover", *(f"--node={own.url(name)}" for name in own.nodes))

    client = own.start("gateway-1").client
    assert client.status().margin == 0
    assert "two fragments of one segment" in client.may_stop_node("node-1").reasons[-1]
    own.kill("node-2")  # the only one that could take a fragment
    own.start("auditor-1")
    [job] = wait_until(
        lambda: [it for it in client.jobs() if it.waiting_for or it.finished_at],
        "a round has ended",
    )
    assert "Segments left out: 1." in job.waiting_for
    own.start("node-2")
    wait_until(lambda: client.status().margin == 3, "they are parted")
    own.kill("node-1", "node-3", "node-4")
    assert client.get("bkt", "key") == content


def test_a_node_added_by_hand_joins_the_recovery(start_cluster, tmp_path):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", manual=False)
    url = f"http://127.0.0.1:{free_port()}"
    added = own.run("nodes", "add", "extra", url, tmp_path / "its disk")
    [command] = [shlex.split(it) for it in added.out.splitlines() if it.startswith("  nacre ")]
    with subprocess.Popen([*NACRE, *command[1:]], stderr=subprocess.DEVNULL) as node:
        try:
            await_health(url)
            contents = store(own.client)
            own.stop(signal.SIGINT)  # to all its processes, as a terminal does
            destroy_catalog(own.layout)
            (original := own.layout.nodes / "extra").mkdir()  # of the same node, and empty
            shutil.copy(tmp_path / "its disk/node.json", original)
            done = run_nacre("recover", "--data", own.directory, "--node", url, "--json")
            assert json.loads(done.out)["nodes_absent"] == [], done.err
            with contextlib.closing(sqlite3.connect(own.layout.catalog)) as db:
                assert db.execute("SELECT count(*) FROM repairs").fetchall() == [(0,)]
            assert read(own.start().client) == contents
            placed = {it.name: (it.zone, it.url) for it in own.client.nodes()}
            assert placed["extra"] == ("extra", url) and placed["node-1"][0] == "local"
        finally:
            node.kill()


def test_a_recovery_lists_each_node_once(rig):
    own = rig(log_level="debug").start()
    store(own.client)
    own.client.snapshot()
    own.kill("auditor-1", "gateway-1")
    destroy_catalog(own.layout)
    before = own.log_path.read_text().count("/v1/inventory")
    own.ok("recover", *(f"--node={own.url(name)}" for name in own.nodes))
    assert own.log_path.read_text().count("/v1/inventory") - before == len(own.nodes)
