"""Delivers alerts in order, each at least once."""

import asyncio
import ssl

from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import every
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.upkeep import alerts

_DEADLINE_S = 10
_BACKOFF_S_MAX = 300


async def deliver(catalog: Catalog, url: str) -> None:
    failures = 0

    async def send_waiting() -> None:
        nonlocal failures
        while waiting := await catalog.read(alerts.oldest):
            number, document = waiting
            if problem := await _post(url, document):
                # The address is left out, since it is often a secret.
                log.warning("the webhook did not take an alert", detail=problem)
                await asyncio.sleep(min(2**failures, _BACKOFF_S_MAX))
                failures = min(failures + 1, 16)
            else:
                failures = 0
                await catalog.write(alerts.delivered, number)

    await every(1, send_waiting, "delivering alerts")


async def _post(url: str, document: str) -> str | None:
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
