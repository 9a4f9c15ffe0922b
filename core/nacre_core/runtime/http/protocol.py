"""uvicorn's HTTP protocol, without the leniencies that could store something other than was sent.

Left alone, it takes a request that offers an upgrade to have no body, drops the part of a key
after '#', and sets no limit on a head. It also parses all that has come, and so queues requests
without bound and refuses a bad one ahead of its turn. Here a request is parsed only once the one
before it has been answered.
"""

import re

import httptools

from nacre_core.runtime.http import heads
from nacre_core.runtime.http.connections import WatchedProtocol
from nacre_core.runtime.http.requests import BODY_FAULT
from nacre_core.wire.errors import InvalidRequestError

_LINE_ENDS = re.compile(rb"[\r\n]+")
_LAST_CHUNK = b"0\r\n\r\n"


class StrictProtocol(WatchedProtocol):
    _in_head = True
    _declining_upgrade = False
    _bytes_without_progress = 0
    _body_bytes_left: int | None = None  # None for a body in chunks
    _unparsed = b""
    _sought_last_chunk = False

    def data_received(self, data: bytes) -> None:
        self._unparsed += data
        self._sought_last_chunk = False
        try:
            while self._unparsed and not (self.is_last or self._owes_reply()):
                self._parse_some()
        except httptools.HttpParserError as error:
            if not self.is_last:
                self._refuse(heads.refusal_for(error))
        if self._unparsed and self._owes_reply() and not self.cycle.keep_alive:
            self.is_last = True
        if self.is_last:
            self._unparsed = b""
        elif self._unparsed:
            self.flow.pause_reading()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self._unparsed and not self.transport.is_closing():
            self.data_received(b"")

    def on_message_begin(self) -> None:
        if self._owes_reply():
            # After an unusual last chunk. The parser cannot pause, so the client must ask again.
            self.is_last = True
            raise InvalidRequestError(heads.MALFORMED)
        super().on_message_begin()

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_head:  # a trailer must not pass for a header
            if len(self.headers) >= heads.HEADERS_MAX:
                raise InvalidRequestError(heads.TOO_LONG)
            super().on_header(name, value.rstrip(b" \t"))

    def on_headers_complete(self) -> None:
        self._bytes_without_progress = 0
        size = len(self.url) + sum(len(name) + len(value) for name, value in self.headers)
        if size > heads.HEAD_BYTES_MAX:
            raise InvalidRequestError(heads.TOO_LONG)
        if b"#" in self.url or self.parser.get_method() == b"CONNECT":
            raise InvalidRequestError(heads.MALFORMED)
        heads.require_host(self.parser.get_http_version(), self.url, self.headers)
        self._body_bytes_left = _length_in(self.headers)
        self._declining_upgrade = self.parser.should_upgrade()
        if not self._declining_upgrade:
            super().on_headers_complete()
            self._in_head = False
            self.cycle.keep_alive &= self.parser.should_keep_alive()  # as only newer uvicorns do

    def on_body(self, body: bytes) -> None:
        self._bytes_without_progress = 0
        if self._body_bytes_left:
            self._body_bytes_left -= len(body)
        # uvicorn appends to a bytearray, and copies that to bytes. Both are free on empty bytes.
        if not self.cycle.body:
            self.cycle.body = b""  # type: ignore[assignment]
        elif isinstance(self.cycle.body, bytes):
            self.cycle.body = bytearray(self.cycle.body)
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_head, self._bytes_without_progress = True, 0
        if not self._declining_upgrade:
            super().on_message_complete()

    def _owes_reply(self) -> bool:
        """To a request that has come whole."""
        return self._in_head and self.cycle is not None and not self.cycle.response_complete

    def _parse_some(self) -> None:
        end = self._next_stop()
        data, self._unparsed = self._unparsed[:end], self._unparsed[end:]
        self._bytes_without_progress += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            # It is parsed again, as if it had offered no upgrade.
            version = self.parser.get_http_version().encode()
            lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
            lines += [b": ".join(header) for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self._unparsed = b"\r\n".join([*lines, b"", data[upgrade.args[0] :] + self._unparsed])
        if self._bytes_without_progress > heads.HEAD_BYTES_MAX:
            self._refuse(InvalidRequestError(heads.TOO_LONG))

    def _next_stop(self) -> int:
        """The first place at which the request might end."""
        if not self._in_head and self._body_bytes_left:
            return self._body_bytes_left
        if rest := _LINE_ENDS.match(self._unparsed):  # of an end that came in two pieces
            return rest.end()
        mark = heads.HEAD_END
        if not self._in_head:
            if self._sought_last_chunk:  # once for each read, since a body may be full of them
                return len(self._unparsed)
            mark, self._sought_last_chunk = _LAST_CHUNK, True
        at = self._unparsed.find(mark)
        return len(self._unparsed) if at < 0 else at + len(mark)

    def _refuse(self, error: InvalidRequestError) -> None:
        self.is_last = True
        if not self._in_head:
            # Its route runs already, and alone knows whether it has changed anything.
            self.cycle.scope[BODY_FAULT] = error  # type: ignore[literal-required]
            self.cycle.message_event.set()
            return
        begun = {"headers": self.headers or [], "raw_path": getattr(self, "url", b"")}
        reply = self.refusal(begun, error)
        lines = [b"HTTP/1.1 400 Bad Request", *map(b": ".join, reply.raw_headers)]
        self.transport.write(b"\r\n".join([*lines, b"connection: close", b"", bytes(reply.body)]))
        self.linger()


def _length_in(headers: list[tuple[bytes, bytes]]) -> int | None:
    """The parser has refused a length that is no number, is repeated, or stands beside chunks."""
    length: int | None = 0
    for name, value in headers:
        if name == b"content-length":
            length = int(value)
        elif name == b"transfer-encoding":
            if value.lower() != b"chunked":
                raise InvalidRequestError("The only transfer coding taken is `chunked`. Use that.")
            length = None
    return length
