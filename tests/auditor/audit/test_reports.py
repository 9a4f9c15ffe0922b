import json
import time

from nacre_store.catalog import schema
from support.cluster import query, run_nacre
from support.data import MIB, flip_block, payload
from support.tampering import amend


def test_a_report_verifies_online_and_offline_and_no_altered_one_does(
    cluster, client, http, bucket, tmp_path
):
    client.put(bucket, "é", payload(MIB))
    flip_block(cluster.fragments(bucket, "é")[0])
    report = client.audit(coverage=0.999)
    served, file = http.get(f"/v1/audits/{report.id}").content, tmp_path / "report.json"
    key = cluster.run("report", "key").out.strip()
    assert key == cluster.info["public_key"] == client.public_key()
    (tmp_path / "key").write_text(f"{key.upper()}\r\n", "utf-8-sig")

    file.write_bytes(served)
    assert run_nacre("report", "verify", file, env={"NACRE_URL": cluster.url}).returncode == 0
    file.write_bytes(cluster.run("report", "show", report.number, "--json").stdout)
    for public in (key, tmp_path / "key"):
        assert run_nacre("report", "verify", file, "--key", public).returncode == 0
    assert run_nacre("report", "verify", file, "--key", "ab" * 32).returncode == 1
    assert run_nacre("report", "verify", file, "--key", "short").returncode == 2
    file.write_bytes(served.replace(b'"coverage":0.999', b'"coverage":1'))
    refused = cluster.run("report", "verify", file)
    assert (refused.returncode, len(refused.err.splitlines())) == (1, 1)


def test_a_report_as_csv_and_as_a_page(cluster, client, http, bucket):
    client.put(bucket, "k", payload(MIB))
    flip_block(victim := cluster.fragments(bucket, "k")[0], group=3)
    report = client.audit()
    with cluster.http_client(cluster.urls["auditor"]) as auditor:
        for form, place in [("csv", f"{report.findings[0].segment},0,0,3,"), ("html", "groups 3")]:
            path = f"/v1/audits/{report.id}?format={form}"
            shown = cluster.run("report", "show", report.id, "--format", form).out
            assert shown == http.get(path).text == auditor.get(path).text
            assert victim.node in shown
            assert place in shown


def test_the_chain_runs_on_across_restarts_and_retention(start_cluster, tmp_path):
    cluster = start_cluster(
        "--nodes", "2", "--profile", "rs:1+1", env={"NACRE_REPORT_RETENTION_DAYS": "1"}
    )
    for _ in range(3):
        cluster.client.audit()
    cluster.revive("auditor")
    assert cluster.client.audit().number == 4

    def verified(documents):
        (tmp_path / "chain").write_text(json.dumps(documents))
        return cluster.run("report", "verify", tmp_path / "chain", "--json").out

    whole = json.loads(cluster.run("report", "export").out)
    assert json.loads(verified(whole))["last"] == 4
    assert verified([whole[0], *whole[2:]]) == verified(whole[::-1]) == ""

    for number in (1, 2, 4):
        amend(cluster, schema.reports, {"number": number}, finished_at=time.time() - 90000)
    query(cluster, "UPDATE cluster SET uptime_s = uptime_s + 90000")
    cluster.client.collect()
    assert [report.number for report in cluster.client.reports()] == [4, 3]
    cluster.client.audit()
    assert verified(whole + json.loads(cluster.run("report", "export", "--since", 5).out))


def test_an_audit_that_a_snapshot_saw_running_is_not_reported_again(start_cluster):
    cluster = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    ended = cluster.client.audit()
    for report_id in (ended.id, "interrupted"):
        running = ended.model_copy(update={"id": report_id, "number": None, "finished_at": None})
        query(
            cluster, "INSERT INTO audits VALUES (?, '{}', ?)", report_id, running.model_dump_json()
        )
    cluster.revive("auditor")
    assert {it.id for it in cluster.client.reports()} == {ended.id, "interrupted"}
    assert query(cluster, "SELECT id FROM audits") == []
