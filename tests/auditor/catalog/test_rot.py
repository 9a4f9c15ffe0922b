"""Rows and files of the catalog rot, while the cluster runs."""

import contextlib
import os
import random
import shutil
import signal
import sqlite3

import psycopg
import pytest

import nacre
from nacre_core.format.entry import header_of
from nacre_store.catalog import schema
from nacre_store.catalog.engine.rows import JOURNALLED
from support.cluster import fetch, query, run_nacre, wait_until
from support.data import KIB, flip, payload
from support.s3 import Endpoint
from support.tampering import (
    TRUSTED,
    back_up,
    copies_of_entries,
    journalled_rows,
    quoted,
    read_all,
    read_old_versions,
    rewrite_journal,
    sql,
    store_every_kind,
)

# With EVERY_COLUMN=1, it changes each column in turn, which takes minutes.
EVERY_COLUMN = bool(os.environ.get("EVERY_COLUMN"))
SEED = int(os.environ.get("SEED", "1"))
EVER_CHANGING = {"monitor", "event_head"}


def rotted(value, rng):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value ^ 1 << rng.randrange(4)
    if isinstance(value, float):
        return value + 1
    if isinstance(value, bytes):
        at = rng.randrange(len(value) or 1)
        return value[:at] + bytes([(value[at:] or b"a")[0] ^ 1]) + value[at + 1 :]
    if value.startswith(("{", "[", "null")):  # PostgreSQL takes only JSON for JSON
        return '{"rot": "ten"}'
    return value[:-1] + chr(ord(value[-1:] or "a") ^ 1)


def spoil(location, table, column, rng):
    """Changes that column of some row, or without one drops the row. Returns whether it could."""
    key = [it.name for it in table.primary_key]
    found = sql(
        location,
        f"SELECT {quoted([column or key[0], *key])} FROM {table.name} ORDER BY {quoted(key)}",
    )
    if not (found := [row for row in found if row[0] is not None]):
        return False
    value, *named = rng.choice(found)
    where = " AND ".join(f'"{name}" = ?' for name in key)
    with contextlib.suppress(
        sqlite3.IntegrityError, psycopg.IntegrityError
    ):  # another row has that
        if column:
            sql(
                location,
                f'UPDATE {table.name} SET "{column}" = ? WHERE {where}',
                rotted(value, rng),
                *named,
            )
        else:
            sql(location, f"DELETE FROM {table.name} WHERE {where}", *named)
        return True
    return False


def require_nothing_wrong(client, true):
    for (bucket, key), (info, content) in true.items():
        with (
            contextlib.suppress(nacre.UnavailableError, nacre.NotFoundError),
            client.stream(bucket, key) as download,
        ):
            assert (download.info.etag, download.info.metadata) == (info.etag, info.metadata)
            assert b"".join(download) == content
    with contextlib.suppress(nacre.UnavailableError, nacre.NotFoundError):
        assert all(info == true["bkt", info.key][0] for info in client.objects("bkt"))


def audit_when_it_can(client):
    def attempt():
        with contextlib.suppress(nacre.UnavailableError):  # without the cluster's row, no lease
            return client.audit()
        return None

    return wait_until(attempt, "the auditor is on duty")


@pytest.mark.long
def test_any_value_may_change_and_any_row_vanish(rig, new_catalog):
    own = rig(3, "rs:1+1", new_catalog(), lease_s=8).start()
    client, location = own.client, own.env["NACRE_CATALOG"]
    rng = random.Random(f"{SEED} {'://' in location}")
    s3 = store_every_kind(client)
    client.snapshot()
    true, old, spoiled = read_all(client), read_old_versions(client, "bkt"), set()
    for table in schema.metadata.sorted_tables:
        cases = [None, *table.c.keys()]  # without a column, the row is dropped
        if not sql(location, f"SELECT 1 FROM {table.name} LIMIT 1"):
            continue
        for column in rng.sample(cases, len(cases)):
            if table.name in spoiled and not EVERY_COLUMN:
                break
            before = journalled_rows(location, {table.name} & JOURNALLED.keys() - EVER_CHANGING)
            # So that collection has to decide about a segment that live objects share.
            s3.copy_object(Bucket="bkt", Key="doomed", CopySource="bkt/large")
            client.delete("bkt", "doomed", version="null")
            if not spoil(location, table, column, rng):
                client.collect()
                continue
            spoiled.add(table.name)
            case = f"{table.name}.{column}"
            require_nothing_wrong(client, true)
            for (key, version), content in old.items():
                with contextlib.suppress(nacre.UnavailableError, nacre.NotFoundError):
                    assert client.get("bkt", key, version=version) == content
            with contextlib.suppress(nacre.UnavailableError):
                client.collect(delete_unknown=rng.random() < 0.2)
            report = audit_when_it_can(client)
            assert report.verdict in ("intact", "repaired"), (case, report.notes)
            assert report.findings == [], f"{case}: a node is blamed"
            client.collect()
            assert (read_all(client), read_old_versions(client, "bkt")) == (true, old), case
            assert all(
                before[it] <= now for it, now in journalled_rows(location, before).items()
            ), case
    assert len(spoiled & {*JOURNALLED, "fragments", "outbox"}) >= len(JOURNALLED)
    assert client.audit().verdict == "intact"
    own.ok("log", "--verify")
    wait_until(lambda: client.status().healthy, "it is healthy")
    assert client.bucket("bkt").object_count == len(true)


