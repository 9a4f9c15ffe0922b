"""PutObject: a whole object, or an append, which is stored as a page."""

from dataclasses import replace

from starlette.responses import Response

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import ObjectNotFoundError, PreconditionFailedError
from nacre_gateway.s3 import acls, describing, digests, stamps
from nacre_gateway.s3.call import ENCRYPTED, Call
from nacre_gateway.s3.errors import S3Error
from nacre_store.api import (
    Conditions,
    Description,
    Edit,
    Incoming,
    SizeMismatchError,
    Target,
    checksums,
)


async def put(call: Call) -> Response:
    description, incoming = describing.description(call), call.body()
    offset = call.head.number("x-amz-write-offset-bytes")
    if offset is None:
        return await _store(call, call.target, description, incoming)
    call.store.access.require_write(*call.name)
    try:
        kept = (await call.store.stored(*call.name)).extras
    except ObjectNotFoundError:
        if offset or call.target.conditions.if_match:
            raise
        try:
            absent = Target(*call.name, Conditions(if_none_match="*"))
            return await _store(call, absent, description, incoming)
        except PreconditionFailedError:
            raise S3Error("InvalidWriteOffset", "Another write has made the object.") from None
    if description.lock:
        raise S3Error("InvalidRequest", "An append takes no lock. Set its retention afterwards.")
    if (
        description.metadata
        or description.tags
        or acls.is_public_in(call) not in (None, kept.is_public)
    ):
        raise S3Error(
            "InvalidRequest", "An append keeps the metadata, tags and ACL. Leave them out."
        )
    for name, value in description.headers.items():
        # Else gzip, say, would be appended to an object that is not.
        if value != kept.headers.get(name, "identity" if name == "content-encoding" else None):
            raise S3Error("InvalidRequest", f"An append keeps the object's {name}. Leave it out.")
    return await _append(call, offset, incoming)


async def _store(call: Call, target: Target, description: Description, body: Incoming) -> Response:
    stored, _ = await call.store.put(target, description, body)
    return _reply(stored.info, digests.as_headers(stored.extras) | stamps.of_write(stored))


def _reply(info: ObjectInfo, more: dict[str, str]) -> Response:
    size = {"x-amz-object-size": str(info.size)}
    return Response(headers={"etag": info.etag} | size | more | ENCRYPTED)


async def _append(call: Call, offset: int, incoming: Incoming) -> Response:
    if incoming.length == 0:
        raise S3Error("InvalidArgument", "An append needs a body. Send at least one byte.")
    target = Target(*call.name, replace(call.target.conditions, size=offset))
    try:
        info = await call.store.edit(
            target, [Edit("append", None, None, incoming.length)], incoming
        )
    except SizeMismatchError as error:
        raise S3Error("InvalidWriteOffset", error.detail) from None
    verified = {
        it.header: checksums.text_of(it.digest or b"")
        for it in incoming.claims
        if it.header in digests.HEADERS
    }
    return _reply(info, verified | ({stamps.VERSION_HEADER: info.version} if info.version else {}))
