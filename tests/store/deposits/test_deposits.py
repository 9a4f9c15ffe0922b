"""A deposit is held against its receipt, and what was delivered is kept."""

import asyncio
import json
from datetime import UTC, datetime

import pytest

import nacre
from benchmarks.seeding import seed_names
from nacre import DepositedFile, Edit
from nacre_core.reports import forms
from nacre_store.catalog.namespace import deposits
from nacre_store.cluster.context import Settings
from nacre_store.deposits.making import STEP_ROWS, Making, survey
from nacre_store.opening import open_cluster
from support.cluster import query, wait_until
from support.data import KIB, flip_block, payload
from support.folders import deposit, sha256, stored_in, succeeded
from support.s3 import Endpoint

FILES = {name: payload(20 * KIB, name) for name in ("deleted", "edited", "same", "sub/replaced")}
PAIR = ("--nodes", "2", "--profile", "rs:1+1")


def ruin(client, bucket):
    client.put(bucket, "in/sub/replaced", payload(20 * KIB, "ransom"))
    client.delete(bucket, "in/deleted")
    client.edit(bucket, "in/edited", Edit.replace(0, b"!"))


def changes(report):
    return [(it.key, it.kind) for check in report.deposits for it in check.changes]


@pytest.mark.parametrize("settings", [{"undo_s": 0}, {"versioning": "enabled"}], ids=str)
def test_a_ruined_one_is_reported_file_by_file_and_one_command_mends_it(
    cluster, client, bucket, settings
):
    client.change_bucket(bucket, **settings)
    client.put(bucket, "in-other", b"no part of it")
    deposit(client, bucket, "in/", FILES)
    key, began = client.create_key(label="intern"), datetime.now(UTC)
    with nacre.Client(cluster.url, key.token) as intern:
        ruin(intern, bucket)
        intern.put(bucket, "in/added", b"x")
        for it in (it for it in client.versions(bucket) if it.state == "old"):
            intern.delete(bucket, it.key, version=it.version)
    client.patch()
    client.collect()

    report = client.audit(bucket, "in/")
    assert (report.verdict, report.findings, changes(report)) == (
        "damaged",
        [],
        [
            ("in/added", "added"),
            ("in/deleted", "missing"),
            ("in/edited", "changed"),
            ("in/sub/replaced", "changed"),
        ],
    )
    told = report.deposits[0].changes
    assert {(it.actor, it.actor_label, it.at >= began) for it in told} == {
        (key.access_key, "intern", True)
    }
    assert [it.action for it in told] == ["stored", "deleted", "edited", "replaced"]
    assert changes(client.audit(bucket, "in/sub/")) == [("in/sub/replaced", "changed")]
    assert (
        client.audit(bucket, "in/same").verdict
        == client.audit(bucket, "in-other").verdict
        == "intact"
    )
    assert "is not as it was delivered" in str(client.status().warnings)
    assert all("in/deleted is missing" in form(report) for form in (forms.as_csv, forms.as_page))
    for held in (it for it in client.versions(bucket) if it.state == "deposited"):
        with pytest.raises(nacre.ForbiddenError, match="kept by a deposit"):
            client.delete(bucket, held.key, version=held.version)

    shown = cluster.run("audit", bucket)
    assert shown.returncode == 1 and f"by the key {key.access_key} (intern)" in shown.out
    command = next(it for it in shown.out.splitlines() if "put it back" in it).partition(
        ": nacre "
    )[2]
    succeeded(cluster.run(*command.split()))
    assert stored_in(client, bucket, "in/") == FILES
    assert (client.audit().verdict, client.status().warnings) == ("intact", [])