@pytest.fixture
def small(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.create_bucket("bkt")
    return own


def kinds(report):
    return sorted((it.table, it.kind, it.key, it.repaired) for it in report.catalog.findings)


def test_the_audit_names_each_kind_of_wrong_row_and_health_tells_of_it(small):
    client = small.client
    for key in ("altered", "missing", "stale", "gone"):
        client.put("bkt", key, b"altered" if key == "altered" else b"data")
    old = {
        key: query(small, "SELECT * FROM objects WHERE key = ?", key)[0]
        for key in (b"stale", b"gone")
    }
    client.put("bkt", "stale", b"newer")
    client.delete("bkt", "gone")
    true = read_all(client)
    for row in old.values():
        query(small, f"REPLACE INTO objects VALUES ({','.join('?' * len(row))})", *row)
    query(small, "DELETE FROM objects WHERE key = ?", b"missing")
    query(
        small,
        "UPDATE extents SET offset = 1, length = 6 WHERE length = 7",
    )

    for refused in (
        lambda: client.get("bkt", "altered"),
        lambda: client.edit("bkt", "stale", nacre.Edit.append(b"!")),
        client.collect,
    ):
        with pytest.raises(nacre.UnavailableError, match="`nacre audit`"):
            refused()
    status = client.status()
    assert not status.healthy and "damaged" in status.catalog_problems[0]
    assert small.metrics()["nacre_catalog_problems"] == 1
    assert client.audit(repair=False).verdict != "intact"
    report = client.audit("bkt", "altered")
    assert (report.verdict, kinds(report)) == (
        "repaired",
        [
            ("extents", "altered", "altered", True),
            ("objects", "extra", "gone", True),
            ("objects", "missing", "missing", True),
            ("objects", "stale", "stale", True),
        ],
    )
    assert "objects for bkt/stale was stale: repaired" in small.run("report", "show", report.id).out
    assert (read_all(client), client.status().healthy) == (true, True)

    query(small, "DELETE FROM objects WHERE key = ?", b"missing")
    assert client.audit("bkt").verdict == "repaired", "also where no read has met it"


def test_a_snapshot_does_not_make_the_loss_of_a_row_final(small):
    small.client.put("bkt", "k", b"data")
    small.client.snapshot()
    query(small, "DELETE FROM objects")
    assert [small.client.snapshot().object_count for _ in range(2)] == [1, 1]
    assert kinds(small.client.report("1")) == [("objects", "missing", "k", True)]
    assert small.client.get("bkt", "k") == b"data"


def test_rows_that_were_missed_while_writes_went_on_find_a_place(small):
    client = small.client
    client.put("bkt", "k", b"old")
    client.put(client.create_bucket("other").name, "k", b"doomed")
    query(small, "DELETE FROM buckets WHERE name = 'bkt'")
    query(small, "DELETE FROM extents WHERE length = 6")
    client.put(client.create_bucket("bkt").name, "k", b"new")
    client.delete("other", "k")
    client.collect()
    assert client.audit().verdict == "repaired"
    found = {bucket[:12]: content for (bucket, _), (_, content) in read_all(client).items()}
    assert found == {"bkt": b"new", "bkt-restored": b"old"}
    client.collect()
    assert (client.audit().verdict, len(small.files())) == ("intact", 4)


def test_the_auditor_mends_unasked(start_cluster):
    own = start_cluster(
        "--nodes", "2", "--profile", "rs:1+1", manual=False, env={"NACRE_PASS_PERIOD_S": "2"}
    )
    own.client.put(own.client.create_bucket("bkt").name, "k", b"data")
    query(own, "DELETE FROM objects")

    def of_the_row():
        """An audit that was under way as the row went has seen only a wrong total."""
        found = (own.client.report(it.id) for it in own.client.reports() if it.origin == "catalog")
        return [it for it in found if "objects" in {row.table for row in it.catalog.findings}]

    [report] = wait_until(of_the_row, "it is reported")
    assert (report.verdict, own.client.get("bkt", "k")) == ("repaired", b"data")


def test_bits_flip_in_sqlite_s_own_file(rig):
    own, rng, outcomes = rig(2, "rs:1+1").start(), random.Random(SEED), set()
    store_every_kind(own.client)
    true, path = read_all(own.client), own.layout.catalog
    for _ in range(30 if EVERY_COLUMN else 4):
        own.kill(*TRUSTED, how=signal.SIGTERM)
        query(own, "PRAGMA wal_checkpoint(TRUNCATE)")
        used = [at for at, byte in enumerate(path.read_bytes()) if byte]
        for offset in rng.sample(used, rng.choice([3, 30])):
            flip(path, offset, 1 << rng.randrange(8))
        own.log_path.write_text("")
        try:
            own.start(*TRUSTED)
            require_nothing_wrong(own.client, true)
            own.client.collect()
        except nacre.UnavailableError:
            pass
        except AssertionError:
            assert any(own.processes[it].poll() for it in TRUSTED), "a read was wrong"
        with contextlib.suppress(nacre.UnavailableError):
            if own.client.audit().verdict in ("intact", "repaired"):
                outcomes.add("mended")
                assert read_all(own.client) == true
                continue
        assert "`nacre recover`" in own.log_path.read_text() + own.run("status").out
        own.kill(*TRUSTED)
        own.ok("recover", *(f"--node={own.url(name)}" for name in own.nodes))
        outcomes.add("rebuilt")
        assert read_all(own.start(*TRUSTED).client) == true
    assert "rebuilt" in outcomes


@pytest.mark.parametrize(("text", "mask"), [(b"tableextents", 0x80), (b"\tentry", 0x01)])
def test_a_rotted_schema_is_named_as_damage_even_if_it_parses_or_is_no_text(small, text, mask):
    small.stop()
    query(small, "PRAGMA wal_checkpoint(TRUNCATE)")
    flip(path := small.layout.catalog, path.read_bytes().rindex(text) + 5, mask)
    refused = run_nacre("up", "--data", small.directory, "--port", 0).err
    assert "`nacre recover`" in refused and "Traceback" not in refused


def test_a_backup_beside_the_log_of_a_crash_is_refused_and_rebuilt(small, tmp_path):
    for number in range(60):
        small.client.put("bkt", str(number), payload(KIB, number))
        if number == 20:
            backup = back_up(small.layout.catalog, tmp_path / "backup")
        if number == 50:
            query(small, "PRAGMA wal_checkpoint(TRUNCATE)")
    true = read_all(small.client)
    small.stop()
    shutil.copy(backup, small.layout.catalog)
    assert "`nacre recover`" in run_nacre("up", "--data", small.directory, "--port", 0).err
    assert "damaged catalog is kept" in run_nacre("recover", "--data", small.directory).out
    assert read_all(small.start().client) == true


def test_postgresql_s_own_check_runs_where_it_is_installed(rig, database):
    own = rig(2, "rs:1+1", url := database.new_database()).start()
    own.client.put(own.client.create_bucket("bkt").name, "k", b"data")
    sql(url, "CREATE EXTENSION amcheck")
    assert own.client.audit().verdict == "intact"
    hide = "UPDATE pg_index SET indisready = ? WHERE indexrelid = 'extents_by_segment_id'::regclass"
    sql(url, hide, False)
    own.client.put("bkt", "unindexed", b"data")
    sql(url, hide, True)
    with pytest.raises(nacre.UnavailableError, match="`nacre recover`"):
        own.client.audit()
    assert fetch(f"{own.client.url}/-/ready").status_code == 503


def test_a_stale_row_is_not_made_final_by_a_tag(small):
    small.client.put("bkt", "k", b"before")
    [old] = query(small, "SELECT * FROM objects")
    small.client.edit("bkt", "k", nacre.Edit.insert(0, b"not "))
    query(small, f"REPLACE INTO objects VALUES ({','.join('?' * len(old))})", *old)
    assert Endpoint.of(small).send("DELETE", "/bkt/k?tagging").status_code == 503
    assert (small.client.audit().verdict, small.client.get("bkt", "k")) == (
        "repaired",
        b"not before",
    )


def test_a_journal_that_all_nodes_have_lost_is_sent_again_or_replaced(small):
    client = small.client
    client.put("bkt", "k", b"data")
    for folder in small.layout.nodes.glob("*/journal"):
        shutil.rmtree(folder)
    assert (client.audit().verdict, set(copies_of_entries(small.layout, small.nodes).values())) == (
        "repaired",
        {2},
    )

    client.create_bucket("forgotten")
    [(last,)] = query(small, "SELECT max(number) FROM outbox")
    client.create_key()
    query(small, "DELETE FROM outbox WHERE number = ?", last)
    for name in small.nodes:
        rewrite_journal(
            small.layout.nodes / name,
            lambda found: [it for it in found if header_of(it).number != last],
        )
    query(small, "UPDATE objects SET size = 3")
    report = client.audit()
    assert (report.verdict, kinds(report)) == ("inconclusive", [("objects", "altered", "k", True)])
    assert (client.audit().verdict, client.get("bkt", "k")) == ("intact", b"data")


def test_a_row_that_rots_during_the_mending_of_another_stops_nothing(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.put(own.client.create_bucket("bkt").name, "k", b"content")
    own.kill("auditor")
    own.revive("auditor", rogue="rot_while_mending")
    sql(own.layout.location, "UPDATE objects SET size = size + 1")
    report = own.client.audit()
    assert (report.verdict, {it.table for it in report.catalog.findings}) == (
        "repaired",
        {"objects", "extents"},
    )
    assert own.client.get("bkt", "k") == b"content"
