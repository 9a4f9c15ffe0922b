"""What a commit leaves for the journal, and what the MACs cover."""

import contextlib
import sqlite3
from pathlib import Path

import pytest
from sqlalchemy import event

from nacre_core.crypto import entries
from nacre_core.format import entry
from nacre_store.catalog import schema
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.engine import ledger, outbox, rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import objects, receipts
from nacre_store.catalog.storage import bodies, garbage
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.errors import DamagedRowError
from support.catalog import CLUSTER_ID, MASTER, begin, dead, delete, found, put
from support.tampering import sql

# A new table must be journalled, or be named here as one whose loss costs a user nothing.
WORKING = """
    alerts audits counters debts fragments histories node_sets outbox passes pins quarantine
    repairs samples sparse successions tunings unchecked
"""
# The stored format: a column may only be added at the end.
COVERED = {
    "access_keys": "id label read_only buckets created_at revoked_at "
    "add_only prefix expires_at bypass_governance",
    "bodies": "id state sharers is_ragged",
    "buckets": "id name profile grouping created_at extras deleted_at",
    "cluster": "id master_key_id token_salt default_profile floor settled",
    "deposit_files": "deposit_id key version size sha256",
    "deposits": "id bucket prefix state uptime_s receipt is_changed",
    "event_head": "id first last digest",
    "events": "number at actor action bucket key version size sha256 detail previous uptime_s",
    "extents": "body_id start segment_id offset length",
    "grants": "id bucket label created_at expires_at revoked_at follows",
    "jobs": "kind subject_id subject started_at finished_at",
    "joined_parts": "body_id number start size digests",
    "logs": "body_id base_bytes page_count page_bytes oldest_at settled_count settled_bytes",
    "monitor": "id pins report_number report_digest",
    "nodes": "id name url zone state is_local",
    "objects": "bucket_id key body_id size etag content_type metadata modified_at "
    "extras page_count broken has_sha256 is_public",
    "pages": "body_id number offset removed start length created_at",
    "parts": "upload_id number body_id size digests modified_at",
    "receipts": "id fingerprint reply expires_at uptime_s",
    "reports": "id number finished_at summary document uptime_s",
    "segments": "id bucket_id header stored_bytes users",
    "snapshots": "body_id number journal_bytes tolerance taken_at size object_count",
    "uploads": "id bucket_id key place plan created_at touched_at uptime_s",
    "sign_outs": "id expires_at uptime_s",
    "versions": "bucket_id place key body_id size etag content_type metadata modified_at extras "
    "page_count broken base_bytes page_bytes own_bytes null_of dropped_at uptime_s "
    "has_sha256 is_public",
}


def test_every_table_is_declared_and_keeps_the_order_of_its_columns():
    assert schema.metadata.tables.keys() - rows.JOURNALLED.keys() == set(WORKING.split())
    for name, own in rows.JOURNALLED.items():
        covered = COVERED[name].split()
        assert own.names[: len(covered)] == covered and own.key_length <= 2
        assert all(own.table.c[later].nullable for later in own.names[len(covered) :])


def entries_of(catalog, change):
    before = catalog.read_now(outbox.head).last.number
    catalog.write_now(change)
    stored, _ = catalog.read_now(outbox.between, CLUSTER_ID, before, 10**9)
    return [entries.unseal(MASTER, CLUSTER_ID, it) for it in stored]


def test_a_change_that_fails_leaves_nothing_in_the_entry_that_it_shares(catalog):
    def fail(db):
        put(db, "failed")
        raise LookupError

    [made] = entries_of(
        catalog, lambda db: [ledger.whole_or_not(db, it) for it in (fail, lambda db: put(db, "k"))]
    )
    changes = outbox.changes_in(made.changes)
    assert sorted(it.table for it in changes) == [
        "bodies",
        "event_head",
        "events",
        "extents",
        "objects",
        "segments",
    ]
    assert b"failed" not in made.changes
    assert entries_of(catalog, garbage.end_leases) == []


def test_a_large_commit_takes_several_entries(catalog):
    receipt = receipts.Receipt(b"", "x" * 2 * entry.CHANGES_BYTES_MAX)
    made = entries_of(catalog, lambda db: receipts.save(db, b"id", receipt))
    assert [(it.is_first, it.is_last) for it in made] == [
        (True, False),
        (False, False),
        (False, True),
    ]
    assert outbox.changes_in(b"".join(it.changes for it in made))[0].rest[1] == receipt.reply


