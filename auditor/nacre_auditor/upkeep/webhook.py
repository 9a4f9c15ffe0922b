"""Delivers alerts in order, each at least once."""

import asyncio
import ssl

from nacre_auditor.audit.reporter import Reporter
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import every
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.upkeep import alerts
from nacre_store.cluster.context import Cluster
from nacre_store.health import catalog as health

_DEADLINE_S = 10
_BACKOFF_S_MAX = 300
_WATCH_PERIOD_S = 3.0


async def deliver(catalog: Catalog, url: str) -> None:
    failures = 0

    async def send_waiting() -> None:
        nonlocal failures
        while waiting := await catalog.read(alerts.oldest):
            number, document = waiting
            if problem := await post(url, document):
                # The address is left out, since it is often a secret.
                log.warning("the webhook did not take an alert", detail=problem)
                await asyncio.sleep(min(2**failures, _BACKOFF_S_MAX))
                failures = min(failures + 1, 16)
            else:
                failures = 0
                await catalog.record(alerts.delivered, number)

    await every(1, send_waiting, "delivering alerts")


async def watch_catalog(cluster: Cluster, reporter: Reporter, url: str) -> None:
    """These alerts bypass the queue, since that is in the catalog."""
    told: list[str] = []
    seen: list[str] = []

    async def look() -> None:
        nonlocal told, seen
        before, seen = seen, await health.problems(cluster)
        if seen == before != told:  # and so has lasted for a round
            alert = (
                reporter.compose("catalog", " ".join(seen))
                if seen
                else reporter.compose("catalog-well", "The catalog is well again.")
            )
            if not await post(url, alert.model_dump_json()):
                told = seen

    await every(_WATCH_PERIOD_S, look, "watching the catalog")


async def post(url: str, document: str) -> str | None:
    """Returns what went wrong, if anything."""
    import httpx  # which few auditors need

    headers = {"Content-Type": "application/json"}
    try:
        async with (
            asyncio.timeout(_DEADLINE_S),
            httpx.AsyncClient(verify=ssl.create_default_context(), trust_env=False) as client,
            client.stream("POST", url, content=document, headers=headers) as reply,
        ):
            return None if reply.is_success else f"status {reply.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, ValueError) as error:
        return type(error).__name__
