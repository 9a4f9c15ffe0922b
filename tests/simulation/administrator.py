"""An administrator who keeps changing the cluster, faults or not."""

import asyncio
import contextlib
import itertools
import math
import sqlite3

from nacre_core.wire.api import BucketSettings, CollectionRequest
from nacre_core.wire.errors import ConflictError, NotFoundError
from nacre_core.wire.operations import JobRequest, NodeChange, NodeRequest, Placing
from nacre_core.wire.reports import AuditRequest
from simulation.workload import KEPT, PLAIN
from simulation.world import ADMINISTRATOR, REFUSALS

_GAP_S = 6
_ADDED_MAX = 2


class Administrator:
    def __init__(self, world):
        self._world, self._rng = world, world.rng("administrator")
        self._numbers = itertools.count(1)
        self._is_moving = False  # one node at a time, so that there is always a spare
        self._drained = None

    async def work(self, is_stopping):
        actions = [self._audit, self._collect, self._snapshot, self._patch]
        actions += [self._drain, self._replace, self._add, self._recode, self._change_zone]
        while not is_stopping():
            await asyncio.sleep(self._rng.uniform(0, 2 * _GAP_S))
            name = (action := self._rng.choice(actions)).__name__.strip("_")
            self._world.tell(f"administrator: {name}")
            with contextlib.suppress(*REFUSALS, ConflictError, NotFoundError):
                await action()
                self._world.requests[name] += 1

    async def finish(self):
        """Once its jobs are done."""
        if self._drained:
            await self._change(self._drained, draining=False)
        self._is_moving, self._drained = False, None

    async def collect(self, **asked):
        world = self._world
        if not asked.get("keep_undo"):
            world.undo_cut_at = math.inf  # until the next healing
        request = CollectionRequest(**asked)
        return await world.at_auditor(lambda it: it.collector.collect_on_request(request))

    async def _collect(self):
        await self.collect(keep_undo=self._rng.random() < 0.7)

    async def _audit(self):
        asked = AuditRequest(
            bucket=self._rng.choice([None, PLAIN, KEPT]), coverage=self._rng.choice([1, 0.3])
        )
        await self._world.at_auditor(lambda it: it.audits.audit(asked))

    async def _snapshot(self):
        await self._world.at_auditor(lambda it: it.catalog_audits.snapshot())

    async def _patch(self):
        await self._world.at_auditor(lambda it: it.patcher.patch_all())

    async def _drain(self):
        if name := self._next_to_move():
            self._drained = name
            await self._change(name, draining=True)

    async def _replace(self):
        if name := self._next_to_move():
            place = Placing(url=f"http://{name}.{next(self._numbers)}")
            await self._enrol(lambda it: it.membership.replace(ADMINISTRATOR, name, place))

    async def _add(self):
        if len(self._world.nodes) < self._world.shape.nodes + _ADDED_MAX:
            name = f"node-{self._world.shape.nodes + next(self._numbers)}"
            asked = NodeRequest(name=name, url=f"http://{name}", zone=self._any_zone())
            await self._enrol(lambda it: it.membership.add(ADMINISTRATOR, asked))

    async def _change_zone(self):
        name = f"node-{self._rng.randint(1, self._world.shape.nodes)}"
        await self._change(name, zone=self._any_zone())

    def _any_zone(self):
        return f"z{self._rng.randint(0, self._world.shape.zones)}"  # the last is a new one

    async def _enrol(self, work):
        try:
            await self._call(work)
        finally:
            with contextlib.suppress(sqlite3.OperationalError):  # the catalog is lost just now
                self._world.meet_new_nodes()

    async def _recode(self):
        bucket = self._rng.choice([PLAIN, KEPT])
        settings = BucketSettings(profile=self._rng.choice(self._world.shape.recodings))
        await self._call(lambda it: it.own.change_bucket(bucket, settings))
        await self._call(
            lambda it: it.membership.start_job(JobRequest(kind="recode", bucket=bucket))
        )

    def _next_to_move(self):
        was_moving, self._is_moving = self._is_moving, True
        return None if was_moving else f"node-{self._rng.randint(1, self._world.shape.nodes)}"

    def _change(self, name, **asked):
        return self._call(lambda it: it.membership.change(ADMINISTRATOR, name, NodeChange(**asked)))

    def _call(self, work):
        return self._world.at_gateway(self._rng, work)
