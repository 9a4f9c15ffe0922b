"""Opens a cluster for a gateway or an auditor."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from nacre_core.buffers import MIB
from nacre_core.crypto import authority
from nacre_core.crypto.sealing import require_sound_kernel
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.budget import Budget
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.cluster.chooser import Chooser
from nacre_store.cluster.context import Cluster, Settings, identify
from nacre_store.cluster.keyring import Keyring
from nacre_store.cluster.roster import Roster
from nacre_store.cluster.shipper import Shipper
from nacre_store.journal.keeper import Keeper


@contextlib.asynccontextmanager
async def open_cluster(settings: Settings) -> AsyncIterator[Cluster]:
    async def on_answers(epoch: Epoch) -> None:
        await keeper.judge(epoch)

    require_sound_kernel()
    with contextlib.closing(await asyncio.to_thread(Catalog, settings.catalog)) as catalog:
        record, master = await asyncio.to_thread(identify, catalog, settings.master_key)
        async with ConnectionPool(authority.root(master)) as pool:
            roster = Roster(catalog, pool, master, record.id, settings.node_deadline_s, on_answers)
            share = settings.memory_mib * MIB // 3
            cluster = Cluster(
                id=record.id,
                keyring=Keyring(catalog, master, record.token_salt),
                catalog=catalog,
                master=master,
                roster=roster,
                chooser=Chooser(catalog, roster),
                shipper=Shipper(catalog, roster),
                lease_s=settings.lease_s,
                upload_memory=Budget(share),
                coding_memory=Budget(share),
                read_memory=Budget(share),
                public_url=settings.public_url,
            )
            catalog.keeper = keeper = Keeper(cluster)
            async with roster.watching(), keeper.keeping():
                yield cluster
