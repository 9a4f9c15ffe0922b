"""Changes that share a commit, on both engines."""

import asyncio
import contextlib
import time

import psycopg
import pytest
from sqlalchemy import text

from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine import drivers
from nacre_store.catalog.engine.database import Catalog
from support.catalog import found
from support.cluster import wait_until


def test_each_of_them_is_whole_or_not_at_all_and_keeps_its_turn(location):
    def change(db, number):
        nodes.save(db, NodeRecord(bytes([number]), f"node-{number}", "url", "zone"))
        if number == 2:
            raise LookupError
        if number == 4:  # the database itself refuses this
            nodes.save(db, NodeRecord(b"another", "node-1", "url", "zone"))
        return len(nodes.every(db))

    async def change_all():
        changes = (catalog.write(change, number) for number in range(1, 7))
        return await asyncio.gather(*changes, return_exceptions=True)

    with contextlib.closing(Catalog(location, create=True)) as catalog:
        found(catalog, "rs:1+1")
        results = asyncio.run(change_all())
        assert results[::2] + results[-1:] == [1, 2, 3, 4]
        assert isinstance(results[1], LookupError) and "unique" in str(results[3]).lower()
        assert [node.id[0] for node in catalog.read_now(nodes.every)] == [1, 3, 5, 6]
        assert catalog.read_now(cluster.state).sequence == 1, "one commit"


def test_those_that_come_while_it_waits_for_the_lock_join_it(catalog, location):
    async def change_all():
        with other.transaction(writing=True) as db:
            cluster.set_state(db, room_wanted=0)
            changes = []
            for _ in range(3):
                changes.append(asyncio.create_task(catalog.write(cluster.want_room, 1)))
                await asyncio.sleep(0.05)
        await asyncio.gather(*changes)

    before = catalog.read_now(cluster.state).sequence
    with contextlib.closing(Catalog(location)) as other:
        asyncio.run(change_all())
    after = catalog.read_now(cluster.state)
    assert (after.room_wanted, after.sequence - before) == (3, 1)


def test_a_writer_that_hangs_within_a_batch_is_ended(database, monkeypatch):
    def hang_then_go_on():
        yield from ([1], [2])
        wait_until(lambda: catalog.read_now(look_and_count) == 0, "it is ended")
        yield [3]

    def look_and_count(db):
        catalog.look_after(db)
        return db.scalar(text("SELECT count(*) FROM pg_locks WHERE pid = :pid"), {"pid": pid})

    monkeypatch.setattr(drivers, "_HUNG", drivers._HUNG.replace("'10 s'", "'1 s'"))
    location = database.new_database()
    with contextlib.closing(Catalog(location, create=True)) as catalog:
        found(catalog, "rs:1+1")
        with contextlib.closing(psycopg.connect(location)) as hung:
            pid, began = hung.info.backend_pid, time.monotonic()
            with pytest.raises(psycopg.OperationalError):
                hung.cursor().executemany("UPDATE cluster SET room_wanted = %s", hang_then_go_on())
        assert time.monotonic() - began > 1
        catalog.write_now(cluster.want_room, 7)
        assert catalog.read_now(cluster.state).room_wanted == 7


def test_a_role_that_may_end_no_session_can_still_use_the_catalog(database):
    with psycopg.connect(location := database.new_database(), autocommit=True) as admin:
        admin.execute("CREATE ROLE plain LOGIN; GRANT ALL ON SCHEMA public TO plain")
        admin.execute("REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC")
    with contextlib.closing(Catalog(location.replace("nacre@", "plain@"), create=True)) as catalog:
        found(catalog, "rs:1+1")
        assert catalog.read_now(catalog.look_after) is None
