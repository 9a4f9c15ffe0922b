"""Starting and stopping: `nacre up`, and the services one by one."""

import contextlib
import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
from pathlib import Path

import pytest

import nacre
from nacre_core.crypto import key_file
from nacre_core.field import kernel
from support.cluster import (
    await_health,
    free_port,
    has_in_memory,
    is_running,
    run_nacre,
    wait_until,
)
from support.data import MIB, payload
from support.launcher import NACRE, spawn
from support.reader import derive

SMALL = ("--nodes", "3", "--profile", "rs:2+1")


def log_with(cluster, text):
    """`nacre up` greets just after it has written the file by which it counts as up."""
    wait_until(lambda: text in cluster.log_path.read_text(), f"it says {text!r}")
    return cluster.log_path.read_text()


def refusal(*arguments):
    done = run_nacre(*arguments)
    assert done.returncode != 0
    [line] = done.err.splitlines()
    return line


def up_refusal(directory, *flags):
    return refusal("up", "--data", directory, "--port", "0", *flags)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_everything_and_the_same_command_brings_it_back(start_cluster, how):
    cluster = start_cluster(*SMALL)
    cluster.client.create_bucket("kept")
    cluster.client.put("kept", "k", data := payload(MIB))
    token = cluster.token
    cluster.pause("node-1")
    cluster.up.send_signal(how)
    assert cluster.up.wait(60) == 0
    assert not any(map(is_running, cluster.pids.values()))
    assert not (cluster.directory / "cluster.json").exists()
    assert cluster.restart().client.get("kept", "k") == data
    assert cluster.token == token
    log = log_with(cluster, "In another terminal")
    assert log.count("Back up") == 1
    assert "Traceback" not in log


def test_secrets_are_private(cluster):
    assert set(cluster.info) >= {"url", "token", "access_key", "secret_key", "gateway", "auditor"}
    assert set(cluster.info["nodes"][0]) == {"name", "url", "pid", "dir"}
    assert all(url.startswith("http://127.0.0.1:") for url in cluster.urls.values())
    assert {
        path.stat().st_mode & 0o77 for path in [cluster.directory, *cluster.directory.glob("*")]
    } == {0}
    pids = ",".join(map(str, cluster.pids.values()))
    visible = subprocess.check_output(["ps", "-ww", "-o", "args=", "-p", pids], text=True)
    visible += cluster.log_path.read_text()
    secret = json.loads((cluster.layout.nodes / "node-1/node.json").read_text())["secret"]
    key = cluster.layout.master_key.read_text().split(":")[-2]
    assert "--catalog" in visible
    assert not any(text in visible for text in (cluster.token, secret, key))


def test_a_second_up_on_one_directory_is_refused(cluster):
    before = (cluster.directory / "cluster.json").read_bytes()
    assert "in use by a running `nacre up`" in up_refusal(cluster.directory)
    assert (cluster.directory / "cluster.json").read_bytes() == before
    assert "in use by a running" in refusal(
        "node", "--data", cluster.layout.nodes / "node-1", "--port", 0
    )


def test_a_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Port {port} on 127.0.0.1 is in use" in refusal(
            "up", "--data", tmp_path, "--port", port
        )
    assert not (tmp_path / "master.key").exists()


