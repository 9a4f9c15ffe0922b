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

import uvicorn
import uvloop
from starlette.types import ASGIApp

from nacre_core.runtime.http import hooks
from nacre_core.runtime.http.protocol import StrictProtocol
from nacre_core.runtime.process import startup
from nacre_core.runtime.process.tasks import background, every
from nacre_core.wire.names import DEFAULT_STOP_S


def serve(
    service: AbstractAsyncContextManager[ASGIApp],
    listener: socket.socket,
    *,
    announce: bool,
    tls: ssl.SSLContext | None = None,
    stop_s: float = DEFAULT_STOP_S,
) -> None:
    """Serves until SIGINT or SIGTERM, then lets running requests finish for up to `stop_s`."""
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
            if announce:
                startup.announce(listener, secure=tls is not None)
            # By default, the objects of a few requests in flight set off one after another.
            gc.set_threshold(20_000)
            async with background(every(1, _collect_cycles, "collecting cycles")):
                await _Server(config).serve([listener])

    uvloop.run(main())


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
