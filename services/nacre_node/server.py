"""A node's server: a thread for each connection.

All of a node's work blocks on its disk. Handing each call from an event loop to a thread and back
cost more than the work.
"""

import asyncio
import contextlib
import signal
import socket
import ssl
import threading
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from nacre_core.buffers import KIB, MIB
from nacre_core.runtime.process import logs, startup
from nacre_core.runtime.process.tasks import background, every
from nacre_core.wire.errors import InvalidRequestError, UnavailableError
from nacre_node.exchange import Reply, Request

# What it enters in the stack is held until its reply has been sent.
Handler = Callable[[Request, contextlib.ExitStack], Reply]

CONNECTIONS_MAX = 1024

_TRANSFER_S = 20.0
_SLOW_BYTES_PER_S = MIB // 4
_WORK_S = 600.0  # more than any caller waits
_LINGER_S = 5.0


@dataclass(eq=False)
class _Connection:
    link: socket.socket
    deadline: float
    is_idle: bool = True

    def allow(self, seconds: float, *, idle: bool = False) -> None:
        """In all, so dripping gains a peer nothing."""
        self.deadline, self.is_idle = time.monotonic() + seconds, idle

    def expect(self, length: int) -> None:
        """A transfer of so many bytes; or with 0, the node's own work."""
        self.allow(_TRANSFER_S + length / _SLOW_BYTES_PER_S if length else _WORK_S)


class Server:
    def __init__(
        self, handler: Handler, listener: socket.socket, tls: ssl.SSLContext | None
    ) -> None:
        self._handler = handler
        self._listener = listener
        self._tls = tls
        self._connections: set[_Connection] = set()
        self._lock = threading.Lock()  # so that no socket is cut as it is being closed
        self._is_stopping = False

    def run(self, beside: Coroutine[Any, Any, None], stop_s: float) -> None:
        """Serves until SIGINT or SIGTERM, then lets running requests finish for up to `stop_s`."""
        startup.prepare()
        asyncio.run(self._run(beside, stop_s))

    async def _run(self, beside: Coroutine[Any, Any, None], stop_s: float) -> None:
        async def cut_overdue() -> None:
            self._cut(lambda connection: connection.deadline < time.monotonic())

        loop, told = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, told.set)
        self._listener.setblocking(False)
        async with background(beside), background(every(1, cut_overdue, "cutting connections")):
            async with background(every(0.01, self._accept, "accepting a connection")):
                await told.wait()
            self._is_stopping, give_up_at = True, time.monotonic() + stop_s
            self._listener.close()
            while self._connections and time.monotonic() < give_up_at:
                self._cut(lambda connection: connection.is_idle)
                await asyncio.sleep(0.02)

    async def _accept(self) -> None:
        while True:
            link, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            await asyncio.sleep(0)  # a flood must not keep the other tasks from their turns
            if len(self._connections) >= CONNECTIONS_MAX and not self._make_room():
                link.close()
                continue
            with contextlib.suppress(OSError):  # the peer has gone already
                link.setblocking(True)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self._tls:
                    link = self._tls.wrap_socket(link, True, do_handshake_on_connect=False)
                connection = _Connection(link, time.monotonic() + startup.KEEP_ALIVE_S)
                with self._lock:
                    threading.Thread(target=self._serve, args=[connection], daemon=True).start()
                    self._connections.add(connection)

    def _make_room(self) -> bool:
        with self._lock:
            idle = [connection for connection in self._connections if connection.is_idle]
        oldest = min(idle, key=lambda connection: connection.deadline, default=None)
        self._cut(lambda connection: connection is oldest)
        return oldest is not None

    def _cut(self, is_chosen: Callable[[_Connection], bool]) -> None:
        with self._lock:
            for connection in filter(is_chosen, self._connections):
                connection.is_idle = False
                with contextlib.suppress(OSError):
                    # Not TLS's own, which is not safe while another thread reads.
                    socket.socket.shutdown(connection.link, socket.SHUT_RDWR)

    def _serve(self, connection: _Connection) -> None:
        link = connection.link
        try:
            while self._exchange(connection):
                connection.allow(startup.KEEP_ALIVE_S, idle=True)
            # Closing on unread bytes would reset the reply away.
            connection.allow(_LINGER_S, idle=True)
            with self._lock:
                link.shutdown(socket.SHUT_WR)
            while link.recv(64 * KIB):
                pass
        except OSError:
            pass
        finally:
            with self._lock:
                self._connections.discard(connection)
                link.close()

    def _exchange(self, connection: _Connection) -> bool:
        """Whether another may follow."""
        try:
            if (request := Request.receive(connection.link)) is None:
                return False
        except InvalidRequestError as error:
            Reply.refusal(error).send(connection.link, is_last=True)
            return False
        began = time.monotonic()
        logs.begin_request(request.headers.get(logs.REQUEST_ID_HEADER, ""))
        with contextlib.ExitStack() as held:
            connection.expect(0)
            request.on_transfer = connection.expect
            reply = self._answer(request, held)
            is_last = request.is_last or not request.is_read or self._is_stopping
            connection.expect(reply.length + 1)
            reply.send(connection.link, is_last=is_last)
        logs.end_request(request.method, request.path, reply.status, time.monotonic() - began)
        return not is_last

    def _answer(self, request: Request, held: contextlib.ExitStack) -> Reply:
        try:
            return self._handler(request, held)
        except (ConnectionError, ssl.SSLError):
            raise
        except Exception as error:
            if isinstance(error, OSError):
                error = UnavailableError(f"The node's disk reports: {error.strerror}.")
            return Reply.refusal(logs.explained(error, request.method, request.path))
