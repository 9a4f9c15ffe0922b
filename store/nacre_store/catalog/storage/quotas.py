"""A bucket's quota. It counts every segment that is not dead, so no kind of write escapes it."""

from sqlalchemy import Connection, func, select

from nacre_core.wire.words import size
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.schema import parts, uploads
from nacre_store.catalog.storage import garbage
from nacre_store.errors import QuotaError

# Rows fill the disks too, as entries of the journal, so a quota also bounds the versions.
_BYTES_PER_VERSION = 1024
_VERSIONS_MIN = 10_000


def refuse_more_parts(db: Connection, bucket: BucketRecord) -> None:
    """For an upload or a part that takes rows, and no bytes."""
    if quota := bucket.extras.quota_bytes:
        query = select(func.count()).select_from(uploads.outerjoin(parts))
        if db.execute(query.where(uploads.c.bucket_id == bucket.id)).scalar_one() >= _most(quota):
            raise QuotaError(
                f"The quota of {bucket.info.name} allows {_most(quota):,} parts of unfinished "
                "uploads, and it has that many. Complete or abort some uploads."
            )


def refuse_early(db: Connection, bucket: BucketRecord, length: int = 0) -> None:
    """For a write of one more version."""
    info, quota = bucket.info, bucket.extras.quota_bytes
    most = _most(quota)
    if quota and info.object_count + info.version_count + info.undo_count >= most:
        raise QuotaError(
            f"The quota of {info.name} allows {most:,} objects and old versions, and it has that "
            f"many. The administrator can raise it with `nacre mb {info.name} --change --quota`."
        )
    if length and _is_over(bucket, length) and not garbage.has_work(db):
        raise _refusal(bucket)


def require_room(db: Connection, bucket: BucketRecord, length: int) -> None:
    """For a write that has just recorded a segment of this length."""
    if not bucket.extras.quota_bytes:
        return
    if _is_over(buckets.again(db, bucket), 0) and garbage.has_work(db):
        garbage.sweep(db)
    if _is_over(now := buckets.again(db, bucket), 0):
        raise _refusal(now, length)


def _most(quota: int) -> int:
    return max(quota // _BYTES_PER_VERSION, _VERSIONS_MIN)


def _is_over(bucket: BucketRecord, length: int) -> bool:
    return 0 < bucket.extras.quota_bytes < bucket.info.used_bytes + length


def _refusal(bucket: BucketRecord, counted: int = 0) -> QuotaError:
    info, quota = bucket.info, size(bucket.extras.quota_bytes)
    return QuotaError(
        f"This write does not fit the quota of {info.name}, so nothing was stored. Of {quota}, "
        f"about {size(max(info.used_bytes - counted, 0))} are in use, with undo and unfinished "
        "uploads. Deleted data counts until its undo ends, or the administrator runs `nacre gc`. "
        f"They can also raise the quota, with `nacre mb {info.name} --change --quota`."
    )
