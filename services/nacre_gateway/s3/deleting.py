"""Deleting one object, or many. What is not there counts as deleted."""

import contextlib
from dataclasses import replace
from datetime import UTC, datetime
from http import HTTPStatus

from starlette.responses import Response

from nacre_core.runtime.http.requests import http_date
from nacre_core.wire.errors import NacreError, ObjectNotFoundError
from nacre_gateway.s3 import digests, errors, rendering, stamps
from nacre_gateway.s3.call import LIST_BYTES_MAX, Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import check_name, version_in, whole_number
from nacre_gateway.s3.locking import BYPASS_HEADER
from nacre_gateway.s3.parsing import malformed
from nacre_store.api import Conditions, Deletion, Target

KEYS_MAX = 1000

_FIELDS = ("Key", "VersionId", "ETag", "LastModifiedTime", "Size")


async def delete(call: Call) -> Response:
    if call.head.headers.keys() & {"content-range", "range"}:
        raise S3Error("InvalidRequest", "A DELETE removes a whole object. To edit, use REST.")
    conditions = replace(
        call.head.conditions(),
        size=call.head.number("x-amz-if-match-size"),
        modified_at=time_in(call.head.headers.get("x-amz-if-match-last-modified-time")),
    )
    target, bypass = (
        Target(*call.name, conditions, call.head.version),
        call.head.flag(BYPASS_HEADER),
    )
    try:
        done = await call.store.delete(target, bypass=bypass, marks_absent=True)
    except ObjectNotFoundError:
        if conditions.if_match is not None:
            raise
        done = Deletion()
    headers = {stamps.VERSION_HEADER: done.version} if done.version else {}
    headers |= {"x-amz-delete-marker": "true"} if done.is_marker else {}
    return Response(status_code=HTTPStatus.NO_CONTENT, headers=headers)


async def delete_many(call: Call) -> Response:
    bucket = call.head.bucket
    if not call.head.headers.keys() & {"content-md5", "x-amz-trailer", *digests.HEADERS}:
        raise S3Error("InvalidRequest", "Send Content-MD5 or a checksum with the list of keys.")
    document = (await call.required("Delete", LIST_BYTES_MAX)).only("Object", "Quiet")
    entries = [element.values(_FIELDS, "Key") for element in document.all("Object")]
    if not 1 <= len(entries) <= KEYS_MAX or not all(entry["Key"] for entry in entries):
        raise malformed(f"it must name from 1 to {KEYS_MAX} keys, none of them empty")
    failures: dict[int, S3Error | NacreError] = {}
    targets: dict[int, Target] = {}
    for at, entry in enumerate(entries):
        try:
            targets[at] = _target(bucket, entry)
        except S3Error as error:
            failures[at] = error
    names: list[dict[str, object]] = [
        {"Key": entry["Key"], "VersionId": entry.get("VersionId")} for entry in entries
    ]
    bypass = call.head.flag(BYPASS_HEADER)
    outcomes = await call.store.delete_many(bucket, list(targets.values()), bypass=bypass)
    for at, outcome in zip(targets, outcomes, strict=True):
        if isinstance(outcome, Deletion):
            if outcome.is_marker:
                names[at] |= {"DeleteMarker": True, "DeleteMarkerVersionId": outcome.version}
        elif "ETag" in entries[at] or not isinstance(outcome, ObjectNotFoundError):
            failures[at] = outcome
    quiet = any(element.text.strip().lower() == "true" for element in document.all("Quiet"))
    told = {at: errors.translated(error) for at, error in sorted(failures.items())}
    fields = {
        "Deleted": [name for at, name in enumerate(names) if not (quiet or at in failures)],
        "Error": [names[at] | {"Code": it.code, "Message": it.detail} for at, it in told.items()],
    }
    return rendering.reply("DeleteResult", fields)


def time_in(text: str | None) -> datetime | None:
    """Unlike HTTP's own conditions, one of these that cannot be read is refused."""
    if text is None:
        return None
    moment = http_date(text)
    with contextlib.suppress(ValueError):
        moment = moment or datetime.fromisoformat(text)
    if moment is None:
        raise S3Error("InvalidArgument", "Give the condition's time as an HTTP date.")
    return moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC)


def _target(bucket: str, entry: dict[str, str]) -> Target:
    check_name(bucket, entry["Key"])
    size = whole_number(entry["Size"], "Size") if "Size" in entry else None
    modified_at = time_in(entry.get("LastModifiedTime"))
    conditions = Conditions(entry.get("ETag"), size=size, modified_at=modified_at)
    return Target(bucket, entry["Key"], conditions, version_in(entry.get("VersionId") or None))
