"""Computes, at the pace of the full pass, the SHA-256 of each version whose sender gave none."""

import asyncio
import time
from functools import partial

from nacre_auditor.policy import Policy
from nacre_auditor.upkeep import pacing
from nacre_core.buffers import MIB
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import every, together
from nacre_core.wire.errors import NacreError, NotFoundError
from nacre_core.wire.names import OBJECT_BYTES_MAX
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.namespace import objects, usage
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.storage import segments
from nacre_store.catalog.upkeep import undigested
from nacre_store.catalog.upkeep.undigested import Lane
from nacre_store.cluster.context import Cluster
from nacre_store.objects import digesting

_PERIOD_S = 5.0
# A version must have stood for as long as reading it would take, within these bounds.
_QUIET_S_MIN, _QUIET_S_MAX = 5.0, 600.0
_RETRY_S = 60.0
_SMALL_BYTES = 64 * MIB
# Apart, so that one huge file keeps no small one waiting.
_LANES = (
    Lane(schema.objects, range(_SMALL_BYTES)),
    Lane(schema.objects, range(_SMALL_BYTES, OBJECT_BYTES_MAX + 1)),
    Lane(schema.versions, range(OBJECT_BYTES_MAX + 1)),
)
_PAGE_ROWS = 64


class Digester:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._period_s = policy.pass_period_s
        self._rate = float(pacing.BYTES_PER_S_MIN)
        self._free_at = 0.0  # which all lanes share

    async def run(self) -> None:
        await together(
            every(_PERIOD_S, partial(self._round, it), "computing digests") for it in _LANES
        )

    async def _round(self, lane: Lane) -> None:
        after, has_failed = None, False
        while found := await self._catalog.read(undigested.page, lane, after, _PAGE_ROWS):
            if (await self._catalog.read(cluster_table.state)).hold:
                return
            totals = await self._catalog.read(segments.totals)
            self._rate = pacing.bytes_per_s(pacing.cost(*totals), self._period_s)
            lost = await self._catalog.read(usage.lost_among, found)
            due = [it for it in found if it.body_id not in lost and self._has_paused(it)]
            for record in due:
                has_failed |= not await self._digest(record)
            await self._pace(pacing.SEGMENT_COST_BYTES)
            after = found[-1]
        await asyncio.sleep(_RETRY_S * has_failed)

    def _has_paused(self, record: ObjectRecord) -> bool:
        quiet_s = min(max(record.info.size / self._rate, _QUIET_S_MIN), _QUIET_S_MAX)
        return abs(time.time() - record.info.modified_at.timestamp()) >= quiet_s

    async def _digest(self, record: ObjectRecord) -> bool:
        named, looked_at = digesting.Named.of(record), time.monotonic()

        async def pace(size: int) -> None:
            nonlocal looked_at
            await self._pace(size)
            if time.monotonic() - looked_at > _PERIOD_S:
                looked_at = time.monotonic()
                if (await self._catalog.read(objects.get, *named)).state == "undo":
                    raise NotFoundError("It was replaced meanwhile.")

        try:
            await self._pace(pacing.SEGMENT_COST_BYTES)
            if record.stored.sha256:  # from S3, before there was a column for it
                await self._catalog.record(digesting.remember, record.stored, {})
            else:
                await digesting.compute(self._cluster, named, pace=pace)
        except NotFoundError:
            pass
        except NacreError as error:
            log.warning("a digest is postponed", detail=error.detail)
            return False
        return True

    async def _pace(self, size: int) -> None:
        self._free_at = max(self._free_at, time.monotonic()) + size / self._rate
        await asyncio.sleep(self._free_at - time.monotonic())
