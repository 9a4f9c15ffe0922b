"""The two leases that keep collection away: a write's intent, and a read's pin.

Each is renewed while its holder runs, and expires if the holder dies or is paused.
"""

import asyncio
import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Self, TypeVar

from sqlalchemy import Connection

from nacre_core.runtime.process.tasks import every
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.storage import bodies
from nacre_store.catalog.storage.garbage import LEASE_S_MAX
from nacre_store.cluster import spreading
from nacre_store.cluster.context import Cluster

T = TypeVar("T")


class _Lease:
    def __init__(
        self,
        cluster: Cluster,
        renew: Callable[[Connection, bytes, float], None],
        give_up: Callable[[Connection, bytes], None],
    ) -> None:
        self._cluster = cluster
        self._renew = renew
        self._give_up = give_up
        self._renewing: asyncio.TimerHandle | asyncio.Task[None] | None = None

    @cached_property
    def id(self) -> bytes:
        return new_id()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.release()

    async def release(self) -> None:
        if self._stop():
            with contextlib.suppress(UnavailableError):  # then it expires instead
                await self._cluster.catalog.record(self._give_up, self.id)

    def _start(self) -> None:
        async def renew() -> None:
            await self._cluster.catalog.record(self._renew, self.id, self._cluster.lease_s)

        async def keep_renewing() -> None:
            with contextlib.suppress(UnavailableError):  # then the next may do
                await renew()
            await every(period_s, renew, "renewing a lease")

        def begin() -> None:
            self._renewing = asyncio.create_task(keep_renewing())

        self._stop()
        # Most leases end long before they would need a task.
        period_s = min(self._cluster.lease_s, LEASE_S_MAX) / 3
        self._renewing = asyncio.get_running_loop().call_later(period_s, begin)

    def _stop(self) -> bool:
        renewing, self._renewing = self._renewing, None
        if renewing is not None:
            renewing.cancel()
        return renewing is not None


class Intent(_Lease):
    """An open body, whose id is `id`. Unless committed, it is abandoned when its block ends."""

    def __init__(self, cluster: Cluster, *, is_upkeep: bool = False) -> None:
        """Upkeep is bound by no quota, and undo does not give way to it."""
        super().__init__(cluster, bodies.renew, bodies.abandon)
        self.is_a_client_s = not is_upkeep
        self.spreads: set[spreading.Spread] = set()  # of the segments that it has written
        self._begun = False

    async def record(self, change: Callable[[Connection], T]) -> T:
        """Runs `change` if the body is still open. The first call opens it, in the same step."""
        return await self._cluster.catalog.record(self._if_open(change))

    async def commit(self, change: Callable[[Connection], T]) -> T:
        """Like `record`, for the change that takes the body over. It waits for the journal."""

        def step(db: Connection) -> T:
            result = change(db)
            if self.spreads:
                spreading.ask_after_write(db, self.spreads)
            return result

        result = await self._cluster.catalog.write(self._if_open(step))
        self._stop()
        self._cluster.roster.announce()
        return result

    def _if_open(self, change: Callable[[Connection], T]) -> Callable[[Connection], T]:
        first, self._begun = not self._begun, True
        if first:
            self._start()

        def step(db: Connection) -> T:
            if first:
                bodies.begin(db, self.id, self._cluster.lease_s)
            else:
                bodies.require_open(db, self.id)
            return change(db)

        return step


class Pin(_Lease):
    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster, bodies.renew_pin, bodies.unpin)
        self.is_held = False

    async def hold(self, body_id: bytes) -> bool:
        """Pins a body that was looked up earlier. False if it has been collected since."""

        def require_present(db: Connection) -> bytes:
            if bodies.state(db, body_id) is None:
                raise LookupError
            return body_id

        try:
            await self.take(require_present, lambda found: found)
        except LookupError:
            self._stop()
            return False
        return True

    async def take(self, find: Callable[[Connection], T], body_of: Callable[[T], bytes]) -> T:
        """Looks a body up and pins it, in one transaction."""

        def step(db: Connection) -> T:
            found = find(db)
            bodies.pin(db, self.id, body_of(found), self._cluster.lease_s)
            return found

        self._start()
        try:
            found = await self._cluster.catalog.record(step)
        except UnavailableError:
            # A catalog on a full disk must still serve reads. At worst, such a read is cut.
            return await self._cluster.catalog.read(find)
        self.is_held = True
        return found
