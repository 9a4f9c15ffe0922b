"""Patching: folds an object's pages into its segments, and changes neither bytes nor ETag.

It builds a new body beside the old, and swaps it in by compare-and-set. A crash leaves the old one.
"""

import asyncio
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import Asked, ClusterAccess, Examiner
from nacre_auditor.monitor import patch_plan
from nacre_auditor.monitor.patch_plan import Part, Step
from nacre_core.coding import geometry
from nacre_core.coding.geometry import STAGGERED_BYTES_MIN
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.logs import log
from nacre_core.wire.edits import LOG_BYTES_MAX, LOG_PAGES_MAX, Patching, Tuning
from nacre_core.wire.errors import (
    BucketNotFoundError,
    IntegrityError,
    NacreError,
    UnavailableError,
)
from nacre_store.catalog.namespace import buckets, history, joined_parts, objects, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.storage import bodies, pages, segments, successions
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.pages import piece_table
from nacre_store.streams.download import Download
from nacre_store.streams.read_plan import BodyGoneError
from nacre_store.streams.upload import SEGMENT_BYTES, Upload

_OBJECTS_PER_LOOKUP = 64
_SEGMENTS_AT_ONCE = 64
_RETRY_S = 30.0
# An old version may keep each body that a patch makes. So while versions are kept, a patch makes
# one only if that takes no more than so many extents, and so many more for each page.
_EXTENTS_FREE, _EXTENTS_PER_PAGE = 64, 16
_PAGES_SETTLED_MAX = LOG_PAGES_MAX // 4


class _Job(NamedTuple):
    record: ObjectRecord
    bucket: BucketRecord
    steps: list[Step] | None  # None if the pages are to stay in the log for now
    leaves_work: bool  # for when its old versions are gone


