"""Running one service as a process."""

import asyncio
import contextlib
import ctypes
import errno
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager

import uvicorn
import uvloop
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from nacre_core.buffers import KIB, MIB
from nacre_core.field import kernel
from nacre_core.runtime import logs
from nacre_core.wire.errors import SetupError

HEAD_BYTES_MAX = 64 * KIB
# Longer than our clients keep a connection, so that it is always they who close it.
_KEEP_ALIVE_S = 75
_GRACEFUL_STOP_S = 5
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


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def die_with_parent(lifeline: int) -> None:
    """Ends this process when the pipe's other end closes, as it does even after `kill -9`."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()


def serve(
    name: str,
    service: AbstractAsyncContextManager[ASGIApp],
    listener: socket.socket,
    *,
    announce: bool,
) -> None:
    """Serves until SIGINT or SIGTERM, then lets running requests finish for a few seconds."""
    logs.configure(name)
    kernel.active()
    _keep_freed_memory()

    async def main() -> None:
        async with service as app:
            config = uvicorn.Config(
                app,
                http=_Protocol,
                ws="none",
                lifespan="off",
                interface="asgi3",
                log_level="critical",
                access_log=False,
                server_header=False,
                proxy_headers=False,
                backlog=_BACKLOG,
                timeout_keep_alive=_KEEP_ALIVE_S,
                timeout_graceful_shutdown=_GRACEFUL_STOP_S,
            )
            if announce:
                logs.log.info("serving", url=url_of(listener), kernel=kernel.active().name)
            await _Server(config).serve([listener])

    uvloop.run(main())


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        # uvicorn's own version raises the signal again, before the service has closed.
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.handle_exit, number, None)
        yield


class _Protocol(HttpToolsProtocol):
    """uvicorn's protocol, with a limit on a request's head and two copies of its body fewer."""

    _head_bytes = 0
    _in_head = True

    def data_received(self, data: bytes) -> None:
        was_in_head, request = self._in_head, self.cycle
        super().data_received(data)
        if was_in_head and self.cycle is request:
            self._head_bytes += len(data)
            if self._head_bytes > HEAD_BYTES_MAX and not self.transport.is_closing():
                self.send_400_response(f"Keep the request's head within {HEAD_BYTES_MAX} bytes.")

    def on_headers_complete(self) -> None:
        self._in_head, self._head_bytes = False, 0
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._in_head = True
        super().on_message_complete()

    def on_body(self, body: bytes) -> None:
        # uvicorn appends to a bytearray, and copies that to bytes. Both are free on empty bytes.
        if not self.cycle.body:
            self.cycle.body = b""  # type: ignore[assignment]
        elif isinstance(self.cycle.body, bytes):
            self.cycle.body = bytearray(self.cycle.body)
        super().on_body(body)


def _keep_freed_memory() -> None:
    """Stops glibc from returning each large buffer to the kernel, only to fault it in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(trim_threshold, 128 * MIB)
        mallopt(mmap_threshold, 32 * MIB)
        mallopt(arena_max, 1)
