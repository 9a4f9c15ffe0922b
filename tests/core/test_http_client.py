"""The client for calls between services, against peers that misbehave."""

import asyncio
import contextlib

import pytest

from nacre_core.runtime.http.client import BadReplyError, ConnectionPool, Peer
from support.data import MIB, payload


def head(length, status=b"200 OK"):
    return b"HTTP/1.1 %b\r\ncontent-length: %d\r\n\r\n" % (status, length)


def call(replies, body=b"", calls=1):
    """Each reply is a list of pieces. After the last reply, the peer closes."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            for pieces in replies:
                await reader.readuntil(b"\r\n\r\n")
                for piece in pieces:
                    writer.write(piece)
                    await asyncio.sleep(0.01)

    async def run():
        async with (
            await asyncio.start_server(serve, "127.0.0.1", 0) as server,
            ConnectionPool("") as pool,
        ):
            peer = Peer(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", "")
            return [await pool.call(peer, "PUT /", {}, [body], 2 * MIB) for _ in range(calls)]

    return [(reply.status, bytes(reply.body)) for reply in asyncio.run(run())]


def test_a_reply_may_come_in_any_pieces_and_a_dead_connection_is_replaced():
    whole = head(MIB) + payload(MIB)
    assert call([[whole[:9], whole[9:50], whole[50:]]], calls=3) == [(200, payload(MIB))] * 3


def test_headers_may_be_written_in_any_way_that_http_allows():
    reply = b"HTTP/1.1 200 OK\r\nContent-Length:2 \r\nCONNECTION: Close\r\n\r\nok"
    assert call([[reply], [head(0)]], calls=2) == [(200, b"ok")] * 2


@pytest.mark.parametrize(
    "reply",
    [
        head(2 * MIB + 1),
        head(1) + b"two",
        head(0, b"100 Continue"),
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\n" + b"x" * 10_000,
        head(1)[:-2] + b"content-length: 2\r\n\r\nx",
        head(1)[:-2] + b"Transfer-Encoding: chunked\r\n\r\n1",
        b"\x16\x03\r\n\r\n",
    ],
    ids=range(8),
)
def test_a_reply_that_is_malformed_or_too_long_is_refused(reply):
    with pytest.raises(BadReplyError):
        call([[reply]])


def test_a_reply_that_is_cut_short_is_never_taken_for_whole():
    with pytest.raises(ConnectionError):
        call([[head(100) + b"part"]])


def test_an_early_refusal_ends_a_long_request():
    assert call([[head(2, b"413 Too Large") + b"no", b""]], bytes(64 * MIB)) == [(413, b"no")]


def test_a_peer_that_has_seen_a_request_is_never_called_unreached():
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(head(0))
        await reader.readuntil(b"\r\n\r\n")
        servers[0].close()
        writer.close()

    async def run():
        servers.append(await asyncio.start_server(serve, "127.0.0.1", 0))
        peer = Peer(f"http://127.0.0.1:{servers[0].sockets[0].getsockname()[1]}", "")
        async with ConnectionPool("") as pool:
            for _ in range(2):
                await pool.call(peer, "GET /", {}, [], 0)

    servers = []
    with pytest.raises(ConnectionError):
        asyncio.run(run())
