"""Patching: folds an object's pages into its segments, and changes neither bytes nor ETag.

It builds a new body beside the old, and swaps it in by compare-and-set. A crash leaves the old one.
"""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import Asked, ClusterAccess, Examiner
from nacre_auditor.monitor import patch_plan
from nacre_auditor.monitor.patch_plan import Part, Step
from nacre_core.coding import geometry
from nacre_core.coding.profile import Profile
from nacre_core.runtime.process.logs import log
from nacre_core.wire.edits import LOG_BYTES_MAX, LOG_PAGES_MAX, Patching, Tuning
from nacre_core.wire.errors import (
    BucketNotFoundError,
    IntegrityError,
    NacreError,
    UnavailableError,
)
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.objects import ObjectRecord
from nacre_store.catalog.storage import bodies, pages, segments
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


class _Job(NamedTuple):
    record: ObjectRecord
    bucket: BucketRecord
    steps: list[Step]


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
        self._require_nodes(job)
        rewritten = position = 0
        kept: list[tuple[range, int]] = []
        async with Intent(self._cluster) as intent:
            for step in job.steps:
                if step.rewrite:
                    size = await self._rewrite(job, intent, step.pieces, position)
                    rewritten, position = rewritten + size, position + size
                    continue
                for piece in step.pieces:
                    kept.append((piece, position))
                    position += len(piece)
            await self._challenge(intent.id)
            done = monitor.Counts(job.record.log.page_count, rewritten)
            await intent.commit(lambda db: _swap(db, job.record, intent.id, kept, done))
        return done

    async def _challenge(self, body_id: bytes) -> None:
        """The old segments go only after the new have passed."""
        examiner, after = Examiner(ClusterAccess(self._cluster)), b""
        scope = segments.Scope(body_id=body_id)
        while page := await self._catalog.read(segments.page, scope, after, _SEGMENTS_AT_ONCE):
            for case in await examiner.examine(map(Asked.whole, page)):
                if failed := {*case.evidence.faults, *case.evidence.away}:
                    raise UnavailableError(
                        f"{case.holders[min(failed)].name} took the patched data, but then did "
                        "not pass a challenge. See `nacre status`, then retry."
                    )
            after = page[-1].segment.id

    def _require_nodes(self, job: _Job) -> None:
        """Spares the work of a patch that could not commit."""
        size = max((sum(map(len, step.pieces)) for step in job.steps if step.rewrite), default=0)
        online = sum(node.problem is None for node in self._cluster.roster.active)
        profile = Profile.parse(job.bucket.info.profile)
        if size and online < (needed := geometry.plan(min(size, SEGMENT_BYTES), profile).n):
            raise UnavailableError(
                f"A patch needs {needed} nodes, to keep the data as safe as it is, and {online} "
                "are up. See `nacre status`, then retry."
            )

    async def _rewrite(self, job: _Job, intent: Intent, pieces: list[range], start: int) -> int:
        size = sum(map(len, pieces))
        # Full tolerance, so that a patch while nodes are away cannot weaken what it replaces.
        tolerance = Profile.parse(job.bucket.info.profile).m
        upload = Upload(self._cluster, intent, job.bucket, start=start, tolerance_min=tolerance)
        async with Download(self._cluster, job.record.body_id, pieces) as download:
            await upload.receive(download.chunks(), size, evenly=True)
        return upload.size


def _prepare(db: Connection, body_id: bytes) -> _Job | None:
    record = objects.owning(db, body_id)
    if record is None or not record.require_whole().log.page_count:
        return None
    pieces = piece_table.pieces(pages.read(db, body_id, record.log), range(record.info.size))
    steps = patch_plan.plan(part for piece in pieces for part in _parts(db, record, piece))
    return _Job(record, buckets.get(db, record.info.bucket), steps)


def _parts(db: Connection, record: ObjectRecord, piece: range) -> Iterator[Part]:
    for extent in bodies.covering(db, record.body_id, piece):
        kept = extent.within(piece)
        yield Part(kept.span, kept == extent, extent.start >= record.log.base_bytes)


def _swap(
    db: Connection,
    patched: ObjectRecord,
    new_id: bytes,
    kept: list[tuple[range, int]],
    done: monitor.Counts,
) -> None:
    now = objects.owning(db, patched.body_id)
    if now is None:
        raise BodyGoneError("The object was replaced or deleted during the patch.")
    for piece, position in kept:
        bodies.copy_extents(db, patched.body_id, piece, new_id, position)
    size = patched.info.size
    if bodies.measure(db, new_id) != (size, size):
        raise IntegrityError("The patched extents do not add up to the object. Report this bug.")
    pages.carry_over(db, patched.body_id, patched.log, now.log, new_id, size)
    objects.swap_body(db, now, new_id)
    monitor.count(db, done)
