"""The calls to nodes, and the witness's to a gateway. The seams are their two HTTP clients."""

import asyncio
import contextlib
import errno
from types import SimpleNamespace

from nacre_auditor.outside import gateway
from nacre_core.runtime.http.client import BadReplyError, ConnectError, ConnectionPool, Reply
from nacre_node.exchange import Request
from nacre_node.fragment_file import Stretch
from nacre_node.server import Server
from simulation.disk import Death
from simulation.loop import CutError

_LINK = SimpleNamespace(getsockname=lambda: ("127.0.0.1", 1))
_PROBLEM_BYTES_MAX = 8192


class Network:
    def __init__(self, world, rng):
        self._world, self._loop, self._rng = world, world.loop, rng
        self.rates = {}  # of each fault, for each message
        self.lossy = ()  # the nodes to and from which a message may be dropped
        self.cuts = []  # each has the names on one side of a partition
        self.on_send = lambda _line, _body: None
        ConnectionPool.__init__ = lambda pool, *_, **__: setattr(pool, "_idle", {})
        ConnectionPool.call = lambda _pool, *arguments: self._call_node(*arguments)
        gateway.connected = lambda _trust: contextlib.nullcontext(
            SimpleNamespace(call=self._call_gateway)
        )

    async def _call_node(self, peer, line, headers, body, limit_bytes):
        content, host = b"".join(body), self._world.hosts.get(peer.url)
        self.on_send(line, content)
        source, node = self._loop.process.name, host and host.running
        if not node:
            await asyncio.sleep(self._latency())
            raise ConnectError from ConnectionRefusedError(errno.ECONNREFUSED, "refused")
        process = host.process
        outcome = process.expect(ConnectionResetError)

        def arrive():
            if reply := self._answer(host, node, line, headers, content):
                self._send(
                    source, host, outcome, self._world.context, process.settle, outcome, reply
                )

        def arrive_again():
            """It may meet a later run of the node."""
            if host.running:
                again = self._answer, host, host.running, line, headers, content
                self._loop.call_soon(*again, context=host.process.context.copy())

        self._send(source, host, outcome, process.context.copy(), arrive)
        if self._strikes("repeat"):
            self._loop.call_later(
                self._rng.expovariate(1), arrive_again, context=self._world.context
            )
        try:
            reply = await outcome
        finally:
            process.callers.pop(outcome, None)
        if len(reply.body) > max(limit_bytes, _PROBLEM_BYTES_MAX):
            raise BadReplyError("sent a longer reply than the call allows")
        return reply

    def _send(self, source, host, outcome, context, deliver, *arguments):
        def travel():
            if any((source in side) != (host.name in side) for side in self.cuts):
                if not outcome.done() or self._rng.random() < 0.9:  # a sender tries for a while
                    self._loop.call_later(0.3, travel, context=self._world.context)
            else:
                self._loop.call_soon(deliver, *arguments, context=context)

        delay = self._latency()
        if host in self.lossy and self._strikes("drop"):
            if self._rng.random() < 0.7:  # else only the deadline ends the call
                reset = host.process.settle, outcome, None, ConnectionResetError()
                self._loop.call_later(delay, *reset, context=self._world.context)
            return
        if self._strikes("delay"):
            is_long = host in self.lossy and self._rng.random() < 0.004
            delay += self._rng.uniform(1, 8) if is_long else self._rng.uniform(0.005, 0.1)
        if self.cuts:
            self._loop.call_later(delay, travel, context=self._world.context)
        else:
            self._loop.call_later(delay, deliver, *arguments, context=context)

    def _answer(self, host, node, line, headers, content):
        method, target = line.split(" ")
        path, _, query = target.partition("?")
        own = {name.lower(): value for name, value in headers.items()}
        request = Request(method, path, query, own, len(content), False, _LINK, content)
        if lie := host.liar and host.liar.instead(request):
            return lie
        with contextlib.suppress(Death), contextlib.ExitStack() as held:
            reply = Server._answer(SimpleNamespace(_handler=node.answer), request, held)
            body = bytearray()
            for part in reply.parts:
                body += (
                    part.file.read(part.offset, part.length) if isinstance(part, Stretch) else part
                )
            if host.liar:
                body = host.liar.alter(request, reply.status, body)
            return Reply(reply.status, {}, memoryview(body))
        return None

    async def _call_gateway(self, peer, line, headers, body, _limit_bytes):
        await asyncio.sleep(self._latency())
        if not (up := [it for it in self._world.gateways if it.running]):
            raise ConnectError
        chosen = self._rng.choice(up)
        method, path = line.split(" ")
        path = peer.url.partition("://gateway")[2] + path
        gone, closers = self._loop.create_future(), self._loop.process.closers
        closers[gone] = gone.cancel
        asked = chosen.running.granted, method, path, headers, b"".join(body), gone
        try:
            return await chosen.process.call(_exchange, *asked)
        except CutError:
            raise ConnectionResetError from None
        finally:
            closers.pop(gone)()

    def _strikes(self, fault):
        if is_struck := self.rates and self._rng.random() < self.rates[fault]:
            self._world.count(f"network: {fault}")
        return is_struck

    def _latency(self):
        return 0.0002 + self._rng.expovariate(1000)


async def _exchange(app, method, path, headers, content, gone):
    async def receive():
        return {"type": "http.request", "body": content}

    async def send(message):
        sent.append(message)

    own = {"authorization": headers["Authorization"], "content-length": str(len(content))}
    scope = {
        "type": "http",
        "method": method,
        "path": path,
        "raw_path": path.encode(),
        "query_string": b"",
        "headers": [(name.encode(), value.encode()) for name, value in own.items()],
        "gone": gone,
    }
    sent = []
    await app(scope, receive, send)
    if not sent:
        raise CutError
    return Reply(sent[0]["status"], {}, memoryview(b"".join(it.get("body", b"") for it in sent)))
