"""What only the administrator may ask for: status, the monitor, reports, grants and the log."""

from sqlalchemy import Connection

from nacre_core.runtime.process.tasks import compute
from nacre_core.wire import api
from nacre_core.wire.edits import MonitorState, Pins
from nacre_core.wire.events import ADMINISTRATOR, Event, EventPage
from nacre_core.wire.grants import Grant, GrantInfo, GrantPage, GrantRequest, Revocation
from nacre_core.wire.reports import ReportPage
from nacre_store.admin.grants import create_grant, revoke_grant
from nacre_store.catalog.admin import grants, log
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import locks
from nacre_store.catalog.upkeep import monitor, reports
from nacre_store.cluster.access import Access
from nacre_store.cluster.context import Cluster
from nacre_store.health import safety, status


class Administration:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def status(self, *, auditor_online: bool) -> api.Status:
        return await status.of_cluster(self._cluster, auditor_online)

    async def require_ready(self) -> None:
        await status.require_ready(self._cluster)

    async def require_may_collect(self, access: Access, asked: api.CollectionRequest) -> None:
        """These two give up data that this catalog does not know, and which may be locked."""
        if asked.accept_catalog or asked.delete_unknown:
            locked = await self._catalog.peek(locks.any_in_compliance)
            access.require_master_key(locked, "giving up what the catalog lacks")

    async def assess(self) -> safety.Safety:
        return await status.assess(self._cluster)

    async def events(self) -> list[safety.Event]:
        away = {node.name for node in self._cluster.roster.nodes if node.absence}
        return await self._catalog.peek(safety.events, away)

    async def chain(self, last_number: int | None, count: int) -> safety.ChainState:
        texts = await self._catalog.read(reports.run_up_to, last_number, count)
        return await compute(safety.check_chain, texts, self._cluster.master.signing_key().public)

    async def monitor(self) -> MonitorState:
        return await self._catalog.read(status.of_monitor)

    async def pin_monitor(self, pins: Pins) -> MonitorState:
        def pin(db: Connection) -> None:
            monitor.set_pins(db, pins)
            events.note(db, ADMINISTRATOR, "monitor-pinned", detail=events.detail_of(pins))

        await self._catalog.write(pin)
        return await self.monitor()

    async def list_reports(self, after: str, limit: int) -> ReportPage:
        return await self._catalog.read(reports.page, after, limit)

    async def report(self, name: str) -> str:
        """The report's JSON, as it was signed."""
        return await self._catalog.read(reports.text, name)

    async def log_page(
        self, wanted: log.Filter, after: int, limit: int, *, signed: bool
    ) -> EventPage:
        def sign(page: EventPage) -> EventPage:
            key = self._cluster.master.signing_key()
            own = {"is_selected": wanted != log.Filter()}
            found = [key.signed("event", it.model_dump(mode="json") | own) for it in page.events]
            return page.model_copy(update={"events": [*map(Event.model_validate, found)]})

        page = await self._catalog.read(log.page, wanted, after, limit)
        return await compute(sign, page) if signed else page

    def public_key(self) -> api.PublicKey:
        return api.PublicKey(public_key=self._cluster.master.signing_key().public.hex())

    async def create_grant(self, request: GrantRequest, own_url: str) -> Grant:
        return await create_grant(self._cluster, request, own_url)

    async def witnesses(self) -> list[GrantInfo]:
        return await self._catalog.read(grants.witnessed)

    async def list_grants(self, after: str, limit: int) -> GrantPage:
        return await self._catalog.read(grants.page, after, limit)

    async def revoke_grant(self, grant_id: str) -> Revocation:
        return await revoke_grant(self._cluster, grant_id)
