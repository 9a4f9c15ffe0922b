"""Running a gateway or an auditor as a process."""

import asyncio
import contextlib
import gc
import math
import signal
import socket
import ssl
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager
from functools import partial

import uvicorn
import uvloop
from starlette.types import ASGIApp

from nacre_core.runtime.http import hooks
from nacre_core.runtime.http.protocol import StrictProtocol
from nacre_core.runtime.http.served import served
from nacre_core.runtime.http.workers import Crew, Follower
from nacre_core.runtime.process import startup
from nacre_core.runtime.process.tasks import background, cancel, every
from nacre_core.wire.names import DEFAULT_STOP_S


def serve(
    service: AbstractAsyncContextManager[ASGIApp],
    listener: socket.socket | None,
    *,
    announce: bool,
    tls: ssl.SSLContext | None = None,
    stop_s: float = DEFAULT_STOP_S,
    crew: Crew | Follower | None = None,
) -> None:
    """Serves until SIGINT or SIGTERM, then lets running requests finish for up to `stop_s`.

    A follower has no listener.
    """
    hooks.require()
    startup.prepare()

    async def main() -> None:
        async with service as app:
            config = uvicorn.Config(
                app,
                http=StrictProtocol,
                ws="none",
                lifespan="off",
                interface="asgi3",
                log_level="critical",
                access_log=False,
                server_header=False,
                proxy_headers=False,
                backlog=startup.BACKLOG,
                timeout_keep_alive=startup.KEEP_ALIVE_S,
                timeout_graceful_shutdown=math.ceil(stop_s),
            )
            config.load()
            config.ssl = tls
            gc.freeze()  # again, for what the service has made
            if announce and listener:
                startup.announce(listener, secure=tls is not None)
            # By default, the objects of a few requests in flight set off one after another.
            gc.set_threshold(20_000)
            async with background(every(1, _collect_cycles, "collecting cycles")):
                if crew:
                    await _Worker(config, crew, listener).serve([])
                else:
                    await _Server(config).serve([*filter(None, [listener])])

    uvloop.run(main())
    if isinstance(crew, Crew):
        crew.wait(stop_s)


async def _collect_cycles() -> None:
    """By the clock too, since a few objects in a cycle can hold a large buffer."""
    gc.collect(1)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        # uvicorn's own version raises the signal again, before the service has closed.
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.handle_exit, number, None)
        yield


class _Worker(_Server):
    """A server whose connections are accepted for it."""

    def __init__(
        self, config: uvicorn.Config, crew: Crew | Follower, listener: socket.socket | None
    ) -> None:
        super().__init__(config)
        self._crew = crew
        self._listener = listener
        self._opening: set[asyncio.Task[None]] = set()

    async def main_loop(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._crew.stop)
            if isinstance(self._crew, Follower):
                self._crew.start(self._adopt)
            elif self._listener:
                self._crew.start()
                deal = partial(self._crew.deal, stack.enter_context(self._listener), self._adopt)
                await stack.enter_async_context(background(every(0.01, deal, "accepting")))
            await super().main_loop()
        await cancel(self._opening)

    def _adopt(self, link: socket.socket) -> None:
        self._opening.add(task := asyncio.create_task(self._open(link)))
        task.add_done_callback(self._opening.discard)

    async def _open(self, link: socket.socket) -> None:
        def protocol() -> StrictProtocol:
            return StrictProtocol(self.config, self.server_state, {})

        try:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(protocol, link, ssl=self.config.ssl)
        except OSError:  # as when it speaks no TLS
            link.close()
            served.count_closed()
