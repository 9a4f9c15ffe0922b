"""Writes anew the packs that deletes have left partly empty."""

import contextlib
from typing import NamedTuple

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


class Progress(NamedTuple):
    after: bytes  # where to go on; empty at the end
    done: int
    waiting: int  # for want of nodes or room


async def compact_sparse(
    cluster: Cluster, after: bytes, limit: float, *, thorough: bool
) -> Progress:
    """If `thorough`, it also takes those that would be left until more of them is unused."""
    catalog, done, waiting = cluster.catalog, 0, 0
    while await catalog.read(packs.unjudged):
        await catalog.record(packs.judge)
    while limit > 0 and (after := await catalog.read(packs.next_sparse, after, not thorough)):
        found, is_done = await catalog.read(_look_up, after), False
        limit -= 1
        with contextlib.suppress(NacreError):
            if found and _can_place(cluster, *found[:2]):
                limit -= found[0].segment.size // MIB
                is_done = await _compact(cluster, *found)
            elif not found:
                await catalog.record(packs.forget, after)
                is_done = True
        done, waiting = done + is_done, waiting + (not is_done)
    return Progress(after, done, waiting)


def _can_place(cluster: Cluster, placed: PlacedSegment, bucket: BucketRecord) -> bool:
    profile = relocation.profile_for(bucket, placed.segment.geometry)
    return relocation.can_place(cluster, profile, needs_room=False)


def _look_up(
    db: Connection, pack_id: bytes
) -> tuple[PlacedSegment, BucketRecord, list[range]] | None:
    placed = segments.needed(db, [pack_id]).get(pack_id)
    bucket, used = placed and buckets.by_id(db, placed.bucket_id), packs.used(db, pack_id)
    return (placed, bucket, used) if placed and bucket and used else None


async def _compact(
    cluster: Cluster, placed: PlacedSegment, bucket: BucketRecord, used: list[range]
) -> bool:
    """False if it is worth another attempt."""
    segment = placed.segment
    try:
        with await cluster.upload_memory.reserve(2 * segment.size):
            content = b"".join(await read_segment(cluster, placed, used))
            new_id = await relocation.repack(
                cluster,
                Examiner(ClusterAccess(cluster)),
                bucket,
                [Piece(segment.id, span) for span in used],
                content,
                like=segment.geometry,
                aim="compact",
            )
    except (DataLostError, BucketNotFoundError, InvalidRequestError):  # no attempt would do better
        await cluster.catalog.record(packs.forget, segment.id)
        return True
    return new_id is not None
