"""Tags on buckets and objects."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus

from starlette.responses import Response

from nacre_gateway.s3 import rendering, stamps
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head, pairs_in
from nacre_gateway.s3.parsing import Element

OBJECT_TAGS_MAX = 10
BUCKET_TAGS_MAX = 50

_KEY = re.compile(r"(?!aws:)[^\x00-\x1f\x7f\ufffe\uffff]{1,128}")
_VALUE = re.compile(r"[^\x00-\x1f\x7f\ufffe\uffff]{0,256}")


def in_header(head: Head) -> dict[str, str]:
    pairs = pairs_in(head.headers.get("x-amz-tagging", ""))
    return _checked(list(pairs.items()), OBJECT_TAGS_MAX)


def in_set(tag_set: Element, most: int) -> dict[str, str]:
    tags = [tag.values(("Key", "Value"), "Key", "Value") for tag in tag_set.only("Tag").children]
    return _checked([(tag["Key"], tag["Value"]) for tag in tags], most)


async def get_of_object(call: Call) -> Response:
    stored = await call.store.stored(*call.name, call.head.version)
    # Never 304, since tags change while the ETag stays.
    call.head.conditions().require_unchanged(stored.info)
    return _reply(stored.extras.tags, stamps.version(stored))


async def put_on_object(call: Call) -> Response:
    stored = await call.store.tag(call.target, await _sent(call, OBJECT_TAGS_MAX))
    return Response(headers=stamps.version(stored))


async def delete_from_object(call: Call) -> Response:
    stored = await call.store.tag(call.target, {})
    return Response(status_code=HTTPStatus.NO_CONTENT, headers=stamps.version(stored))


async def get_of_bucket(call: Call) -> Response:
    if not (tags := (await call.store.bucket(call.head.bucket)).extras.tags):
        raise S3Error("NoSuchTagSet", "The bucket has no tags.")
    return _reply(tags)


async def put_on_bucket(call: Call) -> Response:
    await call.store.tag_bucket(call.head.bucket, await _sent(call, BUCKET_TAGS_MAX))
    return Response(status_code=HTTPStatus.NO_CONTENT)


async def delete_from_bucket(call: Call) -> Response:
    await call.store.tag_bucket(call.head.bucket, {})
    return Response(status_code=HTTPStatus.NO_CONTENT)


async def _sent(call: Call, most: int) -> dict[str, str]:
    return in_set((await call.required("Tagging")).only("TagSet").one("TagSet"), most)


def _checked(pairs: Sequence[tuple[str, str]], most: int) -> dict[str, str]:
    if len(pairs) > most:
        raise S3Error("InvalidTag", f"There are {len(pairs)} tags. Give {most} at most.")
    if len(dict(pairs)) < len(pairs):
        raise S3Error("InvalidTag", "Two tags have the same key. Give each once.")
    if not all(_KEY.fullmatch(key) and _VALUE.fullmatch(value) for key, value in pairs):
        raise S3Error(
            "InvalidTag",
            "Give a tag a key of 1 to 128 characters that does not begin with aws:, a value of "
            "up to 256, and no control character.",
        )
    return dict(sorted(pairs))


def _reply(tags: Mapping[str, str], headers: Mapping[str, str] | None = None) -> Response:
    listed = [{"Key": key, "Value": value} for key, value in tags.items()]
    return rendering.reply("Tagging", {"TagSet": {"Tag": listed}}, headers)
