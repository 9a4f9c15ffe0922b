"""Delivers alerts in order, each at least once."""

import asyncio

import aiohttp

from nacre_core.catalog import alerts
from nacre_core.catalog.database import Catalog
from nacre_core.runtime.logs import log
from nacre_core.runtime.tasks import every

_TIMEOUT = aiohttp.ClientTimeout(total=10)
_BACKOFF_S_MAX = 300


async def deliver(catalog: Catalog, url: str) -> None:
    failures = 0

    async def send_waiting() -> None:
        nonlocal failures
        while waiting := await catalog.read(alerts.oldest):
            number, document = waiting
            if problem := await _post(session, url, document):
                # The address is left out, since it is often a secret.
                log.warning("the webhook did not take an alert", detail=problem)
                await asyncio.sleep(min(2**failures, _BACKOFF_S_MAX))
                failures = min(failures + 1, 16)
            else:
                failures = 0
                await catalog.write(alerts.delivered, number)

    async with aiohttp.ClientSession(timeout=_TIMEOUT) as session:
        await every(1, send_waiting, "delivering alerts")


async def _post(session: aiohttp.ClientSession, url: str, document: str) -> str | None:
    headers = {"Content-Type": "application/json"}
    try:
        async with session.post(
            url, data=document, headers=headers, allow_redirects=False
        ) as reply:
            return None if 200 <= reply.status < 300 else f"status {reply.status}"
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        return type(error).__name__
