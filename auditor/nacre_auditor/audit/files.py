"""The part of an audit that speaks of files: how many it has checked, and how deposits stand."""

from sqlalchemy import Connection

from nacre_auditor.audit.tally import Tally
from nacre_core.wire.deposits import DepositCheck
from nacre_store.catalog.namespace import buckets, deposits, folders
from nacre_store.catalog.namespace.deposits import ACTIVE
from nacre_store.catalog.namespace.folders import Totals
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster.context import Cluster
from nacre_store.deposits import checking
from nacre_store.deposits.checking import Comparison


class Files:
    def __init__(self, cluster: Cluster, tally: Tally) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._tally = tally
        self._spec = tally.spec
        self._met_in_part: set[bytes] = set()  # the bodies that may be met again
        self._checks: list[DepositCheck] = []

    async def count_in(self, segment_ids: list[bytes]) -> None:
        count, size = self._tally.files or Totals()
        for body_id, whole, held in await self._catalog.read(
            folders.shares_in, segment_ids, self._spec.keys
        ):
            count, size = count + (body_id not in self._met_in_part), size + held
            if held < whole:
                self._met_in_part.add(body_id)
        self._tally.files = Totals(count, size)

    async def count_all(self) -> None:
        """For an audit that has gone through its whole scope. Empty files have no segments."""

        def count(db: Connection) -> Totals:
            if self._spec.origin == "sample":  # which is too frequent to read every row
                totals = buckets.totals(db)
                return Totals(totals.object_count, totals.size)
            bucket = buckets.find(db, self._spec.bucket or "")
            if self._spec.bucket and not bucket:
                return self._tally.files or Totals()
            return folders.totals(db, bucket.id if bucket else None, self._spec.keys)

        self._tally.files, self._tally.is_whole = await self._catalog.read(count), True

    async def anchor_deposits(self) -> None:
        """First, so that a lost file which was uploaded again is no longer kept, or reported."""
        if await self._catalog.read(repairs.lost, 1):
            for comparison in await self._comparisons():
                await comparison.check()

    async def check_deposits(self) -> None:
        for comparison in await self._comparisons():
            self._tally.add_deposit(check := await comparison.check())
            self._checks.append(check.model_copy(update={"changes": []}))

    async def have_news(self) -> bool:
        def any_differs(db: Connection) -> bool:
            return any(checking.is_news(db, check) for check in self._checks)

        return bool(self._checks) and await self._catalog.read(any_differs)

    def note(self, db: Connection) -> frozenset[str]:
        """With the report, so that no crash can lose an alert. Returns those newly changed."""
        return frozenset(it.folder for it in self._checks if checking.note(db, it))

    async def _comparisons(self) -> list[Comparison]:
        spec = self._spec
        found = await self._catalog.read(deposits.in_state, [ACTIVE], spec.bucket, spec.keys)
        return [Comparison(self._cluster, deposit, spec.keys) for deposit in found]
