"""Puts the gateway's parts together."""

import contextlib
from collections.abc import AsyncIterator

import aiohttp
from starlette.types import ASGIApp

from nacre_auditor.store.cluster import Settings, open_cluster
from nacre_auditor.store.metrics import Metrics
from nacre_auditor.store.store import Store
from nacre_auditor.store.traffic import Traffic
from nacre_core.runtime.tasks import background
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.rest.app import rest_app


@contextlib.asynccontextmanager
async def service(settings: Settings, auditor_url: str) -> AsyncIterator[ASGIApp]:
    async with open_cluster(settings) as cluster, aiohttp.ClientSession() as session:
        auditor = AuditorLink(session, auditor_url, cluster.token)
        traffic = Traffic(cluster.catalog)
        async with background(traffic.keep_reporting()):
            yield rest_app(Store(cluster, traffic), auditor, Metrics(cluster), cluster.token)
