"""The event loop and its processes: the seam for clocks, randomness, threads and scheduling."""

import asyncio
import concurrent.futures
import contextvars
import heapq
import itertools
import os
import random
import sys
import time
from datetime import datetime

START = 1_800_000_000.0

_process = contextvars.ContextVar("process")
_serials = itertools.count()


class CutError(Exception):
    """The process died during the call."""


class Process:
    """One run of a service. When it dies, its tasks are kept and never run: no `finally` does."""

    def __init__(self, name, disk=None):
        self.name = name
        self.disk = disk
        self.is_dead = self.is_paused = False
        self.clock_offset = 0.0
        self.fuse = 0  # it dies after so many more steps
        self.on_fuse = None
        self.held = []  # steps that it could not take
        self.tasks = {}
        self.callers = {}  # futures that wait for it
        self.closers = {}  # for what the system would close at its death
        self.context = contextvars.Context()
        self.context.run(_process.set, self)

    def spawn(self, work):
        return asyncio.get_running_loop().create_task(work, context=self.context.copy())

    async def call(self, work, *arguments):
        """Runs `work` in this process, for a caller in another."""

        async def run():
            try:
                result, error = await work(*arguments), None
            except Exception as failure:
                result, error = None, failure
            except asyncio.CancelledError:
                result, error = None, CutError()
            self.settle(outcome, result, error)

        if self.is_dead:
            raise CutError
        outcome = self.expect(CutError)
        self.spawn(run())
        return await outcome

    def expect(self, error_at_death):
        self.callers[outcome := asyncio.get_running_loop().create_future()] = error_at_death
        outcome.add_done_callback(lambda it: it.cancelled() or it.exception())
        return outcome

    def settle(self, outcome, result=None, error=None):
        self.callers.pop(outcome, None)
        if not outcome.done():
            outcome.set_exception(error) if error else outcome.set_result(result)

    def resume(self):
        if self.is_paused and not self.is_dead:
            asyncio.get_running_loop()._ready.extend(self.held)
            self.is_paused, self.held = False, []

    def die(self):
        if not self.is_dead:
            self.is_dead = True
            asyncio.get_running_loop().graves.append(self)
            for outcome, error in [*self.callers.items()]:
                self.settle(outcome, error=error())
            for close in [*self.closers.values()]:
                close()


class _Numbered:
    """Hashed by its age and not its address, so that a set has the same order in every run."""

    def __new__(cls, *arguments, **named):
        made = super().__new__(cls, *arguments, **named)
        made.serial = next(_serials)
        return made

    def __hash__(self):
        return self.serial


class _Future(_Numbered, asyncio.Future):
    pass


class _Task(_Numbered, asyncio.Task):
    pass


class Loop(asyncio.BaseEventLoop):
    """Time leaps to the next timer. A thread's job runs whole, after a random delay."""

    def __init__(self, seed):
        super().__init__()
        self.rng = random.Random(f"{seed}/scheduling")
        self.now = 1000.0
        self.process = self._outside = Process("world")
        self.graves = []
        self.steps = 0
        self._timers = []
        self._install(random.Random(f"{seed}/secrets"))

    def time(self):
        return self.now

    def create_future(self):
        return _Future(loop=self)

    def create_task(self, coro, *, name=None, context=None):
        task = _Task(coro, loop=self, context=context)
        owner = context.get(_process, self._outside) if context else self.process
        owner.tasks[task] = None
        task.add_done_callback(owner.tasks.pop, context=owner.context)
        return task

    def call_at(self, when, callback, *args, context=None):
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._timers, (when, next(_serials), timer))
        return timer

    def run_in_executor(self, executor, func, *args):
        def run():
            if not outcome.cancelled():
                try:
                    result, error = func(*args), None
                except Exception as failure:
                    result, error = None, failure
                self.call_later(self._delay(), self._outside.settle, outcome, result, error)

        outcome = self.create_future()
        self._in_thread(executor, run)
        return outcome

    def _submit(self, executor, func, *args):
        def run():
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(func(*args))
                except Exception as error:
                    outcome.set_exception(error)

        outcome = concurrent.futures.Future()
        self._in_thread(executor, run)
        return outcome

    def _in_thread(self, executor, job):
        at = self.now + self._delay()
        if executor and executor._max_workers == 1:  # which keeps the order
            at = executor.busy_until = max(at, getattr(executor, "busy_until", 0))
        self.call_at(at, job)

    def _delay(self):
        return self.rng.expovariate(2000 if self.rng.random() < 0.99 else 20)

    def _run_once(self):
        ready, timers = self._ready, self._timers
        if not ready:
            self.now = max(self.now, timers[0][0])
        while timers and timers[0][0] <= self.now:
            ready.append(heapq.heappop(timers)[2])
        for _ in range(len(ready)):
            handle = ready.popleft()
            if handle._cancelled:
                continue
            process = self.process = handle._context.get(_process, self._outside)
            if process.fuse and not process.is_paused:
                process.fuse -= 1
                if not process.fuse:
                    self.process = self._outside
                    process.on_fuse()
            if process.is_dead or process.is_paused:
                process.held.append(handle)
            else:
                self.now += 2e-5
                self.steps += 1
                handle._run()
        self.process = self._outside

    def _timer_handle_cancelled(self, handle):
        pass

    def _write_to_self(self):
        pass

    def _install(self, secrets):
        """For the rest of this real process, which runs one seed."""
        time.monotonic = self.time
        time.time = lambda: START + self.now + self.process.clock_offset
        os.urandom = random._urandom = secrets.randbytes
        random.seed(secrets.random())
        executor = concurrent.futures.ThreadPoolExecutor
        executor.submit = lambda own, func, *args: self._submit(own, func, *args)

        class Clocked(datetime):
            @classmethod
            def now(cls, tz=None):
                return datetime.fromtimestamp(time.time(), tz)

        for name, module in sys.modules.items():
            if name.startswith("nacre"):
                if vars(module).get("datetime") is datetime and _asks_the_time(module):
                    module.datetime = Clocked
                if isinstance(vars(module).get("_rng"), random.Random):
                    module._rng.seed(secrets.random())


def _asks_the_time(module):
    with open(module.__file__) as source:  # noqa: PTH123
        return "datetime.now(" in source.read()