def test_an_unwritable_directory_is_refused(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(mode=0o500)
    locked = "/proc/nacre" if os.geteuid() == 0 else tmp_path / "locked"  # root ignores modes
    for directory in (tmp_path / "file", tmp_path / "file/below", locked):
        assert "Cannot write to" in up_refusal(directory)


def test_a_profile_that_does_not_fit_is_refused_before_anything_is_made(tmp_path):
    assert "rs:1+2, which fits" in up_refusal(tmp_path / "new", "--nodes", "3")
    assert "not a profile" in up_refusal(tmp_path / "new", "--profile", "4+2")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("url", ["http://127.0.0.1:99999", "http://127.0.0.1:0", "http://[1]:80"])
def test_an_address_out_of_range_is_refused_before_anything_is_made(tmp_path, url):
    nodes = (f"--node=a={url}", "--node=b=http://127.0.0.1:1")
    assert "65535" in refusal("init", "--data", tmp_path, "--profile", "rs:1+1", *nodes)
    assert "65535" in refusal("recover", "--data", tmp_path, "--node", url)
    assert list(tmp_path.iterdir()) == []


def test_a_missing_or_wrong_key_or_catalog_is_refused_and_never_replaced(start_cluster, tmp_path):
    cluster = start_cluster(*SMALL)
    cluster.client.create_bucket("kept")
    cluster.client.put("kept", "k", b"data")
    cluster.stop(signal.SIGTERM)
    key, catalog, before = cluster.layout.master_key, cluster.layout.catalog, cluster.snapshot()
    alone = ("gateway", "--catalog", catalog, "--master-key", key, "--port", 0)

    key.rename(tmp_path / "key")
    assert "master key" in up_refusal(cluster.directory) + refusal(*alone)
    assert not key.exists()
    key_file.create(key)
    assert "not the one that wrote" in up_refusal(cluster.directory)
    assert "not the one that wrote" in refusal(*alone)
    (tmp_path / "key").replace(key)

    catalog.rename(tmp_path / "catalog")
    assert "catalog.db is missing" in up_refusal(cluster.directory)
    catalog.touch()
    assert "holds no Nacre catalog" in up_refusal(cluster.directory)
    catalog.write_bytes(payload(9000))
    assert "Cannot open the catalog" in up_refusal(cluster.directory)
    (tmp_path / "catalog").replace(catalog)

    assert "no smaller" in up_refusal(cluster.directory, "--nodes", "2")
    assert cluster.snapshot() == before
    assert cluster.start().client.get("kept", "k") == b"data"


def test_a_node_without_its_disk_stays_down_until_it_is_replaced(start_cluster):
    cluster = start_cluster(*SMALL)
    cluster.client.create_bucket("kept")
    cluster.client.put("kept", "k", data := payload(MIB))
    before = cluster.snapshot()
    cluster.stop()
    shutil.rmtree(cluster.layout.nodes / "node-2")

    assert cluster.start().client.get("kept", "k") == data
    log_with(cluster, "--replace node-2")
    assert not (cluster.layout.nodes / "node-2").exists()
    assert (
        cluster.restart("--replace", "node-2", "--nodes", "4").client.audit().verdict == "repaired"
    )
    assert cluster.snapshot() == before
    assert [node.online for node in cluster.client.status().nodes] == [True] * 4


def test_replace_leaves_a_disk_alone_that_is_mounted_in_the_wrong_place(start_cluster):
    cluster = start_cluster(*SMALL)
    cluster.client.put(cluster.client.create_bucket("kept").name, "k", b"data")

    def swap():
        cluster.stop()
        for old, new in [("node-2", "aside"), ("node-3", "node-2"), ("aside", "node-3")]:
            (cluster.layout.nodes / old).rename(cluster.layout.nodes / new)

    swap()
    cluster.start("--replace", "node-2")
    log_with(cluster, "holds the disk of node-3, so it was not replaced")
    swap()
    assert cluster.start().client.audit().verdict == "intact"


def test_clients_find_a_running_cluster_and_keep_its_token_from_others(start_cluster, tmp_path):
    home = {"XDG_STATE_HOME": str(tmp_path / "state")}
    assert "nacre up" in run_nacre("ls", env=home).err
    cluster = start_cluster(*SMALL, env=home)
    assert run_nacre("mb", "found", env=home).returncode == 0
    assert cluster.client.bucket("found").profile == "rs:2+1"
    foreign = run_nacre("ls", env=home | {"NACRE_URL": f"http://127.0.0.1:{free_port()}"})
    assert "No token is known" in foreign.err
    cluster.stop()
    assert "No cluster of yours is running" in run_nacre("ls", env=home).err


def test_services_run_one_by_one_from_variables_also_without_the_c_kernel(tmp_path):
    ports = {name: free_port() for name in ("a", "b", "auditor", "gateway")}
    urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
    nodes = ["--node", f"a={urls['a']},east", "--node", f"b={urls['b']},west"]
    assert run_nacre("init", "--data", tmp_path, *nodes, "--profile", "rs:1+1").returncode == 0
    assert "already" in refusal("init", "--data", tmp_path, *nodes, "--profile", "rs:1+1")
    with contextlib.ExitStack() as stack:
        for name, port in ports.items():
            settings = {
                "NACRE_PORT": port,
                "NACRE_DATA": tmp_path / "nodes" / name,
                "NACRE_CATALOG": tmp_path / "catalog.db",
                "NACRE_MASTER_KEY_FILE": tmp_path / "master.key",
                "NACRE_AUDITOR_URL": urls["auditor"],
                "NACRE_KERNEL": "numpy" if name in ("a", "gateway") else "",
            }
            env = os.environ | {variable: str(value) for variable, value in settings.items()}
            command = [*NACRE, "node" if len(name) == 1 else name]
            stack.callback(stack.enter_context(subprocess.Popen(command, env=env)).terminate)
            await_health(urls[name])
        with nacre.Client(urls["gateway"], (tmp_path / "token").read_text()) as client:
            client.create_bucket("alone")
            client.put("alone", "k", data := payload(MIB))
            assert client.get("alone", "k") == data
            assert client.audit().verdict == "intact"
            status = client.status()
    assert (status.kernel, status.nodes[0].kernel, status.zones_tolerated) == ("numpy", "numpy", 1)


def test_a_forked_node_has_neither_the_master_key_nor_another_s_files(start_cluster):
    cluster = start_cluster(*SMALL, wrapper=["env"])  # so that it starts as a user's does
    text = cluster.layout.master_key.read_text().split(":")[-2]
    key = bytes.fromhex(text)
    # A loaded key keeps only what derives from it, such as this.
    forms = [text.encode(), key, derive(key, b"snapshot index"), cluster.token.encode()]

    for _ in ("when the key is made", "when it is read"):
        assert has_in_memory(cluster.pids["gateway"], *forms)
        for node in cluster.nodes:
            assert not has_in_memory(cluster.pids[node], *forms)
            held = [it.resolve() for it in Path(f"/proc/{cluster.pids[node]}/fd").iterdir()]
            within = {it.parent for it in held if it.is_relative_to(cluster.directory)}
            assert within == {cluster.layout.nodes / node}
        cluster.restart()


def test_a_start_that_is_killed_while_it_sets_up_leaves_no_lock(start_cluster):
    cluster = start_cluster(*SMALL)
    cluster.stop()
    command = [*NACRE, "up", "--data", cluster.directory, "--port", 0]

    def child_with_the_catalog():
        with contextlib.suppress(OSError):
            for pid in Path(f"/proc/{up.pid}/task/{up.pid}/children").read_text().split():
                if cluster.layout.catalog in map(Path.resolve, Path(f"/proc/{pid}/fd").iterdir()):
                    return pid
        return None

    with contextlib.closing(sqlite3.connect(cluster.layout.catalog)) as db:
        db.execute("BEGIN IMMEDIATE")  # which the set-up then waits for
        up = spawn(command, cluster.log_path, cluster.env)
        child = wait_until(child_with_the_catalog, "it is setting up")
        up.kill()
        wait_until(lambda: not is_running(child), "its child has ended", 10)
    assert cluster.start().client.status().healthy


def test_a_forked_service_has_its_own_settings_and_its_end_is_seen(start_cluster, tmp_path):
    (settings := tmp_path / "nacre.toml").write_text('[node]\nkernel = "portable"')
    cluster = start_cluster(*SMALL, "--config", settings, wrapper=["env", "--ignore-signal=CHLD"])
    status = cluster.client.status()
    assert (status.kernel, status.nodes[0].kernel) == (kernel.active().name, "portable")
    cluster.up.terminate()
    assert cluster.up.wait(30) == 0
