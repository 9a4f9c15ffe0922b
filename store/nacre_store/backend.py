"""The parts of the store that one gateway runs, put together."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from functools import partial

from nacre_core.crypto import authority
from nacre_core.runtime.process.tasks import background, every
from nacre_store.admin.administration import Administration
from nacre_store.admin.keys import AccessKeys, SignOuts
from nacre_store.admin.membership import Membership
from nacre_store.admin.metrics import Metrics
from nacre_store.admin.outsiders import Outsiders
from nacre_store.cluster.access import Access, Authenticator
from nacre_store.cluster.context import Cluster, Settings
from nacre_store.journal import old_packs
from nacre_store.objects.links import Links
from nacre_store.objects.store import Store
from nacre_store.opening import open_cluster
from nacre_store.streams.download_timer import DownloadTimer
from nacre_store.streams.packer import Packer

_CHECKING_S_MAX = 60.0


class Backend:
    def __init__(self, cluster: Cluster, timer: DownloadTimer, workers: int) -> None:
        self._cluster = cluster
        self._timer = timer
        self._packer = Packer(cluster, workers)
        self.cluster_id = cluster.id.hex()
        self.public_url = cluster.public_url
        self.keyring = cluster.keyring
        self.sign_outs = SignOuts(cluster)
        self.authority = authority.root(cluster.master)
        self.cookie_key = cluster.master.cookie_key()
        self.authenticator = Authenticator(cluster)
        self.links = Links(cluster, self.authenticator)
        self.keys = AccessKeys(cluster)
        self.administration = Administration(cluster)
        self.outsiders = Outsiders(cluster)
        self.membership = Membership(cluster)
        self.metrics = Metrics(cluster)

    def store(self, access: Access) -> Store:
        return Store(self._cluster, self._timer, self._packer, access)


@contextlib.asynccontextmanager
async def open_backend(settings: Settings) -> AsyncIterator[Backend]:
    async with open_cluster(settings) as cluster:
        timer = DownloadTimer(cluster.catalog)
        async with background(timer.keep_reporting()), _checking_old_packs(cluster):
            yield Backend(cluster, timer, settings.workers)


@contextlib.asynccontextmanager
async def _checking_old_packs(cluster: Cluster) -> AsyncIterator[None]:
    """Before the first read after an upgrade, as far as time and the nodes allow."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_CHECKING_S_MAX):
            await old_packs.check(cluster)
    async with contextlib.AsyncExitStack() as stack:
        if await cluster.catalog.peek(old_packs.waiting):
            rest = every(5, partial(old_packs.check, cluster), "checking old packs")
            await stack.enter_async_context(background(rest))
        yield
