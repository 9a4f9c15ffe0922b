"""Multipart uploads."""

import re
from http import HTTPStatus

from starlette.responses import Response

from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_gateway import proxies
from nacre_gateway.s3 import describing, digests, rendering, stamps
from nacre_gateway.s3.call import ENCRYPTED, LIST_BYTES_MAX, Call
from nacre_gateway.s3.deleting import time_in
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head, whole_number
from nacre_gateway.s3.parsing import Element, malformed
from nacre_gateway.s3.reading import part_number
from nacre_store.api import (
    PARTS_MAX,
    ChecksumType,
    Completion,
    Conditions,
    DigestMismatchError,
    Multipart,
    NamedPart,
    Part,
    UploadPlan,
    checksums,
    moment,
)

_COUNTED = re.compile(r"(.*)-([0-9]{1,5})")


def named(call: Call) -> Multipart:
    return call.store.multipart(*call.name, call.head.query["uploadId"])


def part_fields(plan: UploadPlan, part: Part) -> dict[str, object]:
    etag = checksums.etag_of(part.digests["MD5"])
    own = {f"Checksum{plan.algorithm}": part.digests[plan.algorithm]} if plan.algorithm else {}
    return {"LastModified": moment(part.modified_at), "ETag": etag, **own}


async def begin(call: Call) -> Response:
    algorithm = digests.algorithm_in(call.head.headers, "x-amz-checksum-algorithm")
    allowed: list[ChecksumType] = ["COMPOSITE"] if algorithm not in (None, "CRC64NVME") else []
    allowed += ["FULL_OBJECT"] if algorithm in (None, *checksums.CRCS) else []
    if (kind := _checksum_type(call.head) or allowed[0]) not in allowed:
        raise S3Error(
            "InvalidRequest", f"A {kind} checksum needs another x-amz-checksum-algorithm. Name one."
        )
    plan = UploadPlan(description=describing.description(call), algorithm=algorithm, type=kind)
    upload = await call.store.begin_multipart(*call.name, plan)
    told = {"x-amz-checksum-algorithm": algorithm, "x-amz-checksum-type": kind} if algorithm else {}
    fields = {"Bucket": call.head.bucket, "Key": call.head.key, "UploadId": upload.id}
    return rendering.reply("InitiateMultipartUploadResult", fields, {**told, **ENCRYPTED})


async def put_part(call: Call) -> Response:
    number, incoming = part_number(call.head), call.body()
    plan, part = await named(call).put_part(number, incoming)
    headers = {"etag": checksums.etag_of(part.digests["MD5"])} | ENCRYPTED
    if algorithm := incoming.algorithm or plan.algorithm:
        headers[f"x-amz-checksum-{algorithm.lower()}"] = part.digests[algorithm]
    return Response(headers=headers)


async def list_parts(call: Call) -> Response:
    after = min(call.head.number("part-number-marker") or 0, PARTS_MAX)
    limit = call.head.limit("max-parts", PAGE_ENTRIES_MAX)
    plan, found = await named(call).parts(after, limit + 1)
    shown = found[:limit]
    fields = {
        "Bucket": call.head.bucket,
        "Key": call.head.key,
        "UploadId": call.head.query["uploadId"],
        "Initiator": call.owner,
        "Owner": call.owner,
        "StorageClass": plan.description.storage_class,
        "ChecksumAlgorithm": plan.algorithm,
        "ChecksumType": plan.algorithm and plan.type,
        "PartNumberMarker": after,
        "NextPartNumberMarker": shown[-1].number if shown else after,
        "MaxParts": limit,
        "IsTruncated": len(found) > limit > 0,
        "Part": [
            {"PartNumber": it.number, "Size": it.size} | part_fields(plan, it) for it in shown
        ],
    }
    return rendering.reply("ListPartsResult", fields)


async def abort(call: Call) -> Response:
    began = time_in(call.head.headers.get("x-amz-if-match-initiated-time"))
    await named(call).abort(Conditions(modified_at=began))
    return Response(status_code=HTTPStatus.NO_CONTENT)


async def complete(call: Call) -> Response:
    head = call.head
    # Here a checksum is the object's, and not the body's.
    claimed = {name: head.headers.pop(name) for name in digests.HEADERS if name in head.headers}
    head.headers.pop("x-amz-sdk-checksum-algorithm", None)
    document = await call.required("CompleteMultipartUpload", LIST_BYTES_MAX)
    if not 1 <= len(document.only("Part").children) <= PARTS_MAX:
        raise malformed(f"it must name from 1 to {PARTS_MAX:,} parts")
    parts = [_named_part(element) for element in document.children]
    for name, value in claimed.items():
        if counted := _COUNTED.fullmatch(value):
            if int(counted[2]) != len(parts):
                raise DigestMismatchError(name, "object")
            claimed[name] = counted[1]
    size = head.number("x-amz-mp-object-size")
    completion = Completion(parts, digests.claim_in(claimed), _checksum_type(head), size)
    stored = await named(call).complete(completion, head.conditions())
    fields = {
        "Location": proxies.own_url(call.request.scope) + head.path,
        "Bucket": head.bucket,
        "Key": head.key,
        "ETag": stored.info.etag,
        **digests.as_fields(stored.extras),
    }
    return rendering.reply(
        "CompleteMultipartUploadResult", fields, ENCRYPTED | stamps.of_write(stored)
    )


def _named_part(element: Element) -> NamedPart:
    given = element.values(("PartNumber", "ETag", *digests.FIELDS), "PartNumber", "ETag")
    values = {name: text.strip() for name, text in given.items()}
    claimed = {digests.FIELDS[it]: values[it] for it in digests.FIELDS if values.get(it)}
    etag = values["ETag"].strip('"')
    return NamedPart(whole_number(values["PartNumber"], "PartNumber"), f'"{etag}"', claimed)


def _checksum_type(head: Head) -> ChecksumType | None:
    kind = head.choice("x-amz-checksum-type", "COMPOSITE", "FULL_OBJECT")
    return None if kind is None else "COMPOSITE" if kind == "COMPOSITE" else "FULL_OBJECT"
