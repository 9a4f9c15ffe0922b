"""Copying an object, or a range of one into a part."""

import asyncio
import re
from collections.abc import Awaitable, Callable

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nacre_core.runtime.http import requests
from nacre_core.runtime.http.responses import explained
from nacre_core.runtime.process.tasks import cancel
from nacre_core.wire.errors import InvalidRequestError
from nacre_gateway.s3 import (
    describing,
    digests,
    errors,
    locking,
    multipart,
    rendering,
    stamps,
)
from nacre_gateway.s3.call import BODY_BYTES_MAX, ENCRYPTED, Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head, check_name, pairs_in, unescaped, version_in
from nacre_gateway.s3.reading import part_number
from nacre_gateway.s3.rendering import Fields
from nacre_store.api import Description, MarkerError, Source

SOURCE_HEADER = "x-amz-copy-source"

# A reply's fields, and its headers.
_Result = tuple[Fields, dict[str, str]]

_SOURCE_VERSION = f"{SOURCE_HEADER}-version-id"
_RANGE = re.compile(r"bytes=([0-9]{1,19})-([0-9]{1,19})")
_SILENCE_S_MAX = 10.0


async def copy_object(call: Call) -> Response:
    head, source = call.head, _source(call.head, range)
    if head.headers.keys() & {f"{SOURCE_HEADER}-range", "x-amz-write-offset-bytes"}:
        raise S3Error("InvalidArgument", "A copy is of a whole object. For a range, copy a part.")
    new_metadata = head.choice("x-amz-metadata-directive", "COPY", "REPLACE") == "REPLACE"
    new_tags = head.choice("x-amz-tagging-directive", "COPY", "REPLACE") == "REPLACE"
    algorithm = digests.algorithm_in(head.headers, "x-amz-checksum-algorithm")
    restated = head.headers.keys() & {describing.CLASS_HEADER, *ENCRYPTED}
    restated |= {it for it in head.headers if it.startswith(locking.HEADER_PREFIX)}
    is_changed = new_metadata or new_tags or algorithm or restated or source.version
    if source[:2] == call.name and not is_changed:
        raise S3Error(
            "InvalidRequest", "A copy onto itself must change something. Use the REPLACE directive."
        )
    given = describing.description(call)

    def describe(old: Description) -> Description:
        tags = (given if new_tags else old).tags
        own = {name: getattr(given, name) for name in ("lock", "is_public", "storage_class")}
        return (given if new_metadata else old).model_copy(update={"tags": tags, **own})

    async def copy() -> _Result:
        old, new = await call.store.copy(source, call.target, describe, algorithm)
        fields = {"LastModified": new.info.modified_at, "ETag": new.info.etag}
        headers = stamps.of_write(new) | stamps.version(old, _SOURCE_VERSION)
        return fields | digests.as_fields(new.extras), headers

    return _Patient("CopyObjectResult", copy)


async def copy_part(call: Call) -> Response:
    header = call.head.headers.get(f"{SOURCE_HEADER}-range")
    source = _source(call.head, lambda size: source_span(header, size))
    number, upload = part_number(call.head), multipart.named(call)

    async def copy() -> _Result:
        plan, part, old = await upload.copy_part(number, source)
        return multipart.part_fields(plan, part), stamps.version(old, _SOURCE_VERSION)

    return _Patient("CopyPartResult", copy)


def source_span(header: str | None, size: int) -> range:
    first, end = 0, size
    if header is not None:
        match = _RANGE.fullmatch(header)
        if not match or int(match[1]) > int(match[2]):
            raise S3Error("InvalidArgument", "Write the source's range as bytes=FIRST-LAST.")
        first, end = int(match[1]), int(match[2]) + 1
    if end > size:
        raise S3Error("InvalidArgument", f"The range leaves the source's {size} bytes. Shorten it.")
    if end - first > BODY_BYTES_MAX:
        raise S3Error("InvalidRequest", "A part holds 5 GiB at most. Copy a shorter range.")
    return range(first, end)


def _source(head: Head, span_of: Callable[[int], range]) -> Source:
    if head.headers.get("content-length", "0") != "0":
        raise S3Error("InvalidRequest", "A copy takes no body. Leave it out.")
    path, _, query = head.headers[SOURCE_HEADER].partition("?")
    bucket, _, key = unescaped(path, "The copy's source").removeprefix("/").partition("/")
    parameters = pairs_in(query)
    if not (bucket and key) or parameters.keys() - {"versionId"}:
        raise S3Error("InvalidArgument", f"Write {SOURCE_HEADER} as BUCKET/KEY, percent-encoded.")
    check_name(bucket, key)
    version = version_in(parameters.get("versionId"))
    return Source(bucket, key, head.conditions(f"{SOURCE_HEADER}-"), span_of, version)


class _Patient(Response):
    """As S3 does: a long copy is answered with 200 and spaces, and then its result or its error."""

    def __init__(self, root_name: str, work: Callable[[], Awaitable[_Result]]) -> None:
        super().__init__()
        self._root_name = root_name
        self._work = work

    async def _do(self) -> _Result:
        try:
            return await self._work()
        except MarkerError:
            raise InvalidRequestError(
                "The source is a delete marker. Name another version."
            ) from None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        last = await requests.while_connected(scope, self._await_result(scope, send))
        await send({"type": "http.response.body", "body": last.encode()})

    async def _await_result(self, scope: Scope, send: Send) -> str:
        working = asyncio.ensure_future(self._do())
        try:
            if (await asyncio.wait([working], timeout=_SILENCE_S_MAX))[0]:
                fields, own = working.result()
                reply = rendering.reply(self._root_name, fields, own | ENCRYPTED)
                await _begin(send, reply.raw_headers)
                return bytes(reply.body).decode()
            headers = {"content-type": rendering.MEDIA_TYPE, **ENCRYPTED}
            await _begin(send, [(name.encode(), value.encode()) for name, value in headers.items()])
            filler = rendering.DECLARATION.encode()
            while not working.done():
                await send({"type": "http.response.body", "body": filler, "more_body": True})
                filler = b" "
                await asyncio.wait([working], timeout=_SILENCE_S_MAX)
            if isinstance(error := working.exception(), Exception):
                return errors.document(
                    error if isinstance(error, S3Error) else explained(error, scope)
                )
            return rendering.root(self._root_name, working.result()[0])
        finally:
            await cancel([working])


async def _begin(send: Send, headers: list[tuple[bytes, bytes]]) -> None:
    await send({"type": "http.response.start", "status": 200, "headers": headers})
