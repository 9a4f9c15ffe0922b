"""What every service asks of a message's head, and httptools for those that read bodies alone."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import httptools

from nacre_core.buffers import KIB
from nacre_core.wire.errors import InvalidRequestError

HEAD_BYTES_MAX = 64 * KIB
HEADERS_MAX = 256
HEAD_END = b"\r\n\r\n"

TOO_LONG = (
    f"The request's head is too long. Keep it within {HEAD_BYTES_MAX} bytes and "
    f"{HEADERS_MAX} headers."
)
MALFORMED = "The request is not valid HTTP/1.1. Percent-encode its path, and check its headers."

_HOST = re.compile(rb"[^\s/\\@?#,]*")
_AUTHORITY = re.compile(rb"[A-Za-z]+://([^/?]*)")
_USUAL_PORT = re.compile(rb":(80|443)\Z")


class RequestHead(NamedTuple):
    method: str
    target: str
    version: str
    headers: dict[str, str]


class _Fields:
    """Is told what the parser finds."""

    def __init__(self) -> None:
        self.url = b""
        self.headers: list[tuple[bytes, bytes]] = []
        self.head_count = 0

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        if len(self.headers) >= HEADERS_MAX:
            raise InvalidRequestError(TOO_LONG)
        self.headers.append((name.lower(), value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        self.head_count += 1


def parse_request(head: bytes) -> RequestHead:
    parser = httptools.HttpRequestParser(fields := _Fields())
    try:
        parser.feed_data(head)
    except httptools.HttpParserUpgrade:
        pass  # an offer, which we decline
    except httptools.HttpParserError as error:
        raise refusal_for(error) from None
    if fields.head_count != 1:
        raise InvalidRequestError(MALFORMED)
    require_host(version := parser.get_http_version(), fields.url, fields.headers)
    method, target = parser.get_method().decode(), fields.url.decode("latin-1")
    return RequestHead(method, target, version, _as_text(fields.headers))


@lru_cache(maxsize=256)  # most of the nodes' replies have one of a few heads
def parse_reply(head: bytes) -> tuple[int, Mapping[str, str]] | None:
    """Its status and headers. None if it is not HTTP/1.1."""
    parser = httptools.HttpResponseParser(fields := _Fields())
    try:
        parser.feed_data(head)
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        return None
    if fields.head_count != 1 or not head.startswith(b"HTTP/1.1 "):
        return None
    return parser.get_status_code(), _as_text(fields.headers)


def refusal_for(error: httptools.HttpParserError) -> InvalidRequestError:
    cause = error.__context__  # what a callback has raised
    return InvalidRequestError(
        cause.detail if isinstance(cause, InvalidRequestError) else MALFORMED
    )


def require_host(version: str, target: bytes, headers: Iterable[tuple[bytes, bytes]]) -> None:
    """RFC 9112, section 3.2. Else a proxy could take the request to be for another host than we."""
    if version not in ("1.0", "1.1"):
        raise InvalidRequestError(MALFORMED)
    hosts = [value for name, value in headers if name == b"host"]
    if not hosts and version == "1.0":
        return
    if len(hosts) != 1 or not _HOST.fullmatch(hosts[0]):
        raise InvalidRequestError("The request does not name one host. Send one Host header.")
    if (named := _AUTHORITY.match(target)) and _plain(named[1]) != _plain(hosts[0]):
        raise InvalidRequestError("The request's URL and its Host header differ. Make them agree.")


def closes(headers: Mapping[str, str]) -> bool:
    """Whether no message follows this one on its connection."""
    return "close" in headers.get("connection", "").lower()


def _plain(host: bytes) -> bytes:
    return _USUAL_PORT.sub(b"", host.lower())


def _as_text(headers: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    """Repeated headers are joined, so that none of them is dropped unseen."""
    joined: dict[str, str] = {}
    for raw_name, raw_value in headers:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined
