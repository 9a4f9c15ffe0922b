"""A pack with a group beyond repair has lost only the objects in that group."""

import contextlib
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import Case, Examiner
from nacre_auditor.repair import relocation
from nacre_core.format.segment import Segment
from nacre_core.wire.errors import DataLostError, NacreError, UnavailableError
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog.namespace import buckets, usage
from nacre_store.catalog.storage import packs
from nacre_store.catalog.storage.merging import Piece
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment

_NAMES_MAX = 10_000


async def salvage(
    cluster: Cluster, examiner: Examiner, placed: PlacedSegment, *, may_move: bool
) -> list[ObjectName] | None:
    """Moves what can be read to a new pack, and names what cannot. None if it is no pack."""
    segment, read = placed.segment, cluster.catalog.read
    tenants = await read(packs.tenants, segment.id) if await read(packs.is_pack, segment) else {}
    if all(len(span) == segment.size for span in tenants):
        return None
    content, readable, lost = bytearray(segment.size), list[range](), list[bytes]()

    async def sort_out(spans: list[range]) -> None:
        """By halves, since a pack may have thousands."""
        try:
            for span, found in zip(spans, await read_segment(cluster, placed, spans), strict=True):
                content[span.start : span.stop] = found
            readable.extend(spans)
        except (DataLostError, UnavailableError) as error:
            if _blocks_of(segment, spans[0]) != _blocks_of(segment, spans[-1]):
                await sort_out(spans[: len(spans) // 2])
                await sort_out(spans[len(spans) // 2 :])
            elif isinstance(error, DataLostError):
                lost.extend(body_id for span in spans for body_id in tenants[span])

    await sort_out(sorted(tenants, key=partial(_blocks_of, segment)))
    if may_move and (kept := packs.merged(readable)):
        joined = b"".join(content[span.start : span.stop] for span in kept)
        pieces = [Piece(segment.id, it) for it in kept]
        with contextlib.suppress(NacreError):  # then it stays in the queue
            if bucket := await read(buckets.by_id, placed.bucket_id):
                await relocation.repack(
                    cluster, examiner, bucket, pieces, joined, like=segment.geometry, aim="salvage"
                )
    return await read(usage.naming, lost, _NAMES_MAX)


def touched(db: Connection, case: Case) -> list[ObjectName]:
    """Those objects of a pack that lie in its bad blocks, or that its bad parity protects."""
    segment, shape = case.placed.segment, case.placed.segment.geometry
    if not (case.evidence.bad_blocks and packs.is_pack(db, segment)):
        return []
    bad = {
        shape.block_number(group, it)
        for group, index in case.evidence.bad_blocks
        for it in ([index] if index < shape.k else range(shape.k))
    }
    body_ids = []
    for span, own in packs.tenants(db, segment.id).items():
        first, last = _blocks_of(segment, span)
        body_ids += [] if bad.isdisjoint(range(first, last + 1)) else own
    return usage.naming(db, body_ids[:_NAMES_MAX], _NAMES_MAX)


def _blocks_of(segment: Segment, span: range) -> tuple[int, int]:
    """The first and the last."""
    return span.start // (size := segment.geometry.block_bytes), (span.stop - 1) // size
