"""Listing a bucket's objects, in S3's three ways, and its multipart uploads."""

from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

from starlette.responses import Response

from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_gateway.s3 import rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import version_in
from nacre_gateway.s3.rendering import Exact, Fields
from nacre_store.api import Listing, Query, Stored

PARAMETERS = ("prefix", "delimiter", "encoding-type")

_INLINE_ENTRIES_MAX = 50
_OF_MARKERS = ("Key", "LastModified", "Owner")


class _Page:
    """What all four listings have in common."""

    def __init__(self, call: Call, after: str, limit_name: str = "max-keys") -> None:
        given = call.head.query
        self._encoding = given.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise S3Error("InvalidArgument", "Give encoding-type as url, or leave it out.")
        limit = call.head.limit(limit_name, PAGE_ENTRIES_MAX)
        self.query = Query(given.get("prefix", ""), given.get("delimiter", ""), after, limit)

    def name(self, text: str | None) -> str | None:
        return text and (quote(text) if self._encoding else Exact(text))

    def entry(self, stored: Stored, owner: Fields | None) -> dict[str, object]:
        info, checksum = stored.info, stored.extras.checksum
        return {
            "Key": self.name(info.key),
            "LastModified": info.modified_at,
            "ETag": info.etag,
            "ChecksumAlgorithm": checksum and checksum.algorithm,
            "ChecksumType": checksum and checksum.type,
            "Size": info.size,
            "Owner": owner,
            "StorageClass": stored.extras.storage_class,
        }

    async def reply(
        self, root: str, found: Listing[Any], own: Fields, name: str, entries: Iterable[Fields]
    ) -> Response:
        def render() -> Response:
            shared = {
                "Prefix": self.name(self.query.prefix),
                "Delimiter": self.name(self.query.delimiter or None),
                "EncodingType": self._encoding,
                "IsTruncated": found.next is not None,
                name: list(entries),
                "CommonPrefixes": [{"Prefix": self.name(prefix)} for prefix in found.prefixes],
            }
            return rendering.reply(root, {**own, **shared})

        return render() if len(found.entries) <= _INLINE_ENTRIES_MAX else await compute(render)


async def objects_v1(call: Call) -> Response:
    page = _Page(call, call.head.query.get("marker", ""))
    found = await call.store.list_objects(call.head.bucket, page.query)
    own = {
        "Name": call.head.bucket,
        "Marker": page.name(page.query.after),
        "NextMarker": page.name(found.next) if page.query.delimiter else None,
        "MaxKeys": page.query.limit,
    }
    entries = (page.entry(stored, call.owner) for stored in found.entries)
    return await page.reply("ListBucketResult", found, own, "Contents", entries)


async def objects_v2(call: Call) -> Response:
    given = call.head.query
    if given["list-type"] != "2":
        raise S3Error("InvalidArgument", "Give list-type as 2, or leave it out.")
    token, start = given.get("continuation-token"), given.get("start-after")
    page = _Page(call, _position_in(token) if token else start or "")
    found = await call.store.list_objects(call.head.bucket, page.query)
    own = {
        "Name": call.head.bucket,
        "StartAfter": page.name(start),
        "ContinuationToken": token,
        "NextContinuationToken": found.next and found.next.encode().hex(),
        "KeyCount": len(found.entries) + len(found.prefixes),
        "MaxKeys": page.query.limit,
    }
    owner = call.owner if given.get("fetch-owner", "").lower() == "true" else None
    entries = (page.entry(stored, owner) for stored in found.entries)
    return await page.reply("ListBucketResult", found, own, "Contents", entries)


async def versions(call: Call) -> Response:
    page = _Page(call, call.head.query.get("key-marker", ""))
    after_id = version_in(call.head.query.get("version-id-marker") or None) or ""
    found = await call.store.list_versions(call.head.bucket, page.query, after_id)
    next_key, next_id = found.next or (None, None)
    own = {
        "Name": call.head.bucket,
        "KeyMarker": page.name(page.query.after),
        "VersionIdMarker": after_id,
        "NextKeyMarker": page.name(next_key),
        # Its own id even for a version `null`, so that the listing goes on if that is deleted.
        "NextVersionIdMarker": (next_id or None)
        if found.bucket.info.versioning
        else next_key and "null",
        "MaxKeys": page.query.limit,
    }

    def entries() -> Iterator[Fields]:
        for record in found.entries:
            entry = page.entry(record.stored, call.owner)
            named = {"VersionId": record.stored.s3_id, "IsLatest": record.is_latest}
            if record.body_id:
                yield {"Version": entry | named}
            else:
                yield {"DeleteMarker": {it: entry[it] for it in _OF_MARKERS} | named}

    listing = Listing(found.entries, found.prefixes, next_key)
    return await page.reply("ListVersionsResult", listing, own, rendering.IN_TURN, entries())


async def uploads(call: Call) -> Response:
    page = _Page(call, call.head.query.get("key-marker", ""), "max-uploads")
    after_id = call.head.query.get("upload-id-marker", "") if page.query.after else ""
    found = await call.store.list_uploads(call.head.bucket, page.query, after_id)
    last = found.entries[-1] if found.entries else None
    own = {
        "Bucket": call.head.bucket,
        "KeyMarker": page.name(page.query.after),
        "UploadIdMarker": after_id,
        "NextKeyMarker": page.name(found.next),
        "NextUploadIdMarker": last.id if last and last.key == found.next else None,
        "MaxUploads": page.query.limit,
    }
    entries = (
        {
            "Key": page.name(upload.key),
            "UploadId": upload.id,
            "Initiated": upload.created_at,
            "Initiator": call.owner,
            "Owner": call.owner,
            "StorageClass": upload.plan.description.storage_class,
            "ChecksumAlgorithm": upload.plan.algorithm,
            "ChecksumType": upload.plan.algorithm and upload.plan.type,
        }
        for upload in found.entries
    )
    return await page.reply("ListMultipartUploadsResult", found, own, "Upload", entries)


def _position_in(token: str) -> str:
    try:
        return bytes.fromhex(token).decode()
    except ValueError:
        raise S3Error(
            "InvalidArgument", "The continuation token is not one that we gave."
        ) from None
