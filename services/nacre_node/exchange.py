"""One request to a node and its reply, in as little of HTTP/1.1 as our own services speak."""

import re
import socket
import ssl
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

from pydantic import BaseModel

from nacre_core.buffers import KIB, Buffer
from nacre_core.runtime.http import heads
from nacre_core.wire.api import PROBLEM_TYPE, Problem
from nacre_core.wire.errors import InvalidRequestError, NacreError
from nacre_node import direct
from nacre_node.fragment_file import Stretch

_TARGET = re.compile(r"(/[!->@-~]*)(?:\?([!-~]*))?")
_LENGTH = re.compile(r"[0-9]{1,12}")


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: dict[str, str]
    length: int
    is_last: bool  # on its connection
    _link: socket.socket
    _begun: bytes
    # Told the length as the body begins to be read, and 0 once it has been.
    on_transfer: Callable[[int], None] = lambda _length: None

    @classmethod
    def receive(cls, link: socket.socket) -> "Request | None":
        """Its head. None if the peer has closed."""
        received, searched = bytearray(), 0
        while (end := received.find(heads.HEAD_END, searched) + 4) < 4:
            if len(received) > heads.HEAD_BYTES_MAX:
                raise InvalidRequestError(heads.TOO_LONG)
            if not (more := link.recv(16 * KIB)):
                return None
            searched = max(len(received) - 3, 0)
            received += more
        method, target, version, headers = heads.parse_request(bytes(received[:end]))
        parts, length = _TARGET.fullmatch(target), headers.get("content-length", "0")
        is_coded = "transfer-encoding" in headers or "content-encoding" in headers
        if not parts or not _LENGTH.fullmatch(length) or is_coded:
            raise InvalidRequestError(
                "A node takes only a path, and a plain body with a Content-Length. Send it so."
            )
        begun = bytes(received[end:])
        # Every reply has its body, which after a HEAD would be taken for the next reply.
        is_last = version == "1.0" or method == "HEAD" or heads.closes(headers)
        is_last |= len(begun) > int(length)
        return cls(method, parts[1], parts[2] or "", headers, int(length), is_last, link, begun)

    @property
    def is_read(self) -> bool:
        return len(self._begun) >= self.length

    @property
    def local_address(self) -> tuple[str, int]:
        host, port = self._link.getsockname()[:2]
        return host.removeprefix("::ffff:"), port

    def body(self) -> memoryview:
        """The caller has checked its length."""
        if self.is_read:
            return memoryview(self._begun)[: self.length]
        body, filled = direct.buffer(self.length), len(self._begun)
        body[:filled] = self._begun
        self.on_transfer(self.length)
        flags = 0 if isinstance(self._link, ssl.SSLSocket) else socket.MSG_WAITALL
        while filled < self.length:
            if not (count := self._link.recv_into(body[filled:], 0, flags)):
                raise ConnectionResetError
            filled += count
        self.length = 0  # is left to read
        self.on_transfer(0)
        return body


class Reply(NamedTuple):
    status: int
    length: int = 0
    parts: Iterable[Buffer | Stretch] = ()
    content_type: str = "application/octet-stream"

    @classmethod
    def of(cls, content: bytes) -> "Reply":
        return cls(HTTPStatus.OK, len(content), [content])

    @classmethod
    def json(cls, document: BaseModel) -> "Reply":
        return cls.of(document.model_dump_json().encode())._replace(content_type="application/json")

    @classmethod
    def refusal(cls, error: NacreError) -> "Reply":
        reply = cls.json(Problem.of(error))
        return reply._replace(status=error.status, content_type=PROBLEM_TYPE)

    def send(self, link: socket.socket, *, is_last: bool) -> None:
        head = (
            f"HTTP/1.1 {self.status:d} {HTTPStatus(self.status).phrase}\r\n"
            f"content-type: {self.content_type}\r\ncontent-length: {self.length}\r\n"
            f"connection: {'close' if is_last else 'keep-alive'}\r\n"
        )
        head += "www-authenticate: Bearer\r\n" * (self.status == HTTPStatus.UNAUTHORIZED)
        unsent: list[Buffer] = [f"{head}\r\n".encode()]
        # Copying a little costs less than sending it piece by piece.
        is_short = isinstance(self.parts, Sequence) and self.length <= 512 * KIB
        for part in self.parts:
            if isinstance(part, Stretch):
                _send_together(link, unsent)
                part.send(link)
            elif is_short or (isinstance(self.parts, Sequence) and len(part) < KIB):
                unsent.append(part)
            else:
                _send_together(link, unsent)
                link.sendall(part)
        _send_together(link, unsent)


def _send_together(link: socket.socket, unsent: list[Buffer]) -> None:
    if unsent:
        link.sendall(b"".join(unsent))
        unsent.clear()
