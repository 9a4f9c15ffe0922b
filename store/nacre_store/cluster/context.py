"""What a trusted process holds while it runs: catalog, master key, nodes and memory."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from nacre_core.buffers import MIB
from nacre_core.crypto import authority, key_file
from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.budget import Budget
from nacre_core.wire.errors import SetupError
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin.cluster import ClusterRecord
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.migrations import LOSS_ADVICE
from nacre_store.cluster.roster import Roster


@dataclass(frozen=True)
class Settings:
    catalog: str
    master_key: Path
    memory_mib: int
    lease_s: float
    node_deadline_s: float


@dataclass(frozen=True)
class Cluster:
    id: bytes
    token: str
    admin_access_key: tuple[str, str]
    catalog: Catalog
    master: MasterKey
    roster: Roster
    lease_s: float
    # Apart, so that reads never wait for uploads, and plaintext can always get room to be coded.
    upload_memory: Budget
    coding_memory: Budget
    read_memory: Budget


def identify(catalog: Catalog, key_path: Path) -> tuple[ClusterRecord, MasterKey]:
    """Refuses a key that is not the catalog's own."""
    master = key_file.load(key_path)
    record = catalog.read_now(cluster_table.find)
    if record is None:
        raise SetupError(f"The catalog {catalog.name} is empty. {LOSS_ADVICE}")
    if record.master_key_id != master.id:
        raise SetupError(
            f"The master key {key_path} is not the one that wrote this cluster's data. "
            f"{key_file.RESTORE_ADVICE}"
        )
    if record.hold == cluster_table.RECOVERING:
        raise SetupError(
            f"The recovery of {catalog.name} was cut short. Run `nacre recover` again."
        )
    return record, master


@contextlib.asynccontextmanager
async def open_cluster(settings: Settings) -> AsyncIterator[Cluster]:
    with contextlib.closing(await asyncio.to_thread(Catalog, settings.catalog)) as catalog:
        record, master = await asyncio.to_thread(identify, catalog, settings.master_key)
        async with ConnectionPool(authority.root(master)) as pool:
            roster = Roster(catalog, pool, master, record.id, settings.node_deadline_s)
            share = settings.memory_mib * MIB // 3
            async with roster.watching():
                yield Cluster(
                    id=record.id,
                    token=master.admin_token(record.token_salt),
                    admin_access_key=master.admin_access_key(record.token_salt),
                    catalog=catalog,
                    master=master,
                    roster=roster,
                    lease_s=settings.lease_s,
                    upload_memory=Budget(share),
                    coding_memory=Budget(share),
                    read_memory=Budget(share),
                )
