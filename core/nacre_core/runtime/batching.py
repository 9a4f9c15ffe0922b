"""Gathers the small jobs that one turn of the event loop brings, and does them in one call."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Generic, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class Batcher(Generic[Job, Result]):
    def __init__(
        self, run: Callable[[list[Job]], Awaitable[Sequence[Result]]], jobs_max: int
    ) -> None:
        self._run = run
        self._jobs_max = jobs_max
        self._filling: dict[Hashable, tuple[list[Job], asyncio.Task[Sequence[Result]]]] = {}

    async def do(self, job: Job, kind: Hashable) -> Result:
        """Only jobs of one `kind` share a call. It runs in the context of the first of them."""
        if kind not in self._filling:
            jobs: list[Job] = []
            task = asyncio.create_task(self._flush(kind, jobs))
            # Every waiter may have left by the time that it fails.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
            self._filling[kind] = jobs, task
        jobs, task = self._filling[kind]
        jobs.append(job)
        if (position := len(jobs)) == self._jobs_max:
            del self._filling[kind]
        return (await asyncio.shield(task))[position - 1]

    async def _flush(self, kind: Hashable, jobs: list[Job]) -> Sequence[Result]:
        if len(jobs) < self._jobs_max:
            del self._filling[kind]
        return await self._run(jobs)