class Patcher:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        # One object at a time: that bounds its memory, and its share of the machine.
        self._turn = asyncio.Lock()

    async def patch_due(self, tuning: Tuning) -> None:
        # Whatever α and β are, a log is patched well before it would hold up edits.
        size = min(tuning.threshold_bytes, LOG_BYTES_MAX // 2)
        marks = tuning.period_s, size, LOG_PAGES_MAX // 2
        for body_id in await self._catalog.read(pages.due, *marks, _OBJECTS_PER_LOOKUP):
            async with self._turn:
                await self._attempt(body_id)

    async def patch_all(self) -> Patching:
        """Patches every page that is pending now, or raises after it has tried them all."""
        patched = page_count = rewritten = failures = 0
        reason, after = "", b""
        # Held throughout: another patch would move pages to a body that this walk has passed.
        async with self._turn:
            await self._cluster.roster.probe()
            while found := await self._catalog.read(pages.pending, after, _OBJECTS_PER_LOOKUP):
                for body_id in found:
                    outcome = await self._attempt(body_id)
                    if isinstance(outcome, str):
                        failures, reason = failures + 1, outcome
                    elif outcome:
                        patched += 1
                        page_count += outcome.pages_patched
                        rewritten += outcome.bytes_rewritten
                after = found[-1]
        if failures:
            raise UnavailableError(
                f"Objects patched: {patched}. Left: {failures}, whose pages stay as safe "
                f"as they were. The last reason: {reason}",
                headers={"Retry-After": "30"},
            )
        return Patching(
            objects_patched=patched, pages_patched=page_count, bytes_rewritten=rewritten
        )

    async def tidy(self, after: bytes, limit: float) -> bytes:
        """Does what patches have left, where no old version is kept. Returns where to go on."""
        while limit > 0:
            found, due = await self._catalog.read(_ragged, after)
            for body_id in due:
                async with self._turn:
                    await self._attempt(body_id)
            if len(found) < _OBJECTS_PER_LOOKUP:
                return b""
            after, limit = found[-1], limit - len(found)
        return after

    async def _attempt(self, body_id: bytes) -> monitor.Counts | str | None:
        """What was done; or why it could not be; or None if the body is no object's any more."""
        record = await self._catalog.read(objects.owning, body_id)
        if record is None:
            return None
        try:
            job = await self._catalog.read(_prepare, body_id)
            return await self._patch(job) if job else None
        except (BodyGoneError, BucketNotFoundError):
            return None
        except NacreError as error:
            reason = f"{record.info.bucket}/{record.info.key}: {error.detail}"
            log.warning("patch postponed", detail=reason)
            wait_s = _RETRY_S if isinstance(error, UnavailableError) else pages.RETRY_S_MAX
            await self._catalog.record(pages.postpone, body_id, wait_s)
            return reason

    async def _patch(self, job: _Job) -> monitor.Counts:
        if job.steps is None:
            return await self._catalog.write(_settle, job.record)
        self._require_nodes(job.bucket, job.steps)
        position, kept, moved = 0, list[tuple[range, int]](), list[tuple[range, int]]()
        async with Intent(self._cluster, is_upkeep=True) as intent:
            for step in job.steps:
                if step.rewrite:
                    await self._rewrite(job, intent, step.pieces, position)
                for piece in step.pieces:
                    (moved if step.rewrite else kept).append((piece, position))
                    position += len(piece)
            await self._challenge(intent.id)
            return await intent.commit(lambda db: _swap(db, job, intent.id, kept, moved))

    async def _challenge(self, body_id: bytes) -> None:
        """The old segments go only after the new have passed."""
        examiner, after = Examiner(ClusterAccess(self._cluster)), b""
        scope = segments.Scope(body_ids=[body_id])
        while page := await self._catalog.read(segments.page, scope, after, _SEGMENTS_AT_ONCE):
            for case in await examiner.examine(map(Asked.whole, page)):
                if failed := {*case.evidence.faults, *case.evidence.away}:
                    raise UnavailableError(
                        f"{case.holders[min(failed)].name} took the patched data, but then did "
                        "not pass a challenge. See `nacre status`, then retry."
                    )
            after = page[-1].segment.id

    def _require_nodes(self, bucket: BucketRecord, steps: list[Step]) -> None:
        """Spares the work of a patch that could not commit."""
        size = max((sum(map(len, step.pieces)) for step in steps if step.rewrite), default=0)
        online = sum(node.problem is None for node in self._cluster.roster.active)
        profile = Profile.parse(bucket.info.profile)
        if size and online < (needed := geometry.plan(min(size, SEGMENT_BYTES), profile).n):
            raise UnavailableError(
                f"A patch needs {needed} nodes, to keep the data as safe as it is, and {online} "
                "are up. See `nacre status`, then retry."
            )

    async def _rewrite(self, job: _Job, intent: Intent, pieces: list[range], start: int) -> None:
        size = sum(map(len, pieces))
        # Full tolerance, so that a patch while nodes are away cannot weaken what it replaces.
        tolerance = Profile.parse(job.bucket.info.profile).m
        upload = Upload(self._cluster, intent, job.bucket, start=start, tolerance_min=tolerance)
        async with Download(self._cluster, job.record.body_id, pieces) as download:
            await upload.receive(download.chunks(), size, evenly=True)


def _ragged(db: Connection, after: bytes) -> tuple[list[bytes], list[bytes]]:
    """The next ones, and those of them that are due."""
    found = bodies.ragged(db, after, _OBJECTS_PER_LOOKUP)
    records = filter(None, (objects.owning(db, body_id) for body_id in found))
    return found, [it.body_id for it in records if not (it.row.broken or _has_past(db, it))]


def _has_past(db: Connection, record: ObjectRecord) -> bool:
    return versions.has_any(db, buckets.get(db, record.info.bucket), record.info.key)


def _prepare(db: Connection, body_id: bytes) -> _Job | None:
    if (record := objects.owning(db, body_id)) is None:
        return None
    log, is_ragged = record.require_whole().log, bodies.is_ragged(db, body_id)
    if not (log.page_count or is_ragged):
        return None
    bucket = buckets.get(db, record.info.bucket)
    pieces = piece_table.pieces(pages.read(db, body_id, log), range(record.info.size))

    def parts() -> Iterator[Part]:
        return (part for piece in pieces for part in _parts(db, record, piece, is_ragged=is_ragged))

    if not _has_past(db, record):
        return _Job(record, bucket, patch_plan.plan(parts()), leaves_work=False)
    affordable = _EXTENTS_FREE + _EXTENTS_PER_PAGE * log.page_count
    may_wait = log.page_count < _PAGES_SETTLED_MAX and log.page_bytes < LOG_BYTES_MAX // 4
    if may_wait and next(islice(parts(), affordable, None), None):
        return _Job(record, bucket, None, leaves_work=True)
    steps = patch_plan.gather(parts())
    return _Job(record, bucket, steps, leaves_work=steps != patch_plan.plan(parts()))


def _parts(
    db: Connection, record: ObjectRecord, piece: range, *, is_ragged: bool
) -> Iterator[Part]:
    """In a ragged body, an earlier patch has cut extents and taken pages in."""
    for extent in bodies.covering(db, record.body_id, piece):
        kept, whole = extent.within(piece), extent.length
        from_page = extent.start >= record.log.base_bytes
        if is_ragged:
            whole = segments.size_of(db, extent.segment_id)
            from_page |= whole < STAGGERED_BYTES_MIN
        yield Part(kept.span, kept.length == whole, from_page)


def _as_it_is_now(db: Connection, patched: ObjectRecord) -> tuple[ObjectRecord, int]:
    """With the number of its patched pages that were pending."""
    now = objects.owning(db, patched.body_id)
    if now is None:
        raise BodyGoneError("The object was replaced or deleted during the patch.")
    came_later = now.log.page_count - patched.log.page_count
    return now, pages.pending_count(db, now.body_id) - came_later


def _settle(db: Connection, patched: ObjectRecord) -> monitor.Counts:
    done = monitor.Counts(_as_it_is_now(db, patched)[1], 0)
    if patched.log.page_count:
        pages.settle(db, patched.body_id, patched.log)
    bodies.set_ragged(db, patched.body_id, True)
    monitor.count(db, done)
    return done


def _swap(
    db: Connection,
    job: _Job,
    new_id: bytes,
    kept: list[tuple[range, int]],
    moved: list[tuple[range, int]],
) -> monitor.Counts:
    patched = job.record
    now, page_count = _as_it_is_now(db, patched)
    for piece, position in kept:
        bodies.copy_extents(db, patched.body_id, piece, new_id, position)
    size = patched.info.size
    if bodies.measure(db, new_id) != (size, size):
        raise IntegrityError("The patched extents do not add up to the object. Report this bug.")
    successions.note(
        db, job.bucket.info.name, successions.of_patch(db, patched.body_id, new_id, moved)
    )
    pages.carry_over(db, patched.body_id, patched.log, now.log, new_id, size)
    joined_parts.copy(db, patched.body_id, now.extras.part_count, new_id)
    bodies.set_ragged(db, new_id, job.leaves_work)
    history.swap_body(db, now, new_id)
    monitor.count(db, done := monitor.Counts(page_count, sum(len(it) for it, _ in moved)))
    return done
