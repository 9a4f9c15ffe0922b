"""Transactions, leases and migrations, on SQLite and on PostgreSQL."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import MetaData, text

from nacre_core.wire import errors
from nacre_store.catalog import migrations, schema
from nacre_store.catalog.admin import cluster, duty, nodes
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from support.catalog import CLUSTER_ID, MASTER, NODES, begin, commit, put


def test_migrations_build_the_declared_schema(catalog):
    with catalog.transaction(writing=False) as db:
        assert compare_metadata(MigrationContext.configure(db), schema.metadata) == []


def test_a_newer_or_absent_catalog_is_refused(location):
    with pytest.raises(errors.SetupError, match="nacre recover"):
        Catalog(location)
    with contextlib.closing(Catalog(location, create=True)) as catalog:
        catalog.write_now(lambda db: db.execute(text("UPDATE alembic_version SET version_num='9'")))
    with pytest.raises(errors.SetupError, match="newer Nacre"):
        Catalog(location)


def test_a_failed_write_changes_nothing(catalog):
    def fail(db):
        put(db, "k")
        raise errors.ConflictError("no")

    before = catalog.read_now(cluster.state).sequence
    with pytest.raises(errors.ConflictError):
        catalog.write_now(fail)
    assert catalog.read_now(buckets.totals) == (1, 0, 0, 0, 0)
    assert catalog.read_now(cluster.state).sequence == catalog.sequence == before


def test_writes_from_two_processes_take_turns(catalog, location):
    def absent(current):
        time.sleep(0.01)
        if current:
            raise errors.PreconditionFailedError("taken")

    def claim(through):
        with contextlib.suppress(errors.PreconditionFailedError):
            return through.write_now(lambda db: commit(db, "k", begin(db)[0], absent))

    with contextlib.closing(Catalog(location)) as other, ThreadPoolExecutor(8) as pool:
        other.unlock(MASTER, CLUSTER_ID)
        assert sum(map(bool, pool.map(claim, [catalog, other] * 4))) == 1


def test_a_read_sees_one_snapshot(catalog):
    def twice(db):
        before = buckets.totals(db)
        catalog.write_now(put, "k")
        return before, buckets.totals(db)

    assert catalog.read_now(twice) == ((1, 0, 0, 0, 0),) * 2


def test_a_lease_that_is_lost_cannot_be_used(catalog, location):
    with contextlib.closing(Catalog(location)) as other:
        catalog.term = catalog.write_now(
            duty.take, "first", 60, vacant := catalog.read_now(duty.current)
        )
        assert not other.read_now(duty.current).is_free_for("second")
        assert other.write_now(duty.take, "second", 60, vacant) is None
        assert catalog.write_now(duty.renew, catalog.term, -1)
        expired = other.read_now(duty.current)
        assert expired.is_free_for("second")
        other.term = other.write_now(duty.take, "second", 60, expired)
        with pytest.raises(errors.UnavailableError, match="taken over"):
            catalog.write_now(put, "k")
        assert not other.write_now(duty.renew, catalog.term, 60)
        own = other.read_now(duty.current)
        assert own.is_free_for("second")
        assert other.write_now(duty.take, "second", 60, own) == other.term + 1


def test_a_running_process_stops_writing_once_the_catalog_is_newer(catalog):
    catalog.write_now(lambda db: db.execute(text("UPDATE alembic_version SET version_num='9'")))
    with pytest.raises(errors.UnavailableError, match="newer Nacre"):
        catalog.write_now(put, "k")


def test_services_that_start_together_migrate_once_and_keep_the_rows(location):
    with (
        contextlib.closing(Catalog(location, create=True, migrate=False)) as old,
        old.transaction(writing=True) as db,
    ):
        migrations.upgrade(db, "0002")
        rows = {
            "cluster": [(b"c", 5, b"m", b"s", "rs:1+1", b"t", 0, None)],
            "nodes": [(node, node.hex(), "", "z") for node in NODES],
            "segments": [(b"s", b"b", b"h", 600, 1, False, 0, 0)],
            "fragments": [
                (b"s", 0, 0, NODES[0], "placed"),
                (b"s", 1, 0, NODES[2], "dead"),
                (b"s", 1, 1, NODES[1], "unwritten"),
            ],
        }
        (tables := MetaData()).reflect(db)
        for name, values in rows.items():
            db.execute(tables.tables[name].insert().values(values))
    with ThreadPoolExecutor(3) as pool:
        opened = list(pool.map(Catalog, [location] * 3))
    assert opened[0].read_now(nodes.holdings) == dict(
        zip(NODES, [(1, 300), (1, 300), (0, 0)], strict=True)
    )
    assert opened[1].read_now(segments.totals) == (1, 600)
    for each in opened:
        each.close()


def test_a_cursor_that_outlives_its_transaction_shows_no_later_one_an_old_state(catalog, location):
    def count(db):
        return db.scalar(text("SELECT count(*) FROM objects"))

    def begin_to_read(db):
        kept.append(result := db.execute(text("SELECT * FROM nodes")))
        next(result)

    kept = []
    for _ in range(10):  # on each connection of the pool
        catalog.read_now(begin_to_read)
    with contextlib.closing(Catalog(location)) as other:
        other.unlock(catalog.master, catalog.cluster_id)
        other.write_now(put, "k")
    assert catalog.read_now(count) == 1
    catalog.write_now(put, "next")
