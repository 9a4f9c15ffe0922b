"""Writes anew the packs that deletes have left half empty."""

import contextlib

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import ClusterAccess, Examiner
from nacre_auditor.repair import relocation
from nacre_core.wire.errors import (
    BucketNotFoundError,
    DataLostError,
    InvalidRequestError,
    NacreError,
)
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import packs, segments
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment


async def compact_sparse(cluster: Cluster, after: bytes, limit: float) -> bytes:
    """Returns where to go on. What cannot be done now, for want of nodes or room, waits."""
    while limit > 0 and (after := await cluster.catalog.read(packs.next_sparse, after)):
        found, limit = await cluster.catalog.read(_look_up, after), limit - 1
        with contextlib.suppress(NacreError):
            if not (found and await _attempt(cluster, *found)):
                await cluster.catalog.record(packs.forget, after)
    return after


def _look_up(
    db: Connection, pack_id: bytes
) -> tuple[PlacedSegment, BucketRecord, list[range]] | None:
    placed = segments.needed(db, [pack_id]).get(pack_id)
    bucket, used = placed and buckets.by_id(db, placed.bucket_id), packs.used(db, pack_id)
    return (placed, bucket, used) if placed and bucket and used else None


async def _attempt(
    cluster: Cluster, placed: PlacedSegment, bucket: BucketRecord, used: list[range]
) -> bool:
    """False if there is no point in another attempt."""
    try:
        content = b"".join(await read_segment(cluster, placed, used))
        examiner = Examiner(ClusterAccess(cluster))
        await relocation.rewrite(cluster, examiner, bucket, placed.segment.id, content, used)
    except (DataLostError, BucketNotFoundError, InvalidRequestError):
        return False
    return True
