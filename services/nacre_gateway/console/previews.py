"""Showing a picture, a text or a PDF. Each goes out as a type that we chose, in a sandbox."""

import mimetypes
from typing import Literal

from starlette.responses import Response

from nacre_core.buffers import KIB, MIB
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import InvalidRequestError
from nacre_gateway.console.visit import Visit
from nacre_gateway.content import Asked, Content
from nacre_store.api import Conditions

TEXT_BYTES_MAX = 64 * KIB

Kind = Literal["picture", "text", "pdf"]

_WHOLE_BYTES_MAX = 32 * MIB
_PICTURES = tuple(f"image/{it}" for it in ("png", "jpeg", "gif", "webp", "avif", "bmp", "svg+xml"))
_TEXTS = ("text/", "application/json", "application/xml")


def kind_of(info: ObjectInfo) -> Kind | None:
    if not info.size:
        return None
    if (media_type := _type_of(info)).startswith(_TEXTS):
        return "text"
    if info.size > _WHOLE_BYTES_MAX:
        return None
    return (
        "picture" if media_type in _PICTURES else "pdf" if media_type == "application/pdf" else None
    )


async def content(visit: Visit) -> Response:
    info = (await visit.store.stored(visit.text("bucket"), visit.text("key"))).info
    if (kind := kind_of(info)) is None:
        raise InvalidRequestError("This file has no preview. Download it.")
    is_text = kind == "text"
    part = f"bytes=0-{TEXT_BYTES_MAX - 1}" if is_text else None
    own = {
        "content-type": "text/plain; charset=utf-8" if is_text else _type_of(info),
        "cache-control": "no-store",
    }
    asked = Asked(info.bucket, info.key, Conditions(if_match=info.etag), part)
    return Content(visit.store, asked, lambda _stored, _whole: own)


def _type_of(info: ObjectInfo) -> str:
    given = info.content_type.partition(";")[0].strip().lower()
    if given.endswith("/octet-stream"):  # which says only that its sender did not know
        return mimetypes.types_map.get(f".{info.key.rpartition('.')[2].lower()}", given)
    return given
