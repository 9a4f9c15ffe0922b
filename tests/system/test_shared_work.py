"""Three auditors on PostgreSQL."""

import asyncio
import contextlib
import re
import signal
from collections import Counter

from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.database import Catalog
from support.cluster import ROGUE, wait_until
from support.data import payload
from support.tampering import sql

SEGMENTS = 90


def test_auditors_share_passes_and_repairs_and_mend_nothing_twice(rig, database):
    def passes_ended():
        query = "SELECT value FROM counters WHERE name = 'passes' AND label = 'full'"
        return sum(count for (count,) in sql(own.layout.location, query))

    def await_a_pass_in(count):
        query = f"SELECT after FROM passes WHERE name LIKE 'full-_/{count}'"
        wait_until(lambda: sql(own.layout.location, query) == [(None,)] * count, "it has ended")

    def legs(since):
        """How many segments each auditor's last leg has checked."""
        found = (re.findall(r"origin='pass' segments=(\d+)", logs[it].read_text()) for it in since)
        return [int(it[-1]) for it in found]

    settings = {"manual": "false", "pass_period_s": 6, "merge_period_s": 1e6, "log_level": "debug"}
    own = rig(catalog=database.new_database(), **settings)
    own.start(*own.nodes, "gateway-1").client.create_bucket("bkt")
    for number in range(SEGMENTS):
        own.client.put("bkt", str(number), payload(100))
    node_log, logs, own.launcher = own.log_path, {}, [*ROGUE, "short_pages"]
    for name in ("auditor-1", "auditor-2", "auditor-3"):
        own.log_path = logs[name] = node_log.with_name(name)
        own.start(name)
    await_a_pass_in(3)
    assert sum(shares := legs(logs)) >= SEGMENTS and max(shares) < 0.55 * sum(shares)

    for path in (lost := own.files("node-1")):
        path.unlink()
    wait_until(
        lambda: {*lost} <= {*own.files("node-1")} and own.client.status().healthy, "all is mended"
    )
    mended = Counter(re.findall(r"method='PATCH' path='/v1/fragments/(\w+)", node_log.read_text()))
    assert (len(mended), set(mended.values())) == (len(lost), {1})
    assert sum("audit met damage" in it.read_text() for it in logs.values()) > 1

    own.client.snapshot()
    for _ in range(2):  # the second time, it has only just been mended
        [(snapshot_id,), *_] = sql(
            own.layout.location, "SELECT id FROM segments WHERE bucket_id = ''"
        )
        (path := next(it for it in own.files() if it.name.startswith(snapshot_id.hex()))).unlink()
        own.client.audit()
        assert path.exists()

    own.processes["auditor-3"].send_signal(signal.SIGSTOP)  # until the server ends its session
    await_a_pass_in(2)
    assert passes_ended() >= 2
    numbers = sorted(it.number for it in own.client.reports() if it.number)
    assert numbers == [*range(1, len(numbers) + 1)]


def test_an_auditor_takes_no_share_while_it_alone_cannot_reach_a_node(rig, database):
    def await_counts(*counts):
        def logged():
            return re.findall(r"auditors at work' count=(\d)", on_duty_s_log.read_text())

        wait_until(lambda: [*map(int, logged())] == [*counts], f"{counts[-1]} are at work")

    own = rig(catalog=database.new_database(), manual="false", log_level="debug").start()
    on_duty_s_log, own.log_path = own.log_path, own.log_path.with_name("second")
    await_counts(1)
    own.launcher = [*ROGUE, f"cut_off:{own.ports['node-1']}"]
    own.start("auditor-2")
    await_counts(1, 2)
    for counts in ((1, 2, 1), (1, 2, 1, 2)):
        own.processes["auditor-2"].send_signal(signal.SIGUSR1)
        await_counts(*counts)


def test_a_report_is_left_open_while_another_auditor_holds_its_claim(rig, database):
    async def come_on_duty_meanwhile(catalog):
        async with catalog.claims.holding("report", b"claimed"):
            own.start("auditor-1")

    own = rig(catalog=database.new_database()).start()
    ended = own.client.audit()
    own.kill("auditor-1", how=signal.SIGTERM)
    with contextlib.closing(Catalog(own.layout.location)) as catalog:
        catalog.claims.cluster_id = bytes.fromhex(ended.cluster_id)
        for name in ("claimed", "left"):
            running = ended.model_copy(update={"id": name, "number": None, "finished_at": None})
            row = {"id": name, "summary": "{}", "document": running.model_dump_json()}
            catalog.write_aside_now(rows.save, schema.audits, row)
        asyncio.run(come_on_duty_meanwhile(catalog))
    assert sql(own.layout.location, "SELECT id FROM audits") == [("claimed",)]
