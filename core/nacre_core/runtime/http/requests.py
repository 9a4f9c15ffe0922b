"""Reading a request: strict decoding, bounded bodies, and clients that go away."""

import asyncio
import base64
import hashlib
import json
import re
from collections.abc import AsyncIterable, AsyncIterator, Coroutine, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from itertools import islice
from typing import Any, TypeVar, cast
from urllib.parse import unquote_to_bytes

from pydantic import BaseModel
from starlette.requests import ClientDisconnect, Request
from starlette.types import Scope

from nacre_core.buffers import KIB, MIB, Buffer, Rope
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire import documents, errors
from nacre_core.wire.api import PAGE_ENTRIES_MAX

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)

JSON_BYTES_MAX = 64 * KIB
JSON_TOKENS_MAX = 20_000
IDLE_S_MAX = 60.0
BODY_FAULT = "body_fault"  # in a scope: why the rest of the body cannot be read

_BAD_ESCAPE = re.compile(r"%(?![0-9A-Fa-f]{2})")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[,\[{]', re.DOTALL)


def decoded(encoded: str, what: str) -> str:
    """Undoes percent-encoding, and refuses what lenient decoders would silently change."""
    if _BAD_ESCAPE.search(encoded):
        raise errors.InvalidRequestError(f"{what} has a stray '%'. Write a percent sign as %25.")
    try:
        text = unquote_to_bytes(encoded.encode("latin-1")).decode()
    except UnicodeError:
        raise errors.InvalidRequestError(f"{what} is not valid UTF-8. Encode it so.") from None
    if "\0" in text:
        raise errors.InvalidRequestError(f"{what} holds a NUL character. Remove it.")
    return text


def query(request: Request, *known: str) -> dict[str, str]:
    """Refuses unknown and repeated parameters, so that none is silently ignored."""
    values: dict[str, str] = {}
    for pair in filter(None, request.scope["query_string"].decode("latin-1").split("&")):
        name, _, value = pair.partition("=")
        if name not in known or name in values:
            takes = f"each of {', '.join(known)} at most once" if known else "none"
            raise errors.InvalidRequestError(
                f"The query parameter {name[:40]!r} is out of place. This route takes {takes}."
            )
        values[name] = decoded(value.replace("+", " "), f"The parameter {name}")
    return values


def paging(values: Mapping[str, str]) -> tuple[str, int]:
    """A listing's `after` and `limit`."""
    limit = values.get("limit", str(PAGE_ENTRIES_MAX))
    if not re.fullmatch(r"[0-9]{1,9}", limit) or not 1 <= int(limit) <= PAGE_ENTRIES_MAX:
        raise errors.InvalidRequestError(f"Give `limit` as a number from 1 to {PAGE_ENTRIES_MAX}.")
    return values.get("after", ""), int(limit)


def declared_length(request: Request) -> int | None:
    """None for a body that comes in chunks."""
    if "transfer-encoding" in request.headers:
        return None
    return int(request.headers.get("content-length", 0))


async def body_chunks(request: Request) -> AsyncIterator[Buffer]:
    """Raises if the client goes away or falls silent, so a part is never taken for the whole."""
    while True:
        try:
            async with asyncio.timeout(IDLE_S_MAX):
                message = await request.receive()
        except TimeoutError:
            raise errors.RequestTimeoutError(
                f"No data came for {IDLE_S_MAX:.0f} seconds, so nothing was stored. Send it again.",
                headers={"Connection": "close"},
            ) from None
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        if fault := request.scope.get(BODY_FAULT):
            raise fault
        yield message.get("body", b"")
        if not message.get("more_body"):
            return


async def while_connected(scope: Scope, work: Coroutine[Any, Any, T]) -> T:
    """Stops `work` if the client goes away."""
    gone: asyncio.Future[None] = scope["gone"]  # which the connection ends
    task, is_working = cast(asyncio.Task[Any], asyncio.current_task()), True

    def stop(_gone: object) -> None:
        if is_working:
            task.cancel()

    gone.add_done_callback(stop)
    try:
        return await work
    except asyncio.CancelledError:
        if gone.done() and not task.uncancel():
            raise ClientDisconnect from None
        raise
    finally:
        is_working = False
        gone.remove_done_callback(stop)


def require_within(length: int, limit_bytes: int) -> None:
    if length > limit_bytes:
        raise errors.TooLargeError(f"The body is too large. Keep it within {limit_bytes} bytes.")


async def gathered(chunks: AsyncIterable[Buffer], length: int | None, limit_bytes: int) -> Rope:
    """A document. It holds memory and a request's place that others wait for, so must not drip."""
    require_within(length or 0, limit_bytes)
    body, deadline_s = Rope(), 10 + 4 * (length or limit_bytes) / MIB
    try:
        async with asyncio.timeout(deadline_s):
            async for chunk in chunks:
                body.append(chunk)
                require_within(len(body), limit_bytes)
    except TimeoutError:
        raise errors.RequestTimeoutError(
            f"The body did not come within {deadline_s:.0f} seconds. Send it again."
        ) from None
    return body


async def read_body(request: Request, limit_bytes: int) -> Rope:
    body = await gathered(body_chunks(request), declared_length(request), limit_bytes)
    if (claimed := request.headers.get("content-md5")) is not None:
        digest = hashlib.md5(bytes(body), usedforsecurity=False).digest()
        if claimed != base64.b64encode(digest).decode():
            raise errors.InvalidRequestError(
                "The body does not match its Content-MD5, so nothing was done. Send it again."
            )
    return body


async def read_json(request: Request, model: type[Model], limit: int = JSON_BYTES_MAX) -> Model:
    """Ignores the content type, which `curl -d` gets wrong. No body means no fields."""
    return await parse_json(await read_body(request, limit), model)


async def parse_json(body: Rope, model: type[Model]) -> Model:
    def parse() -> Model:
        _require_few_tokens(text := bytes(body))
        return documents.parse(model, text)

    return parse() if len(body) <= JSON_BYTES_MAX else await compute(parse)


def _require_few_tokens(text: bytes) -> None:
    """Each value, and each error about one, takes a hundred times the bytes that ask for it."""
    tokens = _JSON_TOKEN.finditer(text.decode(json.detect_encoding(text), "replace"))
    if next(islice(tokens, JSON_TOKENS_MAX, None), None):
        raise errors.InvalidRequestError(
            "The JSON has too many names and values. Send fewer at once."
        )


def http_date(text: str | None) -> datetime | None:
    """None for a malformed date too, which RFC 9110 has a server ignore."""
    if not text:
        return None
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
