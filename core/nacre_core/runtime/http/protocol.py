"""uvicorn's HTTP protocol, without the leniencies that could store something other than was sent.

Left alone, it takes a request that offers an upgrade to have no body, drops the part of a key
after '#', and sets no limit on a head.
"""

import httptools

from nacre_core.buffers import KIB
from nacre_core.runtime.http.connections import WatchedProtocol
from nacre_core.wire.errors import InvalidRequestError

HEAD_BYTES_MAX = 64 * KIB

_HEAD_TOO_LONG = f"The request's head is too long. Keep it within {HEAD_BYTES_MAX} bytes."
_MALFORMED = "The request is not valid HTTP/1.1. Percent-encode its path, and check its headers."


class StrictProtocol(WatchedProtocol):
    _in_head = True
    _declining_upgrade = False
    _bytes_without_progress = 0

    def data_received(self, data: bytes) -> None:
        if self.lingering:
            return
        self._bytes_without_progress += len(data)
        try:
            while data := self._feed(data):
                pass
        except httptools.HttpParserError as error:
            cause = error.__context__
            self._refuse(cause.detail if isinstance(cause, InvalidRequestError) else _MALFORMED)
        else:
            if self._bytes_without_progress > HEAD_BYTES_MAX:
                self._refuse(_HEAD_TOO_LONG)

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_head:  # a trailer must not pass for a header
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        self._bytes_without_progress = 0
        if len(self.url) + sum(len(name) + len(v) for name, v in self.headers) > HEAD_BYTES_MAX:
            raise InvalidRequestError(_HEAD_TOO_LONG)
        if b"#" in self.url or self.parser.get_method() == b"CONNECT":
            raise InvalidRequestError(_MALFORMED)
        if any(
            name == b"transfer-encoding" and v.lower() != b"chunked" for name, v in self.headers
        ):
            raise InvalidRequestError("The only transfer coding taken is `chunked`. Use that.")
        self._declining_upgrade = self.parser.should_upgrade()
        if not self._declining_upgrade:
            self._in_head = False
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_without_progress = 0
        # uvicorn appends to a bytearray, and copies that to bytes. Both are free on empty bytes.
        if not self.cycle.body:
            self.cycle.body = b""  # type: ignore[assignment]
        elif isinstance(self.cycle.body, bytes):
            self.cycle.body = bytearray(self.cycle.body)
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_head = True
        if not self._declining_upgrade:
            super().on_message_complete()

    def _feed(self, data: bytes) -> bytes:
        """Returns what must be parsed again: a request as if it had offered no upgrade."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            version = self.parser.get_http_version().encode()
            lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
            lines += [b": ".join(header) for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            return b"\r\n".join([*lines, b"", data[upgrade.args[0] :]])
        return b""

    def _refuse(self, detail: str) -> None:
        # In the middle of a reply, these bytes would be taken for part of it.
        if self.cycle and self.cycle.response_started and not self.cycle.response_complete:
            self.transport.close()
            return
        error = InvalidRequestError(detail, headers={"Connection": "close"})
        begun = {"headers": self.headers or [], "raw_path": getattr(self, "url", b"")}
        reply = self.refusal(begun, error)
        lines = [b"HTTP/1.1 400 Bad Request", *map(b": ".join, reply.raw_headers)]
        self.transport.write(b"\r\n".join([*lines, b"", bytes(reply.body)]))
        self.linger()
