"""Calls between our own services: as little of HTTP/1.1 as they speak, over kept connections.

A general client costs several times the CPU for a small call, and copies a large reply. Here
httptools sees only the head, and the kernel writes the body straight into one buffer. The peer is
not trusted, so nothing is unbounded.
"""

import asyncio
import contextlib
import os
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from nacre_core.buffers import KIB, MIB, Buffer
from nacre_core.field import kernel
from nacre_core.runtime.http import heads, tls
from nacre_core.runtime.process import logs
from nacre_core.wire.names import port_of

_HEAD_BYTES_MAX = 8 * KIB
# Shorter than our servers keep a connection, so that none is closed as it is being used.
_IDLE_S_MAX = 30
_IDLE_LINKS_MAX = 64
_CONNECT_S_MAX = 15
_LENGTH_DIGITS_MAX = 12


class ConnectError(Exception):
    """The peer has seen nothing of the request. The cause says why."""


class BadReplyError(Exception):
    pass


class Peer(NamedTuple):
    url: str
    tls_name: str  # which its certificate must have, whatever its address


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: memoryview

    def header(self, name: str) -> str | None:
        value = self.headers.get(name.lower())
        return value if value and value.isascii() and value.isprintable() else None


class _Link(asyncio.BufferedProtocol):
    transport: asyncio.Transport

    def __init__(self, idle: dict["_Link", float]) -> None:
        self._idle = idle
        self._start = bytearray(_HEAD_BYTES_MAX)
        self._target, self._filled = memoryview(self._start), 0
        self._reply: Reply | None = None
        self._answered: asyncio.Future[Reply] | None = None
        self._drained: asyncio.Future[None] | None = None
        self._limit_bytes = 0

    async def exchange(self, head: bytes, body: Sequence[Buffer], limit_bytes: int) -> Reply:
        answered: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._answered, self._limit_bytes = answered, limit_bytes
        # In steps, since TLS would else hold a copy of it all.
        pieces = [memoryview(it)[at : at + MIB] for it in body for at in range(0, len(it), MIB)]
        if self.transport.is_closing():
            raise ConnectionResetError
        joined = 1 if pieces and len(pieces[0]) < MIB else 0
        self.transport.writelines([head, *pieces[:joined]])
        for piece in pieces[joined:]:
            if self._drained:
                await self._drained
            if answered.done() or self.transport.is_closing():  # a refusal needs no more
                self.transport.abort()
                break
            self.transport.write(piece[self._write_now(piece) :])
        return await answered

    def get_buffer(self, _size_hint: int) -> memoryview:
        return self._target[self._filled :]

    def buffer_updated(self, count: int) -> None:
        self._filled += count
        try:
            if self._answered is None or self._answered.done():
                raise BadReplyError("sent what nobody had asked for")
            self._reply = self._reply or self._parse_head()
        except BadReplyError as error:
            self._fail(error)
            return
        if self._reply and self._filled == len(self._target):
            self._answered.set_result(self._reply)
            self._answered = self._reply = None
            self._target, self._filled = memoryview(self._start), 0
            self.resume_writing()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.transport = transport

    def connection_lost(self, _error: Exception | None) -> None:
        self._fail(ConnectionResetError())

    def pause_writing(self) -> None:
        self._drained = asyncio.get_running_loop().create_future()

    def resume_writing(self) -> None:
        drained, self._drained = self._drained, None
        if drained and not drained.done():
            drained.set_result(None)

    def drop(self) -> None:
        self._answered = None
        self._fail(ConnectionResetError())

    def _write_now(self, piece: memoryview) -> int:
        """As much as the socket takes. The transport would keep the GIL while the kernel copies."""
        if self.transport.get_write_buffer_size() or self.transport.get_extra_info("ssl_object"):
            return 0
        try:
            return os.write(self.transport.get_extra_info("socket").fileno(), piece)
        except OSError:
            return 0

    def _parse_head(self) -> Reply | None:
        if (end := self._start.find(heads.HEAD_END, 0, self._filled) + 4) < 4:
            if self._filled == _HEAD_BYTES_MAX:
                raise BadReplyError("sent a malformed reply")
            return None
        begun = self._target[end : self._filled]
        status, headers = heads.parse_reply(bytes(self._target[:end])) or (0, {})
        # The parser has refused a length that is no number, or is repeated.
        declared = headers.get("content-length", "0" if status == HTTPStatus.NO_CONTENT else "")
        is_framed = 0 < len(declared) <= _LENGTH_DIGITS_MAX and "transfer-encoding" not in headers
        if not (200 <= status < 600 and is_framed) or len(begun) > (length := int(declared)):
            raise BadReplyError("sent a malformed reply")
        if length > max(self._limit_bytes, _HEAD_BYTES_MAX):
            raise BadReplyError("sent a longer reply than the call allows")
        self._target, self._filled = memoryview(kernel.active().allocate(length)), len(begun)
        self._target[: len(begun)] = begun
        return Reply(status, headers, self._target)

    def _fail(self, error: Exception) -> None:
        if self._answered and not self._answered.done():
            self._answered.set_exception(error)
        self._reply, self._target, self._filled = None, memoryview(self._start), 0
        self._idle.pop(self, None)
        self.resume_writing()
        self.transport.abort()


