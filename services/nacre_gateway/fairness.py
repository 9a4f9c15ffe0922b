"""Keeps one key, or one address, from taking the room that others need."""

import asyncio
from collections import Counter
from dataclasses import dataclass
from typing import Self

from starlette.types import Scope

from nacre_core.runtime.process.budget import WAIT_S_MAX
from nacre_core.wire.errors import UnavailableError
from nacre_store.api import Access

# Below the transfers that may wait for memory, so that one key never fills that queue.
RUNNING_PER_KEY_MAX = 192
REQUESTS_PER_KEY_MAX = 2 * RUNNING_PER_KEY_MAX
# Above one key's, since several may share an address.
REQUESTS_PER_ADDRESS_MAX = 2 * REQUESTS_PER_KEY_MAX
# Of callers without a key, who may have many addresses: from one, and from all.
RUNNING_PER_STRANGER_MAX, RUNNING_STRANGERS_MAX = 48, 96


class CrowdingError(UnavailableError):
    def __init__(self, who: str) -> None:
        super().__init__(
            f"This {who} has too many requests under way. Send fewer at once, and retry.",
            headers={"Retry-After": "1"},
        )


@dataclass
class _Share:
    running: asyncio.Semaphore
    count: int = 0  # running and waiting


class Fairness:
    def __init__(self) -> None:
        self.by_address = Counter[str]()
        self.by_key: dict[str, _Share] = {}
        self.strangers = asyncio.Semaphore(RUNNING_STRANGERS_MAX)


class Turn:
    """One request's place, until its block ends: its address's at once, and later its key's."""

    def __init__(self, fairness: Fairness, address: str) -> None:
        self._all = fairness
        self._address = address
        self._key: str | None = None
        self._held: list[asyncio.Semaphore] = []

    def __enter__(self) -> Self:
        if self._all.by_address[self._address] >= REQUESTS_PER_ADDRESS_MAX:
            raise CrowdingError("address")
        self._all.by_address[self._address] += 1
        return self

    def __exit__(self, *_error: object) -> None:
        self._all.by_address[self._address] -= 1
        if not self._all.by_address[self._address]:
            del self._all.by_address[self._address]
        for running in self._held:
            running.release()
        if self._key is not None:
            share = self._all.by_key[self._key]
            share.count -= 1
            if not share.count:
                del self._all.by_key[self._key]

    async def take(self, access: Access | None) -> None:
        """Once. Without a key, callers count by their addresses."""
        actor = access.actor if access and not access.is_anonymous else None
        key = actor or f"at {self._address}"
        if (share := self._all.by_key.get(key)) is None:
            limit = RUNNING_PER_KEY_MAX if actor else RUNNING_PER_STRANGER_MAX
            share = self._all.by_key[key] = _Share(asyncio.Semaphore(limit))
        if share.count >= REQUESTS_PER_KEY_MAX:
            raise CrowdingError("client")
        share.count, self._key = share.count + 1, key
        await self._wait_for(share.running)
        if not actor:
            await self._wait_for(self._all.strangers)

    async def _wait_for(self, running: asyncio.Semaphore) -> None:
        try:
            async with asyncio.timeout(WAIT_S_MAX if running.locked() else None):
                await running.acquire()
        except TimeoutError:
            raise CrowdingError("client") from None
        self._held.append(running)


async def await_turn(scope: Scope, access: Access | None) -> None:
    await scope["turn"].take(access)