def test_accepting_or_ending_makes_a_receipt_and_lets_the_old_versions_go(
    cluster, client, bucket, tmp_path
):
    first = deposit(client, bucket, "in/", FILES)
    ruin(client, bucket)
    with nacre.Client(cluster.url, client.create_key().token) as thief:
        for attempt in (thief.accept_deposit, thief.end_deposit):
            with pytest.raises(nacre.ForbiddenError):
                attempt(bucket, first.id)
        now = stored_in(client, bucket, "in/")
        with pytest.raises(nacre.ConflictError, match="has a receipt already"):
            deposit(thief, bucket, "in/", now)
    client.collect()
    assert client.bucket(bucket).deposited_count == 4

    second = client.accept_deposit(bucket, first.id)
    assert (second.previous, second.action, client.audit(bucket).verdict) == (
        first.id,
        "accepted",
        "intact",
    )
    assert (client.bucket(bucket).deposited_count, client.collect().undo_ended) == (0, 4)
    for name in now:
        client.delete(bucket, f"in/{name}")
    with pytest.raises(nacre.ConflictError, match="it has a deposit"):
        client.delete_bucket(bucket)
    last = client.end_deposit(bucket, second.id)
    client.delete_bucket(bucket)
    client.collect()
    assert cluster.files() == []

    for receipt, files in ((first, FILES), (last, now)):
        document = json.loads(
            succeeded(cluster.run("deposit", "receipt", f"{bucket}/in", "--id", receipt.id))
        )
        assert {it["path"]: it["sha256"] for it in document["files"]} == {
            name: sha256(it) for name, it in files.items()
        }
    altered = [document | {"files": document["files"][1:]}, document | {"file_count": 1}]
    for status, each in enumerate([document, *altered]):
        (tmp_path / "receipt").write_text(json.dumps(each))
        assert cluster.run("report", "verify", tmp_path / "receipt").returncode == bool(status)


def test_a_receipt_is_only_for_the_sender_s_own_list(cluster, client, bucket):
    client.put(bucket, "in/foreign", b"x")
    with pytest.raises(nacre.ConflictError, match="not just those that were sent"):
        deposit(client, bucket, "in/", {"a": b"a"})
    client.delete(bucket, "in/foreign")
    with nacre.Client(cluster.url, client.create_key(prefix="in/").token) as sender:
        first = deposit(sender, bucket, "in/", {"a": b"a"})
        assert deposit(sender, bucket, "in/", {"a": b"a"}).id == first.id
        assert deposit(sender, bucket, "in/", {"a": b"a", "b": b"b"}).previous == first.id
        with pytest.raises(nacre.ForbiddenError):
            sender.create_deposit(bucket, "", [])
    for prefix in ("", "in/sub/"):
        with pytest.raises(nacre.ConflictError, match="cannot lie within another"):
            client.create_deposit(bucket, prefix, [])
    with nacre.Client(cluster.url, client.create_key(prefix="out/").token) as other:
        assert [*other.deposits(bucket)] == []
        with pytest.raises(nacre.NotFoundError):
            [*other.deposited_files(bucket, first.id)]


def test_a_change_that_comes_between_the_steps_of_a_new_receipt_is_not_certified(
    cluster, client, bucket
):
    async def race():
        async with open_cluster(
            Settings(cluster.layout.location, cluster.layout.master_key, 64, 60, 10)
        ) as own:
            old = await own.catalog.read(deposits.get, first.id)
            # As if the file had been as delivered just while the key's request looked at it.
            await Making(own, (bucket, "in/"), "a key", old).deposit(
                "deposited", await survey(own, bucket, "in/")
            )

    first = deposit(client, bucket, "in/", {"k": b"delivered"})
    client.put(bucket, "in/k", b"altered")
    with pytest.raises(nacre.ConflictError, match="changed meanwhile"):
        asyncio.run(race())
    client.collect()
    assert [it.receipt.id for it in client.deposits(bucket)] == [first.id]
    assert client.restore_deposit(bucket, first.id).counts == {"restored": 1}


def test_a_lost_file_fails_it_until_it_is_uploaded_again(cluster, client, bucket):
    receipt = deposit(client, bucket, "in/", FILES)
    for fragment in cluster.fragments(bucket, "in/same"):
        fragment.path.unlink()
    report = client.audit(bucket, "in/")
    assert (report.verdict, changes(report)) == ("lost", [("in/same", "lost")])
    assert client.restore_deposit(bucket, receipt.id).counts == {"gone": 1}
    assert not client.certificate(bucket, "in").is_good
    client.put(bucket, "in/same", FILES["same"])
    assert client.audit(bucket).verdict == "intact"
    client.delete(bucket, "in/same")
    client.collect()
    assert client.restore_deposit(bucket, receipt.id).counts == {"restored": 1}


