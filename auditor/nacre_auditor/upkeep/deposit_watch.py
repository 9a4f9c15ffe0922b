"""Checks a deposit soon after its folder is written to, so that an alert need not wait a week."""

import asyncio
import time
from bisect import bisect_right

from sqlalchemy import Connection

from nacre_auditor.audit.audit import Audit
from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.policy import Policy
from nacre_store.catalog.admin import log
from nacre_store.catalog.namespace import deposits
from nacre_store.catalog.namespace.deposits import ACTIVE, DepositRecord
from nacre_store.cluster.context import Cluster

_SHARE_MAX = 0.05
_EVENTS_AT_ONCE = 10_000


class DepositWatch:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._seen = 0  # the log, up to this event
        self._settled: set[str] = set()  # deposits that have not been written to since their check

    async def look(self) -> None:
        for deposit in await self._cluster.catalog.read(self._due):
            began = time.monotonic()
            spec = AuditSpec(
                self._cluster.id.hex(),
                "deposit",
                deposit.folder,
                deposit.bucket,
                prefix=deposit.prefix or None,
            )
            async with Audit(self._cluster, self._policy, spec) as audit:
                await audit.run(None, conclusion=audit.check_deposits)
                if audit.is_noteworthy:
                    await audit.file()
            if audit.report().verdict != "inconclusive":
                self._settled.add(deposit.id)
            await asyncio.sleep((time.monotonic() - began) / _SHARE_MAX)

    def _due(self, db: Connection) -> list[DepositRecord]:
        active, head = deposits.in_state(db, [ACTIVE]), log.head(db)
        last = head.number if head else self._seen
        self._settled &= {it.id for it in active}
        if not 0 <= last - self._seen <= _EVENTS_AT_ONCE:
            self._settled.clear()
        if self._settled:
            folders = [it.folder for it in active]  # which are in order, and none within another
            for bucket, key in log.touched(db, self._seen, last):
                name = f"{bucket}/{key.decode(errors='replace')}"
                if (at := bisect_right(folders, name)) and name.startswith(folders[at - 1]):
                    self._settled.discard(active[at - 1].id)
        self._seen = last
        return [it for it in active if it.id not in self._settled]
