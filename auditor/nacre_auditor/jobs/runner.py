"""Runs the jobs by turns, a short step at a time, and no faster than the operator allows."""

import asyncio
import contextlib
import time
from dataclasses import dataclass

from nacre_auditor.jobs.work import Drain, Rebalance, Recode, Task, Work
from nacre_auditor.policy import Policy
from nacre_core.buffers import MIB
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import each, every
from nacre_core.wire.errors import NacreError
from nacre_store.catalog.admin import jobs
from nacre_store.catalog.admin.jobs import JobRecord
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment
from nacre_store.cluster.context import Cluster

_KINDS = {"drain": Drain, "rebalance": Rebalance, "recode": Recode}
_TICK_S = 0.5
_SEGMENTS_AT_ONCE = 4
_STEP_BYTES_MAX = 128 * MIB
_RETRY_S_MAX = 60.0


@dataclass
class _Run:
    work: Work
    retry_at: float = 0.0
    retry_s: float = _TICK_S


class Runner:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog
        self._bytes_per_s = policy.move_mib_per_s * MIB
        self._runs: dict[tuple[object, ...], _Run] = {}

    async def run(self) -> None:
        await every(_TICK_S, self._work, "a job")

    async def _work(self) -> None:
        while due := self._due(await self._catalog.read(jobs.unfinished)):
            await self._cluster.roster.reload()
            for job, run in due:
                await self._advance(job, run)

    def _due(self, unfinished: list[JobRecord]) -> list[tuple[JobRecord, _Run]]:
        runs = [
            self._runs.get(it[:4]) or _Run(_KINDS[it.kind](self._cluster, self._policy, it))
            for it in unfinished
        ]
        pairs = list(zip(unfinished, runs, strict=True))
        self._runs = {job[:4]: run for job, run in pairs}
        due = [(job, run) for job, run in pairs if run.retry_at <= time.monotonic()]
        # A rebalancing would only move again what these place.
        return [(job, run) for job, run in due if job.kind != "rebalance"] or due

    async def _advance(self, before: JobRecord, run: _Run) -> None:
        job = before if before.after else before._replace(left_out=0)  # a new round sees all
        try:
            if job.waiting_for or not job.after:
                await self._cluster.roster.probe()
            bytes_left = await run.work.prepare()
            page = await self._catalog.read(
                segments.page, run.work.scope, job.after, SEGMENTS_PER_PAGE
            )
            if page:
                job = await self._step(job, run.work, page, bytes_left)
            else:
                left_out, job = job.left_out, job._replace(after=b"", left_out=0)
                await run.work.conclude(left_out)
                job = job._replace(share_done=1.0, waiting_for=None, finished_at=time.time())
        except Exception as error:
            reason = "It failed. The auditor's log says why."
            if isinstance(error, NacreError):
                reason = error.detail
            else:
                log.error("a job failed", exc_info=error)
            job = job._replace(waiting_for=reason)
            run.retry_at = time.monotonic() + run.retry_s
            run.retry_s = min(1.3 * run.retry_s, _RETRY_S_MAX)
        await self._catalog.record(jobs.save, before, job)

    async def _step(
        self, job: JobRecord, work: Work, page: list[PlacedSegment], bytes_left: int | None
    ) -> JobRecord:
        began, moved = time.monotonic(), 0
        planned: list[tuple[PlacedSegment, list[Task]]] = []
        room = _STEP_BYTES_MAX if work.is_urgent else min(self._bytes_per_s, _STEP_BYTES_MAX)
        left_out: set[bytes] = set()
        for last in page:
            tasks, is_enough = await work.plan(last)
            planned += [(last, tasks)] if tasks else []
            if not is_enough:
                left_out.add(last.segment.id)
            if (room := room - sum(task.size for task in tasks)) <= 0:
                break
        failed: list[PlacedSegment] = []

        async def attempt(item: tuple[PlacedSegment, list[Task]]) -> None:
            nonlocal moved
            placed, tasks = item
            with contextlib.suppress(NacreError):
                for task in tasks:
                    if not await task.run():
                        break
                    moved += task.size
                else:
                    return
            failed.append(placed)

        await each(planned, attempt, _SEGMENTS_AT_ONCE)
        if not work.is_urgent:
            await asyncio.sleep(began + moved / self._bytes_per_s - time.monotonic())
        moved += await work.mend(failed) if failed else 0
        # Ids are random, so the share of them that is behind us is the share of the segments.
        share = int.from_bytes(last.segment.id[:4]) / 2**32
        if bytes_left:
            share = (job.moved_bytes + moved) / (job.moved_bytes + bytes_left)
        return job._replace(
            after=last.segment.id,
            left_out=job.left_out + len(left_out.union(it.segment.id for it in failed)),
            moved_bytes=job.moved_bytes + moved,
            share_done=min(max(share, job.share_done), 0.99),
            waiting_for=None if moved else job.waiting_for,
        )
