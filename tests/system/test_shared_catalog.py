import signal

import pytest

import nacre
from nacre import Edit
from support.cluster import fetch, has_in_memory, run_nacre, wait_until
from support.data import MIB, payload
from support.s3 import Endpoint


def test_gateways_and_auditors_share_postgresql_and_outlive_its_restart(rig, database):
    own = rig(catalog=database.new_database(), lease_s=2).start()
    own.start("auditor-2", "gateway-2")
    first, second = own.client, own.client_of("gateway-2")
    first.create_bucket("bkt")
    second.put("bkt", "k", data := payload(MIB))
    first.edit("bkt", "k", Edit.append(b"!"))
    assert second.get("bkt", "k") == data + b"!"

    assert [own.is_on_duty(name) for name in own.auditors] == [True, False]
    own.processes["auditor-1"].send_signal(signal.SIGSTOP)
    wait_until(lambda: own.is_on_duty("auditor-2"), "the second takes over")
    assert (second.patch().objects_patched, first.audit().number) == (1, 1)
    own.processes["auditor-1"].send_signal(signal.SIGCONT)
    wait_until(lambda: not own.is_on_duty("auditor-1"), "the first stands down")
    assert own.kill("auditor-2", how=signal.SIGTERM) == [0]
    wait_until(lambda: own.is_on_duty("auditor-1"), "the first takes over again")

    first.put("bkt", "dead", data)
    first.delete("bkt", "dead")
    files = own.files()
    database.crash()
    try:
        for call in (
            first.collect,
            lambda: second.put("bkt", "k", b""),
            lambda: first.get("bkt", "k"),
        ):
            with pytest.raises(nacre.UnavailableError, match="catalog"):
                call()
        assert [fetch(f"{first.url}/-/{it}").status_code for it in ("health", "ready")] == [
            200,
            503,
        ]
        assert own.files() == files
    finally:
        database.start()
    assert (second.get("bkt", "k"), first.audit().number) == (data + b"!", 2)
    assert first.collect().fragments_deleted == 3


def test_one_command_moves_a_catalog_to_postgresql(start_cluster, database):
    own, url = start_cluster("--nodes", "2", "--profile", "rs:1+1"), database.new_database()
    client = own.client
    client.put(
        client.create_bucket("bkt").name, "k\x01é", data := payload(MIB), metadata={"a": "é"}
    )
    client.edit("bkt", "k\x01é", Edit.insert(0, b"page"))
    key, report, info = client.create_key(), client.audit(), client.stat("bkt", "k\x01é")
    move = ("catalog", "move", "--data", own.directory)
    secret = url.replace("nacre@", "nacre:hunter2@")
    refused = run_nacre(*move, "--to", secret)
    assert "NACRE_NEW_CATALOG" in refused.err and "hunter2" not in refused.err
    moved = run_nacre(*move, env={"NACRE_NEW_CATALOG": secret})
    assert "Moved the catalog of 1 object" in moved.out and "hunter2" not in moved.out, moved.err
    with pytest.raises(nacre.UnavailableError, match="has been moved"):
        client.put("bkt", "stray", b"")
    own.stop()
    assert "has been moved" in run_nacre("up", "--data", own.directory, "--port", 0).err

    own.env["NACRE_CATALOG"] = secret
    client = own.start().client
    assert (client.stat("bkt", info.key), client.report(report.id)) == (info, report)
    assert (
        Endpoint.of(own, key).boto.get_object(Bucket="bkt", Key=info.key)["Body"].read()
        == b"page" + data
    )
    assert (client.patch().objects_patched, client.audit().number, client.collect().held) == (
        1,
        2,
        None,
    )
    assert "hunter2" not in own.log_path.read_text()
    assert [has_in_memory(own.pids[it], b"hunter2") for it in ("gateway", "node-1")] == [
        True,
        False,
    ]


def test_an_empty_or_foreign_catalog_deletes_nothing(rig, database, tmp_path):
    own = rig().start()
    own.client.put(own.client.create_bucket("bkt").name, "k", payload(MIB))
    files = own.files()
    own.kill("auditor-1", "gateway-1")
    own.env["NACRE_CATALOG"] = database.new_database()
    assert "holds no Nacre catalog" in own.run("auditor", "--port", 0).err

    (tmp_path / "other").mkdir()
    (tmp_path / "other/master.key").write_bytes(own.layout.master_key.read_bytes())
    own.ok(
        "init",
        "--data",
        tmp_path / "other",
        "--profile",
        "rs:2+1",
        *(f"--node={it}={own.url(it)}" for it in own.nodes),
    )
    own.token = (tmp_path / "other/token").read_text().strip()
    client = own.start("auditor-1", "gateway-2").client_of("gateway-2")
    assert client.collect(accept_catalog=True, delete_unknown=True).fragments_deleted == 0
    assert not any(node.online for node in client.nodes())
    assert own.files() == files
