"""Concurrency that leaves nothing running behind it."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple

from nacre_core.runtime.process.logs import log
from nacre_core.wire.errors import NacreError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_cpu_pool = ThreadPoolExecutor(CORES, thread_name_prefix="cpu")


async def compute(work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Runs bulk CPU work on the pool of threads, off the event loop."""
    return await asyncio.get_running_loop().run_in_executor(_cpu_pool, work, *arguments)


async def cancel(tasks: Iterable[asyncio.Future[Any]]) -> None:
    stopping = list(tasks)
    for task in stopping:
        task.cancel()
    if stopping:
        await asyncio.gather(*stopping, return_exceptions=True)


async def together(work: Iterable[Awaitable[T]]) -> list[T]:
    """Like `asyncio.gather`, but the first failure cancels the rest."""
    if len(items := list(work)) == 1:
        return [await items[0]]
    tasks = [asyncio.ensure_future(item) for item in items]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        await cancel(tasks)
        raise


async def each(items: Iterable[T], work: Callable[[T], Awaitable[None]], at_once: int) -> None:
    """Works through `items` in order, `at_once` at a time."""
    remaining = iter(items)

    async def worker() -> None:
        for item in remaining:
            await work(item)

    await together(worker() for _ in range(at_once))


@contextlib.asynccontextmanager
async def background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Runs `work` beside the block, and stops it when the block ends."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        await cancel([task])


async def every(period_s: float, step: Callable[[], Awaitable[object]], what: str) -> None:
    """Repeats `step` for ever. A failure is logged, and the next round comes all the same."""
    while True:
        await asyncio.sleep(period_s)
        try:
            await step()
        except NacreError as error:
            log.warning(f"{what} failed", detail=error.detail)
        except Exception as error:
            log.error(f"{what} failed", exc_info=error)
