"""The segments of a requested audit: of the cluster, a bucket, a folder or a file."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.audit.tally import LISTED_MAX, AuditSpec
from nacre_core.wire import names, words
from nacre_core.wire.errors import InvalidRequestError, ObjectNotFoundError
from nacre_core.wire.reports import AuditRequest, ObjectName
from nacre_store.catalog import schema
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets, deposits, folders, objects, usage
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.cluster.leases import Pin
from nacre_store.errors import NoSuchKeyError

# Files of a folder may share a segment. So many are remembered, so as to examine each once.
_SEEN_MAX = 200_000


class Target(NamedTuple):
    scope: Scope
    prefix: str | None = None


def normalised(db: Connection, request: AuditRequest) -> AuditRequest:
    """A key with a final slash means all below it, unless an object has that very key.

    The empty object that marks a folder is no such one, while the folder has files.
    """
    key, prefix = request.key, request.prefix
    if key is not None and prefix is not None:
        raise InvalidRequestError("Give `key` or `prefix`, and not both.")
    if request.bucket is None:
        if key is not None or prefix is not None:
            raise InvalidRequestError("`key` and `prefix` need `bucket`. Name the bucket too.")
        return request
    bucket = names.check_bucket_name(request.bucket)
    if key is not None and names.check_key(key).endswith("/"):
        own = buckets.get(db, bucket)
        found = folders.page(db, own, KeyRange.below(key), 2)
        if not found or found[0].info.key != key or (found[1:] and not found[0].info.size):
            key, prefix = None, key
    folder = names.as_folder(names.check_prefix(prefix or "")) or None
    return request.model_copy(update={"key": key, "prefix": folder})


async def find(catalog: Catalog, spec: AuditSpec, pin: Pin) -> Target:
    if (bucket := spec.bucket) is None:
        return Target(Scope())
    if (key := spec.key) is None:
        return await catalog.read(_folder, bucket, spec.prefix)
    try:
        # Pinned, or an overwrite could end the audit early and leave it looking complete.
        found = await pin.take(lambda db: objects.get(db, bucket, key), lambda it: it.body_id)
    except NoSuchKeyError:
        raise await catalog.read(_not_found, bucket, key, False) from None
    return Target(Scope(body_ids=[found.body_id]))


def broken(db: Connection, spec: AuditSpec, target: Target) -> list[ObjectName]:
    body_id = target.scope.body_ids[0] if target.scope.body_ids else None
    found = usage.broken(db, LISTED_MAX, bucket_id=target.scope.bucket_id, body_id=body_id)
    return list(filter(spec.covers, found))


async def pages(catalog: Catalog, target: Target) -> AsyncIterator[list[PlacedSegment]]:
    seen: dict[bytes, None] = {}
    async for scope in _scopes(catalog, target):
        after = b""
        while page := await catalog.read(segments.page, scope, after, SEGMENTS_PER_PAGE):
            after = page[-1].segment.id
            if fresh := [it for it in page if it.segment.id not in seen]:
                yield fresh
            if target.prefix:
                seen = {} if len(seen) > _SEEN_MAX else seen
                seen.update(dict.fromkeys(it.segment.id for it in fresh))


async def _scopes(catalog: Catalog, target: Target) -> AsyncIterator[Scope]:
    """Of a folder: its current versions, and then its old ones, a few hundred at a time."""
    bucket_id, prefix = target.scope.bucket_id, target.prefix
    if not (bucket_id and prefix):
        yield target.scope
        return
    for table, shelf in [
        (schema.objects, b""),
        *((schema.versions, it) for it in (schema.KEPT, schema.UNDO)),
    ]:
        places = KeyRange(*(shelf + edge for edge in KeyRange.below(prefix)))
        while found := await catalog.read(
            folders.bodies, table, bucket_id, places, SEGMENTS_PER_PAGE
        ):
            yield Scope(body_ids=[body_id for _, body_id in found if body_id])
            places = places.after(found[-1][0])


def _folder(db: Connection, bucket: str, prefix: str | None) -> Target:
    own, keys = buckets.get(db, bucket), KeyRange.below(prefix or "")
    if prefix and not folders.has_any(db, own.id, keys):
        kept = deposits.in_state(db, [deposits.ACTIVE], bucket, keys)
        if not any(deposits.files(db, it.id, keys, 1) for it in kept):
            raise _not_found(db, bucket, prefix, True)
    return Target(Scope(bucket_id=own.id), prefix)


def _not_found(db: Connection, bucket: str, name: str, is_prefix: bool) -> ObjectNotFoundError:
    bucket_id, advice = buckets.get(db, bucket).id, f"See what it has with `nacre ls {bucket}`."
    if similar := folders.similar(db, bucket_id, name, is_prefix=is_prefix):
        advice = words.did_you_mean(f"{bucket}/{similar}")
    elif not is_prefix and folders.has_any(db, bucket_id, KeyRange.below(name + "/")):
        advice = "To audit the folder of that name, add a final slash."
    return ObjectNotFoundError(
        f"Bucket {bucket} has no {'folder' if is_prefix else 'object'} {name!r}. {advice}"
    )
