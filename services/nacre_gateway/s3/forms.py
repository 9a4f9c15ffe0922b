"""Uploads from HTML forms. The fields come first, and then the file streams like any other."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator
from dataclasses import replace
from http import HTTPStatus
from typing import Self
from urllib.parse import quote, urlencode, urlsplit, urlunsplit

from multipart import MultipartError, MultipartSegment, PushMultipartParser, parse_options_header
from starlette.requests import Request
from starlette.responses import Response

from nacre_core.buffers import KIB
from nacre_core.runtime.http import requests, unheeded
from nacre_gateway import proxies
from nacre_gateway.s3 import (
    describing,
    digests,
    form_policy,
    parsing,
    payload,
    rendering,
    stamps,
    tagging,
)
from nacre_gateway.s3.call import BODY_BYTES_MAX, ENCRYPTED, Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.head import Head, check_name
from nacre_store.api import Incoming

FIELDS_BYTES_MAX = 20 * KIB

_FIELDS_S_MAX = 10.0
_AS_HEADERS = ("content-type", "content-md5", *describing.KEPT_HEADERS)
_OF_SIGNATURE = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")

# A part's head, some of its bytes, or None at its end.
_Event = MultipartSegment | bytes | bytearray | None


def is_form(head: Head) -> bool:
    kind = head.headers.get("content-type", "").lower()
    is_at_bucket = bool(head.bucket) and not head.key and "delete" not in head.query
    return head.method == "POST" and is_at_bucket and kind.startswith("multipart/form-data")


class Form:
    """`begun`, then `as_put` once its signature holds, and then `store`."""

    def __init__(self, request: Request, head: Head) -> None:
        self.fields: dict[str, str] = {}  # by their names in lower case
        self._request = request
        self._head = head
        self._events = self._parse()
        self._sizes = range(0)
        self._other_bytes = 0

    @classmethod
    async def begun(cls, request: Request, head: Head) -> Self:
        """It has been read up to its file."""
        if stray := [*unheeded.conditions(head.method, head.headers)]:
            raise lacking(f"{stray[0][:60]} on a form")
        form = cls(request, head)
        try:
            async with asyncio.timeout(_FIELDS_S_MAX):
                file_name = await form._read_fields()
        except TimeoutError:
            raise S3Error("RequestTimeout", "The form came too slowly. Send it again.") from None
        if not form.fields.get("key"):
            raise S3Error("InvalidArgument", "The form has no key before its file. Add it.")
        base_name = re.split(r"[/\\]", file_name)[-1]
        form.fields["key"] = form.fields["key"].replace("${filename}", base_name)
        return form

    def as_put(self, now: float) -> Head:
        """The head of the PUT that would do the same."""
        bucket, key = self._head.bucket, self.fields["key"]
        self._sizes = form_policy.require(self.fields | {"bucket": bucket}, now)
        check_name(bucket, key)
        headers = {
            "x-amz-acl" if name == "acl" else name: value.encode().decode("latin-1")
            for name, value in self.fields.items()
            if name in ("acl", *_AS_HEADERS) or name.startswith("x-amz-")
            if name not in _OF_SIGNATURE
        }
        if _CONTROL.search("".join([*headers, *headers.values()])):
            raise S3Error("InvalidArgument", "A field has a control character. Remove it.")
        if stray := [it for it in headers if it.startswith(("x-amz-if-", "x-amz-write-offset"))]:
            raise lacking(f"{stray[0][:60]} on a form")
        if given := self.fields.get("tagging"):
            tag_set = parsing.parse(given.encode(), "Tagging").only("TagSet").one("TagSet")
            headers["x-amz-tagging"] = urlencode(tagging.in_set(tag_set, tagging.OBJECT_TAGS_MAX))
        return replace(self._head, method="PUT", key=key, query={}, headers=headers)

    async def store(self, call: Call) -> Response:
        incoming = payload.incoming(call.head, None, Incoming(self._file(), None), BODY_BYTES_MAX)
        stored, _ = await call.store.put(call.target, describing.description(call), incoming)
        named = {"bucket": call.head.bucket, "key": call.head.key, "etag": stored.info.etag}
        path = call.head.key if call.head.hosted else "/".join(call.name)
        headers = {
            "etag": stored.info.etag,
            "location": f"{proxies.own_url(self._request.scope)}/{quote(path)}",
            **digests.as_headers(stored.extras),
            **stamps.of_write(stored),
            **ENCRYPTED,
        }
        if onward := self._redirect(named):
            return Response(None, HTTPStatus.SEE_OTHER, headers | {"location": onward})
        if (status := self.fields.get("success_action_status")) == "201":
            told = {"Bucket": named["bucket"], "Key": named["key"], "ETag": named["etag"]}
            text = rendering.element("PostResponse", {"Location": headers["location"], **told})
            return Response(rendering.DECLARATION + text, 201, headers, rendering.MEDIA_TYPE)
        return Response(None, HTTPStatus.OK if status == "200" else HTTPStatus.NO_CONTENT, headers)

    def _redirect(self, named: dict[str, str]) -> str | None:
        """As Amazon does, it ignores an address that it cannot make sense of."""
        given = self.fields.get("success_action_redirect") or self.fields.get("redirect", "")
        with contextlib.suppress(ValueError):
            parts = urlsplit(quote(given, safe="!#$%&'()*+,/:;=?@[]"))
            if parts.scheme in ("http", "https") and parts.netloc:
                query = "&".join(filter(None, (parts.query, urlencode(named))))
                return urlunsplit(parts._replace(query=query))
        return None

    async def _read_fields(self) -> str:
        """Returns the file's name."""
        name, value = "", bytearray()
        async for event in self._events:
            self._count(event)
            if isinstance(event, MultipartSegment):
                name, value = (event.name or "").lower(), bytearray()
                if name == "file":
                    return event.filename or ""
                if name in self.fields:
                    raise S3Error("InvalidArgument", f"The form has {name[:60]} twice. Drop one.")
            elif event:
                value += event
            else:
                self.fields[name] = requests.decoded(quote(value), f"The field {name[:60]}")
        raise S3Error("InvalidArgument", "The form has no file. Give it one, as its last field.")

    async def _file(self) -> AsyncIterator[bytes]:
        size = 0
        while isinstance(event := await anext(self._events), bytes | bytearray):
            if (size := size + len(event)) >= self._sizes.stop:
                most = self._sizes.stop - 1
                raise S3Error("EntityTooLarge", f"This form takes a file of {most} bytes at most.")
            yield bytes(event)
        if size < (least := self._sizes.start):
            raise S3Error("EntityTooSmall", f"This form takes a file of {least} bytes at least.")
        async for rest in self._events:  # ignored, but a form that is cut short stores nothing
            self._count(rest)
            if isinstance(rest, MultipartSegment) and (rest.name or "").lower() == "file":
                raise S3Error("InvalidArgument", "A form takes one file. Send each on its own.")

    def _count(self, event: _Event) -> None:
        counted = str(event.headerlist) if isinstance(event, MultipartSegment) else event
        self._other_bytes += len(counted or b"")
        if self._other_bytes > FIELDS_BYTES_MAX:
            raise S3Error(
                "MaxPostPreDataLengthExceededError",
                f"Keep the form's fields within {FIELDS_BYTES_MAX} bytes, apart from its file.",
            )

    async def _parse(self) -> AsyncIterator[_Event]:
        try:
            _, options = parse_options_header(self._head.headers["content-type"])  # type: ignore[no-untyped-call]
            with PushMultipartParser(options.get("boundary", "")) as parser:
                async for chunk in requests.body_chunks(self._request):
                    if parser.closed:
                        break
                    for event in parser.parse(bytes(chunk)) if chunk else ():
                        yield event
        except MultipartError as error:
            raise S3Error(
                "MalformedPOSTRequest", f"The form is not valid multipart/form-data: {error}."
            ) from None
