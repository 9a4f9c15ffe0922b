"""Status, readiness, the console, metrics and the webhook all tell of the catalog."""

import httpx
import pytest

from support.cluster import fetch, wait_until
from support.launcher import ROGUE
from support.rig import can_mount, fill, small_disk
from support.tampering import sql


def overview(own):
    with httpx.Client(base_url=f"{own.client.url}/ui/", trust_env=False) as web:
        web.post("sign-in", data={"token": own.token})
        return web.get("").text


def is_ready(own):
    return fetch(f"{own.client.url}/-/ready").is_success


def test_its_disk_is_full(rig, catalog_webhook, tmp_path):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount a small disk")
    url, alerts = catalog_webhook
    with small_disk(tmp_path / "disk", 64) as disk:
        own = rig(2, "rs:1+1", str(disk / "catalog.db"), webhook_url=url)
        own.launcher = [*ROGUE, "hurry"]
        own.start().client.put(own.client.create_bucket("bkt").name, "k", b"data")
        assert own.client.status().healthy and is_ready(own)
        filler = fill(disk)
        assert "disk is full" in own.client.status().warnings[0] and not is_ready(own)
        assert own.run("status", "--check").returncode == 1
        assert "The catalog needs attention" in overview(own)
        assert "nacre_catalog_problems 1" in fetch(f"{own.client.url}/-/metrics").text
        wait_until(lambda: [it["event"] for it in alerts] == ["catalog"], "the webhook is told")
        own.client.delete("bkt", "k")
        filler.unlink()
        wait_until(lambda: alerts[-1]["event"] == "catalog-well", "it is told again")
        assert own.client.status().healthy and is_ready(own)


def test_its_server_refuses_writes(rig, database):
    own = rig(2, "rs:1+1", url := database.new_database()).start()
    assert own.client.status().healthy
    sql(
        url,
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'",
    )
    sql(url, "CREATE TRIGGER full_disk BEFORE UPDATE ON cluster EXECUTE FUNCTION refuse()")
    wait_until(lambda: not is_ready(own), "it is not ready")
    assert "disk_full" in own.client.status().catalog_problems[0]


def test_status_says_which_nodes_share_a_disk(cluster):
    status = cluster.client.status()
    assert (status.shared_disks, status.warnings) == ([cluster.nodes], [])
    assert "node-6 and node-7 share one disk" in cluster.run("status").out
