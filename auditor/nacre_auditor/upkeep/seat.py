"""Each auditor that shares the passes and repairs holds a seat, so that all know how many do."""

import asyncio

from nacre_core.runtime.process.logs import log
from nacre_store.cluster.context import Cluster

_SEATS = [bytes([number]) for number in range(16)]
_TICK_S = 1.0


class Seat:
    def __init__(self, cluster: Cluster, *, is_on_duty: bool) -> None:
        self._roster = cluster.roster
        self._claims = cluster.catalog.claims
        self.is_on_duty = is_on_duty
        self.rank: int | None = None  # among those who have one
        self.count = 0

    @property
    def may_work(self) -> bool:
        return self.is_on_duty or (self.rank is not None and self._sees_all)

    async def take(self) -> None:
        """Returns when it has none any more."""
        for seat in _SEATS if self._sees_all else ():
            async with self._claims.those_free("seat", [seat]) as got:
                if got:
                    return await self._sit(seat)
        return None

    @property
    def _sees_all(self) -> bool:
        """Else it would leave its share unchecked on nodes that the auditor on duty reaches."""
        return self.is_on_duty or not any(
            node.problem and node.history.away_since is None for node in self._roster.active
        )

    async def _sit(self, seat: bytes) -> None:
        try:
            while self._sees_all and self._claims.holds("seat", seat):
                taken = await self._claims.taken("seat", _SEATS)
                if self.count != len(taken):
                    log.debug("auditors at work", count=len(taken))
                self.rank, self.count = sum(it < seat for it in taken), len(taken)
                await asyncio.sleep(_TICK_S)
        finally:
            self.rank, self.count = None, 0
