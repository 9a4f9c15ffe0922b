"""Jobs that come together are done together: in one call, or in one turn of a thread.

`run` gives each job's result, or the exception that it is to raise.
"""

import asyncio
import operator
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Generic, TypeVar

Job = TypeVar("Job")
_Waiting = tuple[Job, asyncio.Future[Any]]

_JOBS_MAX = 32


class Batcher(Generic[Job]):
    """Gathers what one turn of the event loop brings."""

    def __init__(self, run: Callable[[list[Job]], Awaitable[Sequence[object]]]) -> None:
        self._run = run
        self._filling: dict[Hashable, list[_Waiting[Job]]] = {}
        self._running: set[asyncio.Task[None]] = set()

    def do(self, job: Job, kind: Hashable) -> asyncio.Future[Any]:
        """Only jobs of one `kind` share a call. It runs in the context of the first of them."""
        loop = asyncio.get_running_loop()
        if (batch := self._filling.get(kind)) is None or len(batch) == _JOBS_MAX:
            batch = self._filling[kind] = []
            self._running.add(task := loop.create_task(self._flush(kind, batch)))
            task.add_done_callback(self._running.discard)
        batch.append((job, outcome := loop.create_future()))
        return outcome

    async def _flush(self, kind: Hashable, batch: list[_Waiting[Job]]) -> None:
        if self._filling.get(kind) is batch:
            del self._filling[kind]
        try:
            settle(batch, await self._run([job for job, _ in batch]))
        except Exception as error:
            settle(batch, [error] * len(batch))


class Lane(Generic[Job]):
    """Gathers what comes while its threads are busy, and keeps the order.

    With no threads, it runs in the event loop what one turn of that has brought. `run` is given a
    function that returns its jobs. By calling that late, it also gets those that came meanwhile.
    """

    def __init__(
        self,
        run: Callable[[Callable[[], list[Job]]], Sequence[object]],
        threads: Executor | None,
        width: int = 1,
    ) -> None:
        self._run = run
        self._threads = threads
        self._waiting: deque[_Waiting[Job]] = deque()
        self._lock = threading.Lock()
        self._free_turns = width

    def do(self, job: Job) -> asyncio.Future[Any]:
        """A job that is cancelled before its turn is not done."""
        loop = asyncio.get_running_loop()
        self._waiting.append((job, outcome := loop.create_future()))
        with self._lock:
            if self._free_turns:
                self._free_turns -= 1
                # Not at once, so that what this turn of the event loop brings can join it.
                if self._threads:
                    loop.call_soon(self._threads.submit, self._work, loop.call_soon_threadsafe)
                else:
                    loop.call_soon(self._work, operator.call)
        return outcome

    def _work(self, in_loop: Callable[..., object]) -> None:
        while batch := self._next_batch():
            try:
                results = self._run(partial(self._jobs_of, batch))
            except Exception as error:
                results = [error] * len(batch)
            in_loop(settle, batch, results)

    def _next_batch(self) -> list[_Waiting[Job]]:
        with self._lock:
            self._fill(batch := list[_Waiting[Job]]())
            self._free_turns += not batch
            return batch

    def _jobs_of(self, batch: list[_Waiting[Job]]) -> list[Job]:
        with self._lock:
            self._fill(batch)
        return [job for job, _ in batch]

    def _fill(self, batch: list[_Waiting[Job]]) -> None:
        while self._waiting and len(batch) < _JOBS_MAX:
            if not (taken := self._waiting.popleft())[1].cancelled():
                batch.append(taken)


def settle(batch: list[_Waiting[Any]], results: Sequence[object]) -> None:
    for (_, outcome), result in zip(batch, results, strict=True):
        if outcome.done():
            continue
        if isinstance(result, StopIteration):  # which a future refuses
            outcome.set_exception(RuntimeError(result))
        elif isinstance(result, Exception):
            outcome.set_exception(result)
        else:
            outcome.set_result(result)
