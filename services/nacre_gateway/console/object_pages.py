"""The pages for buckets and objects. The store holds each key to its own rights."""

from collections.abc import AsyncIterator
from http import HTTPStatus
from itertools import accumulate
from urllib.parse import quote

from starlette.responses import Response

from nacre_core.runtime.http import requests
from nacre_core.wire.api import BucketSettings
from nacre_core.wire.edits import Operation
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import DEFAULT_CONTENT_TYPE
from nacre_gateway import delivery
from nacre_gateway.console.visit import Visit, redirect
from nacre_gateway.content import Asked, Content
from nacre_store.api import (
    SEARCHED_KEYS_MAX,
    Conditions,
    Description,
    Edit,
    Incoming,
    Query,
    Target,
)

ENTRIES_PER_PAGE = 100
_OPERATIONS: dict[str, Operation] = {
    "replace": "replace",
    "insert": "insert",
    "delete": "delete",
    "append": "append",
}


async def buckets(visit: Visit) -> Response:
    listing = await visit.store.list_buckets(visit.text("after"), ENTRIES_PER_PAGE)
    deleted = await visit.store.list_buckets("", ENTRIES_PER_PAGE, deleted=True)
    return await visit.page("buckets", listing=listing, deleted=deleted.entries)


async def create_bucket(visit: Visit) -> Response:
    name = visit.text("name").strip()
    settings = BucketSettings(profile=visit.text("profile").strip() or None)
    await visit.store.create_bucket(name, settings)
    return redirect("bucket", bucket=name)


async def bucket(visit: Visit) -> Response:
    name, prefix, text = (visit.text(it) for it in ("bucket", "prefix", "search"))
    # Encoded once more, since a form would change its line breaks.
    prefix = prefix or requests.decoded(visit.text("below"), "The folder")
    query, store = Query(prefix, "/", visit.text("after"), ENTRIES_PER_PAGE), visit.store
    return await visit.page(
        "bucket",
        bucket=(await store.bucket(name)).info,
        listing=await (
            store.search(name, query, text) if text else store.list_objects(name, query)
        ),
        prefix=prefix,
        folders=folders_above(prefix),
        search=text,
        searched=SEARCHED_KEYS_MAX,
    )


async def one_object(visit: Visit) -> Response:
    name = visit.text("bucket"), visit.text("key")
    return await visit.page(
        "object",
        info=await visit.store.detail(*name),
        map=await visit.store.map_of(*name, visit.number("at") or 0),
        folders=folders_above(name[1]),
    )


async def download(visit: Visit) -> Response:
    headers, key = visit.request.headers, visit.text("key")
    # A browser that resumes a download may name the revision so, and not by If-Range.
    conditions = Conditions(
        headers.get("if-match"),
        if_unmodified_since=requests.http_date(headers.get("if-unmodified-since")),
    )
    wanted, version = (headers.get("range"), headers.get("if-range")), visit.text("version") or None
    asked = Asked(visit.text("bucket"), key, conditions, *wanted, version=version)
    name = quote(key.rpartition("/")[2] or "object", safe="")
    own = {
        "content-disposition": f"attachment; filename*=UTF-8''{name}",
        "cache-control": "no-store",
    }
    return Content(visit.store, asked, lambda _stored, _whole: own)


async def upload(visit: Visit) -> Response:
    request = visit.request
    description = Description(
        content_type=request.headers.get("content-type") or DEFAULT_CONTENT_TYPE
    )
    incoming = delivery.incoming(request, request.headers.get("content-md5"))
    conditions = Conditions(if_none_match=None if visit.text("overwrite") else "*")
    target = Target(visit.text("bucket"), visit.text("key"), conditions)
    await visit.store.put(target, description, incoming)
    return Response(status_code=HTTPStatus.NO_CONTENT)


async def edit(visit: Visit) -> Response:
    if (op := _OPERATIONS.get(visit.text("op"))) is None:
        raise InvalidRequestError(f"Choose one of {', '.join(_OPERATIONS)}.")
    data = _typed_bytes(visit.text("data"), visit.text("form"))
    if not (data or visit.number("length")):
        raise InvalidRequestError("This would change nothing. Give new bytes, or some to remove.")

    async def chunks() -> AsyncIterator[bytes]:
        yield data

    change, target = (
        Edit(op, visit.number("offset"), visit.number("length"), len(data)),
        _seen(visit),
    )
    await visit.store.edit(target, [change], Incoming(chunks(), len(data)))
    return redirect(
        "object", bucket=target.bucket, key=target.key, at=max((change.offset or 0) - 1, 0)
    )


async def confirm_delete(visit: Visit) -> Response:
    stored = await visit.store.stored(visit.text("bucket"), visit.text("key"))
    own = await visit.store.bucket(stored.info.bucket)
    return await visit.page("delete", info=stored.info, bucket=own.info)


async def delete(visit: Visit) -> Response:
    await visit.store.delete(target := _seen(visit))
    return redirect("bucket", bucket=target.bucket, prefix="".join(target.key.rpartition("/")[:2]))


def _seen(visit: Visit) -> Target:
    """The object as its page showed it. If it has changed since, nothing is done."""
    return Target(visit.text("bucket"), visit.text("key"), Conditions(if_match=visit.text("etag")))


def _typed_bytes(text: str, form: str) -> bytes:
    if form != "hex":
        return text.replace("\r\n", "\n").encode()  # a form sends each line break so
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise InvalidRequestError("Write hex as pairs of digits, such as 00 ff 1a.") from None


def folders_above(path: str) -> list[tuple[str, str]]:
    """The name and the prefix of each folder above the path's end."""
    names = [f"{name}/" for name in path.split("/")[:-1]]
    return list(zip(names, accumulate(names), strict=True))