def test_a_large_one_is_compared_page_by_page_and_misses_no_row(start_cluster):
    own = start_cluster(*PAIR)
    client, names = own.client, [f"{at:04}" for at in range(2 * STEP_ROWS + 10)]
    client.create_bucket("bkt")
    seed_names(own.layout, "bkt", iter(names), sha256=True)
    receipt = client.create_deposit(
        "bkt", "", [DepositedFile(path=it, size=0, sha256=sha256(b"")) for it in names]
    )
    edges = [names[at] for at in (0, STEP_ROWS - 1, STEP_ROWS, -1)]
    for name in edges:
        client.delete("bkt", name)
        client.put("bkt", f"{name}+", b"")
    found = client.check_deposit("bkt", receipt.id)
    assert [it.key for it in found.changes] == [name + end for name in edges for end in ("", "+")]
    query(own, "DELETE FROM deposit_files WHERE key = ?", edges[0].encode())
    with pytest.raises(nacre.UnavailableError, match="deposit_files"):
        client.check_deposit("bkt", receipt.id)
    assert changes(client.audit())[0] == (edges[0], "missing")


def test_the_auditor_raises_one_alert_by_itself(start_cluster, webhook):
    url, alerts = webhook
    own = start_cluster(*PAIR, manual=False, hurry=True, env={"NACRE_WEBHOOK_URL": url})
    client = own.client
    receipt = deposit(client, client.create_bucket("bkt").name, "in/", FILES)
    Endpoint.of(own).boto.delete_object(Bucket="bkt", Key="in/deleted")
    [alert] = wait_until(lambda: alerts, "it is told")
    assert (alert["event"], changes(client.report(alert["report"]))) == (
        "deposit",
        [("in/deleted", "missing")],
    )
    assert client.audit().verdict == "damaged"
    client.restore_deposit("bkt", receipt.id)
    client.delete("bkt", "in/same")
    wait_until(lambda: len(alerts) > 1, "it is told of the next")
    assert [changes(client.report(it["report"])) for it in alerts[1:]] == [[("in/same", "missing")]]


def test_a_certificate_says_what_is_known_and_no_more(cluster, client, bucket, tmp_path):
    def certify(*flags):
        for earlier in tmp_path.glob("c.*"):
            assert cluster.run("certificate", f"{bucket}/in", tmp_path / "c.html").returncode == 2
            earlier.unlink()
        done = cluster.run("certificate", f"{bucket}/in", tmp_path / "c.html", *flags)
        return done.returncode, (tmp_path / "c.html").read_text()

    client.put(bucket, "in/<b>", b"x")
    status, page = certify("--no-audit")
    assert status == 1 and "NOT yet been checked" in page and "It has no receipt" in page
    deposit(client, bucket, "in/", FILES | {"<b>": b"x"})
    flip_block(rotten := cluster.fragments(bucket, "in/<b>")[0])
    status, page = certify()
    assert status == 0 and "in/<b>" not in page
    for text in (
        "holds 5 files",
        "Every file matches",
        "repaired once",
        f"in/&lt;b&gt;<br><small>{rotten.node}",
    ):
        assert text in page
    assert succeeded(cluster.run("report", "show", tmp_path / "c.json", "--format", "html")) == page
    assert "holds 5 files" in succeeded(cluster.run("report", "verify", tmp_path / "c.json"))

    cluster.kill(rotten.node)
    status, page = certify("--no-audit")
    assert status == 1 and f"DOWN: {rotten.node}" in page and "lead bad" in page
    cluster.revive(rotten.node)

    ruin(client, bucket)
    status, page = certify()
    assert status == 1 and "does NOT match" in page and "Every file matches" not in page
    source = json.loads((tmp_path / "c.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(source | {"deposits": []}))
    assert cluster.run("report", "verify", tmp_path / "c.json").returncode == 1
