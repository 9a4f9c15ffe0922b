"""Fills an empty database with the catalog that the nodes hold. Placement is left to the caller."""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from sqlalchemy import Connection, MetaData, text

from nacre_core.wire.errors import DataLostError
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog import holds, migrations, schema
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.backup import dump, quarantine, restore, sealing, soundness
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.head import Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.namespace import usage
from nacre_store.journal.differences import Differences
from nacre_store.journal.placement import LISTED_MAX
from nacre_store.journal.replica import NoBaseError, Replica


class Rebuilt(NamedTuple):
    missing: list[str]  # in whole sentences
    objects_lost: list[ObjectName]


async def load_newest(replica: Replica) -> None:
    """Without a journal, a snapshot from before there was one will do."""
    await replica.search.take_inventory()
    try:
        await replica.load()
    except NoBaseError:
        for found in await replica.search.snapshots():
            if found.index.version == 1 and await replica.download(found):
                await replica.scratch.run(replica.begin_at, Position(), Position())
                return
        names = ", ".join(source.name for source in replica.sources.answering.values())
        raise DataLostError(
            f"No whole snapshot is on {names}, nor the start of the journal, so the objects' names "
            "are not known. Nothing was changed. Name the other nodes too. If none is left, only a "
            f"backup of the catalog can help. {' '.join(replica.sources.notes)}".strip()
        ) from None


def is_from_before_the_journal(replica: Replica) -> bool:
    return bool(replica.base and replica.base.index.version == 1)


def rebuild(catalog: Catalog, replica: Replica) -> Rebuilt:
    """It stays on hold. This runs in the scratch database's thread."""
    catalog.unlock(replica.sources.master, replica.sources.cluster_id)
    with catalog.transaction(writing=True) as db:
        _clear_if_cut_short(db)
    refused, lost = Counter(_load_base(catalog, replica)), []
    if is_from_before_the_journal(replica):
        sealing.seal_all(catalog)
        refused.update(it.source for it in catalog.read_now(quarantine.unreported, LISTED_MAX))
    else:
        (differences := Differences(replica)).take_overlay()
        lost = differences.adopt(catalog)
        if refused:
            soundness.mark_all(catalog)
        refused.update(change.table for change in lost)
    missing = [
        f"Rows of the table {name} that could not be used: {count:,}."
        for name, count in refused.items()
    ]
    if replica.gaps:
        missing.insert(
            0, f"No node that answered has {replica.missing}, so their changes are missing."
        )
    if is_from_before_the_journal(replica):
        replica.sources.notes.append(
            "This snapshot is from before the journal. "
            "Later writes, deletes and revocations are not in it."
        )
        if count := replica.spool.count():
            missing.append(f"Entries of the journal whose beginning is missing: {count:,}.")
    return Rebuilt(missing, catalog.read_now(names_lost, lost))


@contextlib.asynccontextmanager
async def temporary(replica: Replica) -> AsyncIterator[tuple[Catalog, Rebuilt]]:
    with (
        TemporaryDirectory(prefix="nacre-") as folder,
        contextlib.closing(
            Catalog(str(Path(folder, "catalog.db")), create=True, migrate=False)
        ) as catalog,
    ):
        yield catalog, await replica.scratch.run(rebuild, catalog, replica)


def names_lost(db: Connection, lost: list[Change]) -> list[ObjectName]:
    """Those among `lost`, and those that are marked as broken."""
    names = usage.broken(db, LISTED_MAX)
    for bucket_id, key in (it.key for it in lost[:LISTED_MAX] if it.table == "objects"):
        bucket = rows.find(db, schema.buckets, id=bucket_id)
        names.append(
            ObjectName(bucket=bucket.name if bucket else bucket_id.hex(), key=key.decode())
        )
    return names


def _load_base(catalog: Catalog, replica: Replica) -> dict[str, int]:
    if replica.base:
        return dump.load(
            lambda: catalog.transaction(writing=True), catalog.name, replica.snapshot(), hold=True
        )
    with catalog.transaction(writing=True) as db:
        migrations.take_turn(db)
        dump.require_empty(db, catalog.name)
        migrations.upgrade(db, migrations.REVISIONS[-1])
        restore.apply(db, [*replica.changes("cluster")], 0)
        cluster.set_state(db, hold=holds.RECOVERING)
    return {}


def _clear_if_cut_short(db: Connection) -> None:
    migrations.take_turn(db)
    if (
        migrations.revision_of(db)
        and db.scalar(text("SELECT hold FROM cluster")) == holds.RECOVERING
    ):
        (found := MetaData()).reflect(
            db, only=lambda name, _: name in (*schema.metadata.tables, "alembic_version", "found")
        )
        found.drop_all(db)
