"""Operations on buckets."""

import re
from http import HTTPStatus

from starlette.responses import Response

from nacre_core.wire import names
from nacre_core.wire.api import BucketSettings
from nacre_core.wire.errors import ConflictError, InvalidRequestError
from nacre_core.wire.rules import ObjectLockRequest
from nacre_gateway.s3 import acls, locking, publishing, rendering, tagging
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_store.api import Sharing

DEFAULT_REGION = "us-east-1"
BUCKETS_PER_PAGE_MAX = 10_000

# Clients take a name with one of these for something other than a bucket.
_RESERVED = re.compile(
    r"(xn--|sthree-|amzn-s3-demo-).*|.*(-s3alias|--ol-s3|\.mrap|--x-s3|--table-s3)"
)
_REGION = re.compile(r"[\w.:-]{0,64}", re.ASCII)


async def list_all(call: Call) -> Response:
    query, limit = call.head.query, call.head.number("max-buckets")
    if limit is not None and not 1 <= limit <= BUCKETS_PER_PAGE_MAX:
        raise S3Error("InvalidArgument", f"Give max-buckets from 1 to {BUCKETS_PER_PAGE_MAX}.")
    after, prefix = query.get("continuation-token", ""), query.get("prefix")
    found = await call.store.list_buckets(after, limit or BUCKETS_PER_PAGE_MAX, prefix or "")
    listed = [
        {"Name": it.info.name, "CreationDate": it.info.created_at, "BucketRegion": region}
        for it in found.entries
        if (region := it.extras.region or DEFAULT_REGION) == query.get("bucket-region", region)
    ]
    fields = {"Owner": call.owner, "Buckets": {"Bucket": listed}, "Prefix": prefix}
    return rendering.reply("ListAllMyBucketsResult", {**fields, "ContinuationToken": found.next})


def check_new_name(name: str) -> None:
    try:
        names.check_bucket_name(name)
    except InvalidRequestError as error:
        raise S3Error("InvalidBucketName", error.detail) from None
    if _RESERVED.fullmatch(name):
        raise S3Error("InvalidBucketName", "S3 reserves how this name begins or ends. Change it.")


async def create(call: Call) -> Response:
    name, region, tags = call.head.bucket, "", {}
    if settings := await call.document("CreateBucketConfiguration"):
        if settings.all("Location") or settings.all("Bucket"):
            raise lacking("directory buckets")
        if settings.only("LocationConstraint", "Tags").all("LocationConstraint"):
            region = settings.one("LocationConstraint").text.strip()
        if settings.all("Tags"):
            tags = tagging.in_set(settings.one("Tags"), tagging.BUCKET_TAGS_MAX)
    if not _REGION.fullmatch(region):
        raise S3Error("InvalidLocationConstraint", "Give a region of up to 64 letters and digits.")
    region = "" if region == DEFAULT_REGION else region
    lock = ObjectLockRequest() if call.head.flag(locking.ENABLED_HEADER) else None
    sharing = Sharing(lists_by_acl=bool(acls.is_public_in(call)))
    if ownership := call.head.headers.get("x-amz-object-ownership"):
        sharing = sharing.model_copy(update={"ownership": publishing.ownership_in(ownership)})
    exists = S3Error("BucketAlreadyOwnedByYou", f"Bucket {name} exists. Nothing was changed.")
    try:
        asked = BucketSettings(object_lock=lock)
        _, new = await call.store.create_bucket(name, asked, sharing, region=region, tags=tags)
    except ConflictError:
        raise exists from None
    # S3 takes a second creation in its first region only, and clients count on both answers.
    if not new:
        old = (await call.store.bucket(name)).extras
        is_other_acl = acls.is_public_in(call) not in (None, old.sharing.lists_by_acl)
        is_other_owner = ownership and sharing.ownership != old.sharing.ownership
        if tags or region or old.region or is_other_acl or is_other_owner:
            raise exists
    return Response(headers={"location": f"/{name}"})


async def head(call: Call) -> Response:
    region = (await call.store.bucket(call.head.bucket)).extras.region
    return Response(headers={"x-amz-bucket-region": region or DEFAULT_REGION})


async def location(call: Call) -> Response:
    region = (await call.store.bucket(call.head.bucket)).extras.region
    return rendering.reply("LocationConstraint", region)


async def delete(call: Call) -> Response:
    try:
        await call.store.delete_bucket(call.head.bucket)
    except ConflictError as error:
        raise S3Error("BucketNotEmpty", error.detail) from None
    return Response(status_code=HTTPStatus.NO_CONTENT)
