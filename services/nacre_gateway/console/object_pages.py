"""The pages for buckets and objects. The store holds each key to its own rights."""

from collections.abc import AsyncIterator
from http import HTTPStatus
from itertools import accumulate
from urllib.parse import quote

from starlette.responses import Response

from nacre_core.wire.api import BucketSettings
from nacre_core.wire.edits import Operation
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import DEFAULT_CONTENT_TYPE
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.sharing import LINK_LIFE_S_MAX, LinkRequest
from nacre_gateway import content, delivery
from nacre_gateway.console import previews
from nacre_gateway.console.visit import Visit, redirect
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
    store = visit.store
    listing = await store.list_buckets(visit.text("after"), ENTRIES_PER_PAGE)
    shown = [it.info.name for it in listing.entries]
    return await visit.page(
        "buckets",
        listing=listing,
        deleted=(await store.list_buckets("", ENTRIES_PER_PAGE, deleted=True)).entries,
        troubles=await store.troubled_buckets(),
        public=await store.public_among(shown),
        witnesses=await visit.administration.witnesses() if store.access.administrator else [],
    )


async def create_bucket(visit: Visit) -> Response:
    name = visit.text("name").strip()
    settings = BucketSettings(profile=visit.text("profile").strip() or None)
    await visit.store.create_bucket(name, settings)
    return redirect("bucket", bucket=name)


async def bucket(visit: Visit) -> Response:
    name, prefix, text = visit.text("bucket"), visit.folder(), visit.text("search")
    query, store = Query(prefix, "/", visit.text("after"), ENTRIES_PER_PAGE), visit.store
    return await visit.page(
        "bucket",
        bucket=(record := await store.bucket(name)).info,
        sharing=record.extras.sharing,
        troubles=await store.troubled_files(name, prefix),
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
        info=(info := await visit.store.detail(*name)),
        preview=previews.kind_of(info),
        public_url=f"{visit.gateway_url}/{quote('/'.join(name))}",
        map=await visit.store.map_of(*name, visit.number("at") or 0),
        folders=folders_above(name[1]),
    )


async def download(visit: Visit) -> Response:
    name = visit.text("bucket"), visit.text("key")
    return content.download(visit.store, visit.request, name, visit.text("version") or None)


async def share(visit: Visit) -> Response:
    name, days = (visit.text("bucket"), visit.text("key")), visit.amount("days", "the days")
    if not (days and days * DAY_S <= LINK_LIFE_S_MAX):
        raise InvalidRequestError("A link lasts for more than 0 days, and for 366 at most.")
    link = await visit.link_to(name, LinkRequest(life_s=max(days * DAY_S, 1)))
    return await visit.page("share", shared=link, bucket=name[0], key=name[1])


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


async def confirm_edit(visit: Visit) -> Response:
    (change, data), target = _asked_edit(visit), _seen(visit)
    stored = await visit.store.stored(target.bucket, target.key)
    target.conditions.require_for_write(stored.info)
    own = await visit.store.bucket(target.bucket)
    return await visit.page("edit", info=stored.info, bucket=own.info, change=change, data=data)


async def edit(visit: Visit) -> Response:
    (change, data), target = _asked_edit(visit), _seen(visit)

    async def chunks() -> AsyncIterator[bytes]:
        yield data

    await visit.store.edit(target, [change], Incoming(chunks(), len(data)))
    return redirect(
        "object", bucket=target.bucket, key=target.key, at=max((change.offset or 0) - 1, 0)
    )


def _asked_edit(visit: Visit) -> tuple[Edit, bytes]:
    if (op := _OPERATIONS.get(visit.text("op"))) is None:
        raise InvalidRequestError(f"Choose one of {', '.join(_OPERATIONS)}.")
    data = _typed_bytes(visit.text("data"), visit.text("form"))
    if not (data or visit.number("length")):
        raise InvalidRequestError("This would change nothing. Give new bytes, or some to remove.")
    return Edit(op, visit.number("offset"), visit.number("length"), len(data)), data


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
