"""Giving a fragment or a segment a new place. The old goes only once the new passes a challenge."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Literal

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import Asked, Examiner, confirm
from nacre_core.buffers import Buffer, Rope
from nacre_core.coding.geometry import Geometry
from nacre_core.coding.profile import Profile
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.record import find_damage
from nacre_core.nodes.client import FragmentMissingError, NodeError
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import bodies, merging, moves, segments, successions
from nacre_store.catalog.storage.merging import Piece
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.storage.successions import Succession
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster import placement, spreading
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.cluster.roster import Node
from nacre_store.segments.writer import SegmentWrite

# So that writers never wait long. Releasing a segment costs as much as moving a few extents.
_PIECES_PER_STEP, _PIECES_PER_SEGMENT = 512, 8


async def copy_fragment(cluster: Cluster, placed: PlacedSegment, number: int, target: Node) -> bool:
    """Moves it as it is, which costs a k-th of rebuilding it. Every block must pass its tags."""
    segment, source = placed.segment, (await cluster.roster.holders(placed))[number]
    if source.problem:
        return False
    stripes, keys = range(segment.geometry.stripes), TagKeys.of(cluster.master, segment.key_ids)

    def is_sound() -> bool:
        damage = find_damage(segment, number, list(records), list(records.values()))
        return not damage and all(keys.hold(segment, it, number, records[it]) for it in stripes)

    with await cluster.upload_memory.reserve(segment.fragment_bytes):
        try:
            records = await source.client.records(placed.fragments[number].name, segment, stripes)
        except FragmentMissingError:
            return False
        except NodeError as error:
            source.failed(error)
            return False
        return await compute(is_sound) and await move(cluster, placed, number, records, target)


def claim_of(name: FragmentName) -> bytes:
    """That a move of this fragment holds, whatever its generation."""
    return str(name._replace(generation=0)).encode()


async def move(
    cluster: Cluster,
    placed: PlacedSegment,
    number: int,
    records: Mapping[int, memoryview],
    target: Node,
) -> bool:
    async with cluster.catalog.claims.holding("move", claim_of(placed.fragments[number].name)):
        return await _move(cluster, placed, number, records, target)


async def _move(
    cluster: Cluster,
    placed: PlacedSegment,
    number: int,
    records: Mapping[int, memoryview],
    target: Node,
) -> bool:
    old, source_id, moved = placed.fragments[number].name, placed.fragments[number].node_id, False
    new = await cluster.catalog.record(moves.begin, old, target.record.id)
    if new is None:
        return False

    def finish(db: Connection) -> bool:
        if done := moves.finish(db, old, new):
            spreading.ask_after_move(db, placed.segment, source_id, target.record.id)
        monitor.add(db, "fragments_moved", int(done))
        return done

    try:
        await target.client.mend(new, placed.segment, list(records.values()))
        has_passed = await confirm(target, new, placed.segment, records)
        target.failed_move_at = 0.0 if has_passed else time.monotonic()
        moved = has_passed and await cluster.catalog.record(finish)
    except NodeError as error:
        target.failed_move_at = time.monotonic()
        if not error.is_refusal:
            target.failed(error)
    finally:
        if not moved:
            await cluster.catalog.record(moves.give_up, new)
    return moved


async def rewrite(
    cluster: Cluster, examiner: Examiner, bucket: BucketRecord, old_id: bytes, plaintext: Buffer
) -> bool:
    """Writes a segment's content anew, with the full tolerance of the bucket's profile."""
    async with Intent(cluster, is_upkeep=True) as intent:
        write = await SegmentWrite.place(cluster, intent, bucket, 0, len(plaintext))
        if not await _passes(cluster, examiner, write, plaintext):
            return False

        def exchange(db: Connection) -> None:
            bodies.exchange_segments(db, old_id, intent.id)
            moved = Succession(old_id, write.segment.id, len(plaintext))
            successions.note(db, bucket.info.name, [moved])

        await intent.commit(exchange)
    return True


def profile_for(bucket: BucketRecord, old: Geometry) -> Profile:
    """What is safer than its bucket's profile is now stays so, until the bucket is recoded."""
    profile, m = Profile.parse(bucket.info.profile), old.tolerance
    return profile if m <= profile.m else Profile(old.n - m, m, old.code_name)


