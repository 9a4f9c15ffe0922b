"""Of the auditors that share a catalog, one is on duty. The others stand by for its lease.

On PostgreSQL, they meanwhile share its passes and repairs.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.audit import leftovers
from nacre_auditor.audit.catalog import CatalogAudits
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.audit.requests import AuditRequests
from nacre_auditor.jobs.runner import Runner
from nacre_auditor.monitor.loop import Monitor, assist
from nacre_auditor.monitor.patcher import Patcher
from nacre_auditor.policy import Policy
from nacre_auditor.upkeep import room
from nacre_auditor.upkeep.collector import Collector
from nacre_auditor.upkeep.webhook import deliver, watch_catalog
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin import clock, duty
from nacre_store.catalog.engine.claims import RENEWAL_PERIOD_S
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.journal import copies


class Workers(NamedTuple):
    audits: AuditRequests
    collector: Collector
    patcher: Patcher
    catalog_audits: CatalogAudits


class Duty:
    def __init__(self, cluster: Cluster, policy: Policy, name: str) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._policy = policy
        self._name = name
        self._lease_s = max(cluster.lease_s / 4, 2.0)
        self._term = contextlib.AsyncExitStack()
        self._workers: Workers | None = None
        self._requests = 0  # that use the workers of this term, or of an earlier one
        self._assisting: asyncio.Task[None] | None = None
        self._watched: duty.Lease | None = None
        self._watched_since = self._counted_at = time.monotonic()

    @property
    def is_on(self) -> bool:
        return self._workers is not None

    @contextlib.contextmanager
    def workers(self) -> Iterator[Workers]:
        """For a request."""
        if self._workers is None:
            raise UnavailableError(
                "This auditor stands by, while another has the lease. Ask a gateway, or retry.",
                headers={"Retry-After": "5"},
            )
        self._requests += 1
        try:
            yield self._workers
        finally:
            self._requests -= 1

    @contextlib.asynccontextmanager
    async def served(self) -> AsyncIterator[None]:
        try:
            await self._keep_or_seek()
            async with (
                background(every(self._lease_s / 4, self._keep_or_seek, "the lease")),
                background(every(RENEWAL_PERIOD_S, self._catalog.claims.renew, "renewing claims")),
            ):
                yield
        finally:
            was_on_duty = self.is_on
            await self._stand_down()
            if was_on_duty and self._catalog.term:
                with contextlib.suppress(UnavailableError):  # then it expires instead
                    await self._catalog.write_aside(duty.renew, self._catalog.term, -self._lease_s)

    async def _keep_or_seek(self) -> None:
        if self._workers and self._catalog.term:
            if not await self._catalog.write_aside(self._renew, self._catalog.term):
                log.warning("another auditor has taken over")
                await self._stand_down()
        elif self._may_take(lease := await self._catalog.peek(duty.current)):
            await self._stand_down()  # from assisting, or from a term whose start failed
            if term := await self._catalog.write_aside(duty.take, self._name, self._lease_s, lease):
                self._catalog.term, self._counted_at = term, time.monotonic()
                self._workers = await self._begin()
                log.debug("on duty", term=term)
        elif self._may_assist:
            await self._stand_down()
            self._catalog.term = None
            self._assisting = asyncio.create_task(assist(self._cluster, self._policy))

    @property
    def _may_assist(self) -> bool:
        """That lifts the fence of its last term, so no request from that may be left."""
        is_wanted = self._catalog.claims.are_shared and not self._policy.manual
        return is_wanted and not (self._assisting or self._requests)

    def _renew(self, db: Connection, term: int) -> bool:
        if not duty.renew(db, term, self._lease_s):
            return False
        since, self._counted_at = self._counted_at, time.monotonic()
        clock.advance(db, self._counted_at - since)
        return True

    def _may_take(self, lease: duty.Lease) -> bool:
        """Also a lease that has not been renewed for its length, whatever the clocks say."""
        if lease != self._watched:
            self._watched, self._watched_since = lease, time.monotonic()
        is_stale = time.monotonic() - self._watched_since > self._lease_s
        return is_stale or lease.is_free_for(self._name)

    async def _begin(self) -> Workers:
        cluster, policy, enter = self._cluster, self._policy, self._term.enter_async_context
        patcher, catalog_audits = Patcher(cluster), CatalogAudits(cluster, policy)
        audits = AuditRequests(cluster, policy, catalog_audits)
        collector = Collector(cluster, policy, catalog_audits, patcher.tidy)
        # On a catalog that is on hold, it must still come on duty, to be asked to end that.
        with contextlib.suppress(UnavailableError):
            await leftovers.close(cluster, policy)
        self._term.push_async_callback(audits.close)
        if await self._catalog.peek(monitor.pass_period_s) != policy.pass_period_s:
            await self._catalog.write_aside(monitor.set_pass_period_s, policy.pass_period_s)
        await enter(background(Runner(cluster, policy).run()))
        await enter(background(copies.keep_topping_up(cluster)))
        making = room.Room(cluster, policy, collector.free_the_dead).make_if_needed
        await enter(background(every(room.PERIOD_S, making, "making room")))
        if url := policy.webhook_url:
            await enter(background(deliver(self._catalog, url)))
            await enter(background(watch_catalog(cluster, Reporter(cluster, policy), url)))
        if not policy.manual:
            await enter(
                background(Monitor(cluster, policy, collector, patcher, catalog_audits).run())
            )
        return Workers(audits, collector, patcher, catalog_audits)

    async def _stand_down(self) -> None:
        self._workers, assisting, self._assisting = None, self._assisting, None
        await cancel(filter(None, [assisting]))
        await self._term.aclose()
