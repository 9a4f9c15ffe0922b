"""A connection's life: no client holds one for long without using it, and no reply is lost."""

import asyncio
import time
from collections import Counter
from typing import Any, ClassVar, Protocol, runtime_checkable

from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from nacre_core.runtime.http.requests import IDLE_S_MAX
from nacre_core.runtime.http.responses import problem_response
from nacre_core.runtime.http.served import served
from nacre_core.runtime.process import logs
from nacre_core.runtime.process.budget import busy
from nacre_core.wire.errors import NacreError

CONNECTIONS_MAX = 2048
REQUESTS_MAX = 1024

_LINGER_S = 30.0
_REQUEST_ID = logs.REQUEST_ID_HEADER.encode()
_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


class _HeldHead:
    """Stands in for a transport, so that a reply's head leaves in one call with what follows."""

    def __init__(self, cycle: RequestResponseCycle) -> None:
        self._cycle, self._transport = cycle, cycle.transport
        self._head: bytes | None = None
        cycle.transport = self  # type: ignore[assignment]

    def write(self, data: bytes) -> None:
        if self._head is None:
            self._head = data
            asyncio.get_running_loop().call_soon(self.flush)
        else:
            self.flush(data)

    def flush(self, *more: bytes) -> None:
        head, self._head, self._cycle.transport = self._head, None, self._transport
        if head is not None and not self._transport.is_closing():
            self._transport.writelines([head, *more])

    def __getattr__(self, name: str) -> Any:
        self.flush()
        return getattr(self._transport, name)


@runtime_checkable
class Refusing(Protocol):
    """An application whose errors are not all problem documents."""

    def refusal(self, scope: Scope, error: NacreError) -> Response: ...


class WatchedProtocol(HttpToolsProtocol):
    # Those that serve no request, the longest idle first.
    _idle: ClassVar[dict["WatchedProtocol", None]] = {}
    _by_address: ClassVar[Counter[str]] = Counter()
    _stall: asyncio.TimerHandle | None = None
    is_last = False  # no request after this one is read

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._gone = self.loop.create_future()
        self._rest(self.timeout_keep_alive)
        self._address = self.client[0] if self.client else ""
        self._by_address[self._address] += 1
        if len(self.connections) > CONNECTIONS_MAX:
            # So that no address can push out the connections of one that has fewer.
            [(greediest, _)] = self._by_address.most_common(1)
            own = (it for it in self._idle if it._address == greediest)
            oldest = next(own, next(iter(self._idle)))
            del self._idle[oldest]
            oldest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._wake()
        if self._stall:
            self._stall.cancel()
        self._gone.cancel()
        self._by_address[self._address] -= 1
        if not self._by_address[self._address]:
            del self._by_address[self._address]
        served.count_closed()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if not self.transport.is_closing():
            self._idle[self] = None

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch_reader(None)

    def resume_writing(self) -> None:
        if self._stall:
            self._stall.cancel()
        super().resume_writing()

    def refusal(self, scope: Scope, error: NacreError) -> Response:
        if isinstance(self.app, Refusing):
            return self.app.refusal(scope, error)
        return problem_response(error)

    def linger(self) -> None:
        """Closes once the client has. Closing on unread bytes would reset the reply away."""
        if self.transport.is_closing():
            return
        self.flow.resume_reading()
        if self.transport.can_write_eof():
            self.transport.write_eof()
        self._rest(_LINGER_S)

    def _rest(self, seconds: float) -> None:
        """Only a whole head ends this wait, so dripping one gains a client nothing."""
        self._wake()
        self._idle[self] = None
        self.timeout_keep_alive_task = self.loop.call_later(seconds, self.transport.close)

    def _wake(self) -> None:
        self._idle.pop(self, None)
        self._unset_keepalive_if_required()

    def _watch_reader(self, unsent_before: int | None) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent == unsent_before:
            self.transport.abort()
        else:
            self._stall = self.loop.call_later(IDLE_S_MAX, self._watch_reader, unsent)

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        async def exchange(scope: Scope, receive: Receive, send: Send) -> None:
            given = next((it for name, it in scope["headers"] if name == _REQUEST_ID), b"")
            request_id, began = logs.begin_request(given.decode("latin-1")), time.monotonic()
            scope["gone"], status, held = self._gone, 0, None

            async def answer(message: Message) -> None:
                nonlocal status, held
                if message["type"] != "http.response.start":
                    cycle.keep_alive |= self.is_last  # `linger` closes it
                    await send(message)
                    if held:
                        held.flush()
                    return
                added = [(_REQUEST_ID, request_id.encode())]
                # The rest of the body may come or not, so no next request could be told from it.
                self.is_last |= cycle.more_body
                if self.is_last:
                    added.append((b"connection", b"close"))
                elif cycle.waiting_for_100_continue and not self.transport.is_closing():
                    # Without it, botocore takes this reply's status for its next reply's too.
                    self.transport.write(_CONTINUE)
                status, held = message["status"], _HeldHead(cycle)
                headers = [it for it in message.get("headers", ()) if it not in added]
                await send({**message, "headers": headers + added})

            if len(self.tasks) > REQUESTS_MAX:
                await self.refusal(scope, busy("requests"))(scope, receive, answer)
            else:
                await app(scope, receive, answer)
            if self.is_last and cycle is self.cycle and cycle.response_complete:
                self.linger()
            served.count(status, seconds := time.monotonic() - began)
            logs.end_request(scope["method"], scope["path"], status, seconds)

        self._wake()
        super()._start_asgi_task(cycle, exchange)  # type: ignore[arg-type]