def can_place(cluster: Cluster, profile: Profile, *, needs_room: bool) -> bool:
    """Whether a new segment would be as safe now as with every node up."""
    active, n, m = cluster.roster.active, profile.n, profile.m
    able = [it for it in active if not (it.absence or (needs_room and it.is_nearly_full))]
    now, at_best = (
        placement.zones_tolerated((it.record.zone for it in own), n, m) for own in (able, active)
    )
    return len(able) >= n and now >= at_best


async def repack(
    cluster: Cluster,
    examiner: Examiner,
    bucket: BucketRecord,
    pieces: Sequence[Piece],
    plaintext: Buffer,
    *,
    like: Geometry | None = None,
    aim: Literal["merge", "compact", "salvage"],
) -> bytes | None:
    """Like `rewrite`, for pieces of segments, which `plaintext` joins. Returns the new one's id.

    The extents move a few at a time. Each is right in either place, so it may stop anywhere.
    Pieces of one segment give its geometry as `like`.
    """
    places: dict[bytes, list[tuple[range, int]]] = defaultdict(list)
    for piece, offset in zip(
        pieces, accumulate((len(it.span) for it in pieces), initial=0), strict=False
    ):
        places[piece.segment_id].append((piece.span, offset))

    def step(some: list[bytes], db: Connection) -> None:
        now = buckets.by_id(db, bucket.id)
        if now and _coding(now) != _coding(bucket):  # a recode could pass the new segment by
            raise UnavailableError("The bucket's profile has changed meanwhile.")
        segments.set_checked(db, [write.segment.id], began)
        merging.move(db, {old_id: places[old_id] for old_id in some}, write.segment.id)
        moved = (
            Succession(it, write.segment.id, len(span)) for it in some for span, _ in places[it]
        )
        successions.note(db, bucket.info.name, moved)

    def finish(db: Connection) -> None:
        bodies.abandon(db, intent.id)
        monitor.add(db, "bytes_repacked", write.segment.stored_bytes)

    async def is_weaker() -> bool:
        return aim != "salvage" and await write.is_crowded()

    async with Intent(cluster, is_upkeep=True) as intent:
        profile, as_copies = (
            (profile_for(bucket, like), not like.stagger) if like else (None, False)
        )
        write = await SegmentWrite.place(
            cluster, intent, bucket, 0, len(plaintext), as_copies=as_copies, profile=profile
        )
        write.may_use_reserve, began = aim == "compact", time.time()
        if await is_weaker() or not await _passes(cluster, examiner, write, plaintext):
            return None
        if await is_weaker():  # it may have taken spares
            return None
        some, count = list[bytes](), 0
        for old_id, own in places.items():
            some.append(old_id)
            if (count := count + _PIECES_PER_SEGMENT + len(own)) >= _PIECES_PER_STEP:
                await intent.record(partial(step, some))
                some, count = [], 0
        await intent.record(partial(step, some))
        await intent.commit(finish)
    return write.segment.id


def _coding(bucket: BucketRecord) -> tuple[str, str]:
    return bucket.info.profile, bucket.info.grouping


async def _passes(
    cluster: Cluster,
    examiner: Examiner,
    write: SegmentWrite,
    plaintext: Buffer,
) -> bool:
    await write.send(Rope([plaintext]), write.segment.geometry.tolerance)
    fresh = await cluster.catalog.read(segments.placements, [write.segment.id])
    checks = await examiner.examine(map(Asked.whole, fresh.values()))
    return bool(checks) and not any(it.evidence.faults or it.evidence.away for it in checks)
