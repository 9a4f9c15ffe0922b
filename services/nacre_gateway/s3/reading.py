"""Reading an object, and its attributes."""

from email.utils import format_datetime

from starlette.responses import Response

from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_gateway import ranges
from nacre_gateway.content import Asked, Content
from nacre_gateway.s3 import describing, digests, rendering, stamps
from nacre_gateway.s3.call import ENCRYPTED, Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_store.api import PARTS_MAX, JoinedPart, Stored, modified

_ATTRIBUTES = ("ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize")


def part_number(head: Head) -> int:
    number = head.number("partNumber")
    if number is None or not 1 <= number <= PARTS_MAX:
        raise S3Error("InvalidArgument", f"Give partNumber from 1 to {PARTS_MAX}.")
    return number


async def get(call: Call) -> Response:
    head = call.head
    part = part_number(head) if "partNumber" in head.query else None
    byte_range = head.headers.get("range")
    if part and byte_range:
        raise S3Error("InvalidRequest", "Ask for a range or for a part, and not for both.")
    if byte_range is not None and not ranges.is_one_range(byte_range):
        byte_range = None  # as S3 does
    overrides, is_anonymous = describing.overrides(head), call.store.access.is_anonymous
    if overrides and is_anonymous:
        raise S3Error("InvalidRequest", "The response- parameters need a signature. Sign the URL.")
    with_checksum = head.choice("x-amz-checksum-mode", "ENABLED")

    def describe(stored: Stored, whole: bool) -> dict[str, str]:
        headers = describing.headers_of(stored, is_anonymous=is_anonymous) | overrides | ENCRYPTED
        if part and stored.extras.part_count:
            headers["x-amz-mp-parts-count"] = str(stored.extras.part_count)
        if with_checksum and content.part:
            return headers | digests.of_part(stored.extras, content.part)
        return headers | digests.as_headers(stored.extras) if with_checksum and whole else headers

    if_range = head.headers.get("if-range")
    asked = Asked(*call.name, head.conditions(), byte_range, if_range, part, head.version)
    content = Content(call.store, asked, describe)
    return content


async def attributes(call: Call) -> Response:
    head = call.head
    wanted = {name.strip() for name in head.headers.get("x-amz-object-attributes", "").split(",")}
    if not wanted <= {*_ATTRIBUTES}:
        raise S3Error("InvalidArgument", f"Name attributes among {', '.join(_ATTRIBUTES)}.")
    after = min(head.number("x-amz-part-number-marker") or 0, PARTS_MAX)
    limit = head.limit("x-amz-max-parts", PAGE_ENTRIES_MAX)
    stored, parts = await call.store.with_parts(*call.name, head.version, after, limit)
    info, extras, _ = stored
    headers = {"last-modified": format_datetime(modified(info), usegmt=True)} | stamps.version(
        stored
    )
    if head.conditions().client_is_current(info):
        return Response(status_code=304, headers=headers)
    fields = {
        "ETag": info.etag,
        "Checksum": digests.as_fields(extras, counted=False) or None,
        "ObjectParts": _parts(stored, parts, after, limit) if extras.part_count else None,
        "StorageClass": extras.storage_class,
        "ObjectSize": info.size,
    }
    shown = {name: value for name, value in fields.items() if name in wanted}
    return rendering.reply("GetObjectAttributesResponse", shown, headers)


def _parts(stored: Stored, parts: list[JoinedPart], after: int, limit: int) -> rendering.Fields:
    algorithm = stored.extras.checksum.algorithm if stored.extras.checksum else "MD5"
    last = parts[-1].number if parts else after
    return {
        "PartsCount": stored.extras.part_count,
        "PartNumberMarker": after,
        "NextPartNumberMarker": last,
        "MaxParts": limit,
        "IsTruncated": bool(parts) and last < stored.extras.part_count,
        "Part": [
            {
                "PartNumber": it.number,
                "Size": it.size,
                f"Checksum{algorithm}": it.digests[algorithm],
            }
            for it in parts
        ],
    }
