"""Writes anew the packs that deletes have left partly empty."""

import contextlib

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import ClusterAccess, Examiner
from nacre_auditor.repair import relocation
from nacre_core.buffers import MIB
from nacre_core.wire.errors import (
    BucketNotFoundError,
    DataLostError,
    InvalidRequestError,
    NacreError,
)
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import packs, segments
from nacre_store.catalog.storage.merging import Piece
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment


async def compact_sparse(cluster: Cluster, after: bytes, limit: float, *, thorough: bool) -> bytes:
    """Returns where to go on. What cannot be done now, for want of nodes or room, waits.

    If `thorough`, it also takes those that would be left until more of them is unused.
    """
    catalog = cluster.catalog
    while await catalog.read(packs.unjudged):
        await catalog.record(packs.judge)
    while limit > 0 and (after := await catalog.read(packs.next_sparse, after, not thorough)):
        found = await catalog.read(_look_up, after)
        limit -= 1 + (found[0].segment.size // MIB if found else 0)
        with contextlib.suppress(NacreError):
            await (_compact(cluster, *found) if found else catalog.record(packs.forget, after))
    return after


def _look_up(
    db: Connection, pack_id: bytes
) -> tuple[PlacedSegment, BucketRecord, list[range]] | None:
    placed = segments.needed(db, [pack_id]).get(pack_id)
    bucket, used = placed and buckets.by_id(db, placed.bucket_id), packs.used(db, pack_id)
    return (placed, bucket, used) if placed and bucket and used else None


async def _compact(
    cluster: Cluster, placed: PlacedSegment, bucket: BucketRecord, used: list[range]
) -> None:
    segment = placed.segment
    try:
        with await cluster.upload_memory.reserve(2 * segment.size):
            content = b"".join(await read_segment(cluster, placed, used))
            await relocation.repack(
                cluster,
                Examiner(ClusterAccess(cluster)),
                bucket,
                [Piece(segment.id, span) for span in used],
                content,
                as_copies=not segment.geometry.stagger,
                frees_room=True,
            )
    except (DataLostError, BucketNotFoundError, InvalidRequestError):  # no attempt would do better
        await cluster.catalog.record(packs.forget, segment.id)
