"""Growing a cluster, and a catalog of a million objects."""

import contextlib
import itertools
import random
import subprocess
import sys
import time
from functools import partial

import httpx
from sqlalchemy import text

from benchmarks.harness import BUCKET, KIB, MIB, chunks, cluster, judge, medians, seconds, show
from benchmarks.seeding import seed, seed_large
from nacre_core.runtime.process.startup import listen, url_of
from nacre_node import identity
from nacre_store.catalog.engine.database import Catalog
from tests.support import postgresql


def join():
    """bytes moved when an eighth node joins, against an eighth of all that is stored"""
    with cluster() as (local, client):
        for number in range(300):
            client.put(BUCKET, str(number), chunks(int(2 ** random.uniform(10, 25))))
        fair = sum(node.held_bytes for node in client.nodes()) / 8
        with listen("127.0.0.1", 0) as free:
            url, directory = url_of(free), local.layout.root / "joined"
        identity.save(directory, client.add_node("joined", url, zone="local"))
        command = ["-m", "nacre", "node", "--data", directory, "--port", url.rpartition(":")[2]]
        with subprocess.Popen([sys.executable, *command]) as node:
            while not (job := client.jobs()[0]).finished_at:
                time.sleep(0.2)
            held = [it.held_bytes / fair for it in client.nodes()]
            node.terminate()
    show("each node's share then, of a fair one", f"{min(held):.2f} to {max(held):.2f}")
    judge(f"moved ({job.moved_bytes / MIB:.0f} MiB)", job.moved_bytes / fair, at_most=1.2)


def scale():
    """one step at 1,000,000 objects of 4 KiB against 10,000, on each engine"""
    _compare("SQLite", None, None)
    with postgresql.server(durable=True) as server:
        _compare("PostgreSQL", server.new_database(), server.new_database())


def _compare(engine, *catalogs):
    with contextlib.ExitStack() as stack:
        clusters = {}
        for count, catalog in zip((10_000, 1_000_000), catalogs, strict=True):
            local, client = stack.enter_context(cluster(catalog=catalog))
            seed(local.layout, range(count), with_files=False)
            size = _catalog_bytes(local.layout)
            clusters[count] = client
        show(f"{engine}: bytes of catalog for each object", f"{size / count:.0f}")
        for name in ("write", "read", "status", "collect"):
            took = medians({count: _step(name, it) for count, it in clusters.items()}, 51)
            judge(
                f"{engine}: {name} ({took[count] * 1000:.1f} ms)",
                took[count] / took[10_000],
                at_most=2,
            )
        taken = []
        took = seconds(lambda: taken.append(client.snapshot()))
        show(
            f"{engine}: a snapshot",
            f"{took:.0f} s, {taken[0].size / count:.0f} bytes for each object",
        )


def _step(name, client):
    keys, content = (
        (f"{number * 7919 % 10_000:07}+" for number in itertools.count()),
        bytes(4 * KIB),
    )
    return {
        "write": lambda: client.put(BUCKET, next(keys), content),
        "read": lambda: client.get(BUCKET, next(keys)),
        "status": client.status,
        "collect": lambda: (client.delete(BUCKET, next(keys)), client.collect()),
    }[name]


def _catalog_bytes(layout):
    if not layout.other_catalog:
        return layout.catalog.stat().st_size
    with (
        contextlib.closing(Catalog(layout.location)) as catalog,
        catalog.transaction(writing=True) as db,
    ):
        db.execute(text("ANALYZE"))  # as the server would within a minute
        return db.scalar(text("SELECT pg_database_size(current_database())"))


def console():
    """each page at 1,000,000 objects against 10,000, and the map of 100 GiB against 16 MiB"""
    named = f"bucket={BUCKET}"
    with contextlib.ExitStack() as stack:
        pages = {}
        for count in (10_000, 1_000_000):
            local, client = stack.enter_context(cluster())
            seed(local.layout, range(count), with_files=False)
            client.put(BUCKET, "map", chunks(16 * MIB))
            report = client.audit(BUCKET, "map")
            web = stack.enter_context(httpx.Client(base_url=f"{local.url}/ui/", trust_env=False))
            web.post("sign-in", data={"token": local.token})
            addresses = ["", "nodes", "buckets", f"bucket?{named}", f"bucket?{named}&search=none"]
            addresses += [f"object?{named}&key=map", "audits", f"audit?id={report.id}", "monitor"]
            pages[count] = [partial(_load, web, address) for address in addresses]
        for address, small, large in zip(addresses, *pages.values(), strict=True):
            few, many = medians({"few": small, "many": large}, 21).values()
            judge(f"/ui/{address[:30]} ({many * 1000:.0f} ms)", many / few, at_most=2)
        seed_large(local.layout, "huge", 100 << 30)
        maps = {key: partial(_load, web, f"object?{named}&key={key}") for key in ("map", "huge")}
        show(
            "the map: 16 MiB, 100 GiB",
            ", ".join(f"{1000 * it:.0f} ms" for it in medians(maps, 11).values()),
        )


def _load(web, address):
    web.get(address).raise_for_status()
