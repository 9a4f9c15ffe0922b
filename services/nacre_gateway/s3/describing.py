"""An object's type, metadata and system headers: from a request, and back into a reply."""

import base64
import contextlib
import re

from nacre_core.wire.names import METADATA_ENTRIES_MAX
from nacre_gateway.s3 import acls, locking, stamps, tagging
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_store.api import Description, Stored

METADATA_BYTES_MAX = 2048
HEADERS_BYTES_MAX = 8192
METADATA_PREFIX = "x-amz-meta-"
CLASS_HEADER = "x-amz-storage-class"
KEPT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
)
OVERRIDES = tuple(f"response-{name}" for name in ("content-type", *KEPT_HEADERS))

_DEFAULT_TYPE = "binary/octet-stream"
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def description(call: Call) -> Description:
    head = call.head
    metadata = {
        name.removeprefix(METADATA_PREFIX): _decoded(_text(value))
        for name, value in head.headers.items()
        if name.startswith(METADATA_PREFIX)
    }
    size = len("".join([*metadata, *metadata.values()]).encode())
    if size > METADATA_BYTES_MAX or len(metadata) > METADATA_ENTRIES_MAX:
        raise S3Error(
            "MetadataTooLarge",
            f"Keep metadata within {METADATA_BYTES_MAX} bytes, {METADATA_ENTRIES_MAX} entries.",
        )
    headers = {name: _text(head.headers[name]) for name in KEPT_HEADERS if name in head.headers}
    if "aws-chunked" in (codings := headers.get("content-encoding", "")):  # only how it came
        rest = [coding for coding in codings.split(",") if coding.strip() != "aws-chunked"]
        headers["content-encoding"] = ",".join(rest).strip()
    if sum(map(len, headers.values())) > HEADERS_BYTES_MAX:
        raise S3Error(
            "RequestHeaderSectionTooLarge", f"Keep system headers within {HEADERS_BYTES_MAX} bytes."
        )
    return Description(
        content_type=head.headers.get("content-type") or _DEFAULT_TYPE,
        metadata=metadata,
        headers={name: value for name, value in headers.items() if value},
        tags=tagging.in_header(head),
        lock=locking.in_headers(head),
        is_public=bool(acls.is_public_in(call)),
        storage_class=(head.headers.get(CLASS_HEADER) or "STANDARD").upper(),
    )


def overrides(head: Head) -> dict[str, str]:
    given = {name: head.query[name].strip() for name in OVERRIDES if name in head.query}
    if _CONTROL.search("".join(given.values())):
        raise S3Error(
            "InvalidArgument", "A response- parameter has a control character. Remove it."
        )
    return {name.removeprefix("response-"): value for name, value in given.items()}


def headers_of(stored: Stored, *, is_anonymous: bool) -> dict[str, str]:
    metadata = {METADATA_PREFIX + name: _encoded(it) for name, it in stored.info.metadata.items()}
    tags = {"x-amz-tagging-count": str(len(stored.extras.tags))} if stored.extras.tags else {}
    lock = locking.as_headers(stored.lock)
    label = stored.extras.storage_class
    own = stored.extras.headers | metadata | ({} if label == "STANDARD" else {CLASS_HEADER: label})
    return own | stamps.of_version(stored) | ({} if is_anonymous else tags | lock)


def _text(value: str) -> str:
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError:
        return value


def _encoded(text: str) -> str:
    """As RFC 2047 has it, which is what S3 does with other than ASCII."""
    return text if text.isascii() else f"=?UTF-8?B?{base64.b64encode(text.encode()).decode()}?="


def _decoded(value: str) -> str:
    """Undoes `_encoded`, so that what was read can be written back."""
    if value.startswith("=?UTF-8?B?"):
        with contextlib.suppress(ValueError):
            if _encoded(text := base64.b64decode(value[10:-2]).decode()) == value:
                return text
    return value
