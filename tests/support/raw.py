"""HTTP byte by byte, for requests that no client would send."""

import socket
from http.client import parse_headers
from urllib.parse import urlsplit


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)


def next_reply(stream):
    """Its status and its body."""
    status = int(stream.readline().split()[1])
    return status, stream.read(int(parse_headers(stream).get("content-length", 0)))


def replies(url, *pieces):
    """All that comes until the service closes."""
    with connect(url) as link, link.makefile("rb") as stream:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in pieces:
            link.sendall(piece)
        return [next_reply(stream) for _ in iter(lambda: stream.peek(1), b"")]


def statuses(url, *pieces):
    return [status for status, _ in replies(url, *pieces)]
