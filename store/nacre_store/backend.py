"""The parts of the store that one gateway runs, put together."""

import contextlib
from collections.abc import AsyncIterator

from nacre_core.crypto import authority
from nacre_core.runtime.process.tasks import background
from nacre_store.admin.administration import Administration
from nacre_store.admin.keys import AccessKeys
from nacre_store.admin.membership import Membership
from nacre_store.admin.metrics import Metrics
from nacre_store.cluster.context import Cluster, Settings, open_cluster
from nacre_store.objects.access import Access, Authenticator
from nacre_store.objects.store import Store
from nacre_store.streams.download_timer import DownloadTimer
from nacre_store.streams.packer import Packer


class Backend:
    def __init__(self, cluster: Cluster, timer: DownloadTimer) -> None:
        self._cluster = cluster
        self._timer = timer
        self._packer = Packer(cluster)
        self.cluster_id = cluster.id.hex()
        self.token = cluster.token
        self.authority = authority.root(cluster.master)
        self.cookie_key = cluster.master.cookie_key()
        self.authenticator = Authenticator(cluster)
        self.keys = AccessKeys(cluster)
        self.administration = Administration(cluster)
        self.membership = Membership(cluster)
        self.metrics = Metrics(cluster)

    def store(self, access: Access) -> Store:
        return Store(self._cluster, self._timer, self._packer, access)


@contextlib.asynccontextmanager
async def open_backend(settings: Settings) -> AsyncIterator[Backend]:
    async with open_cluster(settings) as cluster:
        timer = DownloadTimer(cluster.catalog)
        async with background(timer.keep_reporting()):
            yield Backend(cluster, timer)