def test_a_shared_segment_outlives_the_loss_of_the_row_that_names_it(catalog, location):
    _, [placed] = catalog.write_now(put, "first")
    body_id, _ = catalog.write_now(put, "second", 0)
    catalog.write_now(bodies.add_extents, body_id, [Extent(0, placed.segment.id, 0, 32)])
    sql(location, "DELETE FROM extents WHERE body_id = ?", body_id)
    catalog.write_now(delete, "first")
    assert dead(catalog) == set()
    with pytest.raises(DamagedRowError):
        catalog.write_now(
            lambda db: bodies.copy_extents(db, body_id, range(32), begin(db, 0)[0], 0)
        )


@pytest.mark.parametrize("state", ["retired", "open"])
def test_a_body_whose_state_has_rotted_is_not_collected(catalog, location, state):
    catalog.write_now(put, "k")
    sql(location, "UPDATE bodies SET state = ?, expires_at = 0", state)
    with pytest.raises(DamagedRowError):
        dead(catalog)


def test_a_row_cannot_stand_in_for_another(catalog, location):
    for key in "ab":
        catalog.write_now(put, key)
    sql(location, "DELETE FROM objects WHERE key = ?", b"a")
    sql(location, "UPDATE objects SET key = ?", b"a")
    with pytest.raises(DamagedRowError):
        catalog.read_now(objects.get, "bkt", "a")


def test_a_snapshot_is_due_only_when_the_journal_has_grown_by_a_share_of_the_last(catalog):
    def take(db):
        total = outbox.head(db).total_bytes
        snapshots.finish(db, snapshots.Record(begin(db, 0)[0], 5, total, 1, 1.0, 2_000_000, 0), 0)

    catalog.write_now(take)
    for at, is_due in enumerate((False, True)):
        catalog.write_now(receipts.save, bytes([at]), receipts.Receipt(b"", "x" * 600_000))
        assert catalog.read_now(snapshots.is_due, 600) == is_due


def test_sqlite_checkpoints_only_while_no_other_connection_can_write(tmp_path):
    def try_writing(statement):
        if "wal_checkpoint" in statement:
            with contextlib.closing(sqlite3.connect(path, timeout=0)) as other:
                try:
                    other.execute("BEGIN IMMEDIATE")
                except sqlite3.OperationalError:
                    locked.append(True)
                else:
                    locked.append(False)

    path, locked = tmp_path / "catalog.db", []
    with contextlib.closing(Catalog(str(path), create=True)) as catalog:
        event.listen(catalog._engine, "checkout", lambda db, *_: db.set_trace_callback(try_writing))
        found(catalog, "rs:1+1")
        for at in range(20):
            catalog.write_now(receipts.save, bytes([at]), receipts.Receipt(b"", "x" * 500_000))
            assert (
                catalog.read_now(
                    lambda db: db.exec_driver_sql("PRAGMA wal_autocheckpoint").scalar()
                )
                == 0
            )
        assert Path(f"{path}-wal").stat().st_size < 6 << 20
    assert len(locked) >= 3 and all(locked)


@pytest.mark.parametrize("rotted", [0, 96])
def test_a_rotted_index_hides_no_other_entry(tmp_path, rotted):
    with contextlib.closing(Catalog(str(path := tmp_path / "db"), create=True)) as catalog:
        found(catalog, "rs:1+1")
        for number in range(99):
            catalog.write_now(bodies.begin, bytes([number]), 60)
    index = "SELECT rootpage FROM sqlite_master WHERE tbl_name = 'outbox' AND type = 'index'"
    [(page,)], [(size,)] = sql(str(path), index), sql(str(path), "PRAGMA page_size")
    content = bytearray(path.read_bytes())
    # The cell of entry 32, which is the last of a step.
    content[content.index(bytes([5, 3, 1, 1, 32, 32]), (page - 1) * size) + 4] = rotted
    path.write_bytes(content)
    with contextlib.closing(Catalog(str(path))) as catalog:
        catalog.unlock(MASTER, CLUSTER_ID)
        stored, _ = catalog.read_now(outbox.between, CLUSTER_ID, 0, 100)
    assert [entry.header_of(it).number for it in stored] == [*range(1, 32), *range(33, 101)]
