"""Running one service as a process."""

import asyncio
import contextlib
import ctypes
import errno
import gc
import math
import os
import resource
import signal
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager

import uvicorn
import uvloop
from starlette.types import ASGIApp

from nacre_core.buffers import MIB
from nacre_core.field import kernel
from nacre_core.runtime import logs
from nacre_core.runtime.protocol import StrictProtocol
from nacre_core.wire.errors import SetupError
from nacre_core.wire.names import DEFAULT_STOP_S

# Longer than our clients keep a connection, so that it is always they who close it.
_KEEP_ALIVE_S = 75
_BACKLOG = 2048


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SetupError(
                f"Port {port} on {host} is in use. Stop what uses it, or pass another --port."
            ) from error
        raise SetupError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Check --host and --port."
        ) from error


def url_of(listener: socket.socket, *, secure: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    return f"http{'s' * secure}://{f'[{host}]' if ':' in host else host}:{port}"


def die_with_parent(lifeline: int) -> None:
    """Ends this process when the pipe's other end closes, as it does even after `kill -9`."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()


def serve(
    service: AbstractAsyncContextManager[ASGIApp],
    listener: socket.socket,
    *,
    announce: bool,
    tls: ssl.SSLContext | None = None,
    stop_s: float = DEFAULT_STOP_S,
) -> None:
    """Serves until SIGINT or SIGTERM, then lets running requests finish for up to `stop_s`."""
    kernel.active()
    _keep_freed_memory()
    _allow_many_files()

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
                backlog=_BACKLOG,
                timeout_keep_alive=_KEEP_ALIVE_S,
                timeout_graceful_shutdown=math.ceil(stop_s),
            )
            config.load()
            config.ssl = tls
            gc.freeze()  # so that collections skip all that was loaded at the start
            if announce:
                url = url_of(listener, secure=tls is not None)
                logs.log.info("serving", url=url, kernel=kernel.active().name)
            await _Server(config).serve([listener])

    uvloop.run(main())


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        # uvicorn's own version raises the signal again, before the service has closed.
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.handle_exit, number, None)
        yield


def _keep_freed_memory() -> None:
    """Stops glibc from returning each large buffer to the kernel, only to fault it in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(trim_threshold, 128 * MIB)
        mallopt(mmap_threshold, 32 * MIB)
        mallopt(arena_max, 1)


def _allow_many_files() -> None:
    """The usual soft limit is lower than the connections that a service takes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