class ConnectionPool:
    def __init__(self, authority: str, *, any_name: bool = False) -> None:
        """`authority` is the one certificate that it trusts."""
        self._trust = tls.trusting(authority, any_name=any_name) if authority else True
        # Each with the time since which it has been idle.
        self._idle: dict[Peer, dict[_Link, float]] = defaultdict(dict)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        for link in [link for idle in self._idle.values() for link in idle]:
            link.drop()

    async def call(
        self,
        peer: Peer,
        line: str,
        headers: Mapping[str, str],
        body: Sequence[Buffer],
        limit_bytes: int,
    ) -> Reply:
        """`line` is the method and the path. The caller sets the deadline.

        A call on a kept connection is made again if that breaks, so it must be safe to repeat.
        """
        lines = [f"{line} HTTP/1.1", f"Host: {_address(peer.url)[0]}"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        if request_id := logs.request_id.get():
            lines.append(f"{logs.REQUEST_ID_HEADER}: {request_id}")
        head = "\r\n".join([*lines, f"Content-Length: {sum(map(len, body))}", "", ""]).encode()
        idle = self._idle[peer]
        while idle and "Connection" not in headers:
            link, since = idle.popitem()
            if time.monotonic() - since < _IDLE_S_MAX:
                try:
                    return await self._use(link, idle, head, body, limit_bytes)
                except OSError:  # it may have died with an earlier run of the peer
                    with contextlib.suppress(ConnectError):
                        fresh = await self._connect(peer)
                        return await self._use(fresh, idle, head, body, limit_bytes)
                    raise  # since the peer may have seen the request
            link.drop()
        return await self._use(await self._connect(peer), idle, head, body, limit_bytes)

    async def _use(
        self, link: _Link, idle: dict[_Link, float], head: bytes, body: Sequence[Buffer], limit: int
    ) -> Reply:
        try:
            reply = await link.exchange(head, body, limit)
        except BaseException:
            link.drop()
            raise
        spent = heads.closes(reply.headers) or link.transport.is_closing()
        if spent or link.transport.get_write_buffer_size() or len(idle) >= _IDLE_LINKS_MAX:
            link.drop()
        else:
            idle[link] = time.monotonic()
        return reply

    async def _connect(self, peer: Peer) -> _Link:
        try:
            _, host, port, secure = _address(peer.url)
            async with asyncio.timeout(_CONNECT_S_MAX):
                _, link = await asyncio.get_running_loop().create_connection(
                    lambda: _Link(self._idle[peer]),
                    host,
                    port,
                    ssl=self._trust if secure else None,
                    server_hostname=peer.tls_name if secure else None,
                )
        except (OSError, ValueError) as error:
            raise ConnectError from error
        return link


@lru_cache(maxsize=4096)
def _address(url: str) -> tuple[str, str, int, bool]:
    try:
        parts = urlsplit(url)
        return parts.netloc, parts.hostname or "", port_of(url), parts.scheme == "https"
    except ValueError as error:
        raise ConnectError from error
