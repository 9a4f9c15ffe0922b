import asyncio
import contextlib

from sqlalchemy import event

from nacre_store.catalog.engine import drivers
from nacre_store.catalog.engine.claims import AdvisoryLocks
from nacre_store.catalog.engine.database import Catalog


def test_a_claim_has_one_holder_until_its_block_or_its_session_ends(database):
    async def free(catalog, *subjects, kind="repair"):
        async with catalog.claims.those_free(kind, subjects) as got:
            return got

    async def story(first, second):
        async with first.claims.those_free("repair", [b"a", b"b"]):
            assert await free(first, b"a", b"c") == [b"c"]
            assert await free(second, b"a", b"d") == [b"d"]
            assert await free(second, b"a", kind="move") == [b"a"]
            assert await second.claims.taken("repair", [b"b", b"e"]) == [b"b"]
        async with asyncio.timeout(30), second.claims.holding("repair", b"a"):
            database.command(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks JOIN pg_database d ON "
                f"d.oid = database WHERE locktype = 'advisory' AND datname = '{name}'"
            )
            async with first.claims.holding("repair", b"a"):
                await second.claims.renew()
                assert [it.claims.holds("repair", b"a") for it in (first, second)] == [True, False]

    name = (url := database.new_database()).partition("?")[0].rpartition("/")[2]
    with (
        contextlib.closing(Catalog(url, create=True)) as one,
        contextlib.closing(Catalog(url)) as other,
    ):
        asyncio.run(story(one, other))


def test_a_holder_is_never_outside_a_transaction_where_the_server_would_bear_its_silence(database):
    def note(db, *_):
        states.add(db.connection.driver_connection.info.transaction_status.name)

    states, engine = (
        set(),
        drivers.connect(drivers.url_of(database.new_database()), 1, create=False),
    )
    with contextlib.closing(AdvisoryLocks(engine)) as locks:
        locks.take([1])
        event.listen(engine, "before_cursor_execute", note)
        assert (locks.take([2]), locks.taken([1, 3])) == ([2], [1])
    engine.dispose()
    assert states == {"INTRANS"}
