"""A pack with a group beyond repair has lost only the objects in that group."""

import contextlib

from nacre_auditor.challenge.examiner import Examiner
from nacre_auditor.repair import relocation
from nacre_core.wire.errors import DataLostError, NacreError, UnavailableError
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog.namespace import buckets, usage
from nacre_store.catalog.storage import packs
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment

_NAMES_MAX = 10_000


async def salvage(
    cluster: Cluster, examiner: Examiner, placed: PlacedSegment, *, may_move: bool
) -> list[ObjectName] | None:
    """Moves what can be read to a new pack, and names what cannot. None if it is no pack."""
    segment, read = placed.segment, cluster.catalog.read
    tenants = await read(packs.tenants, segment.id) if segment.size <= packs.PACK_BYTES_MAX else {}
    if all(len(span) == segment.size for span in tenants):
        return None
    content, readable, lost = bytearray(segment.size), [], []
    for span, body_ids in tenants.items():
        try:
            [content[span.start : span.stop]] = await read_segment(cluster, placed, [span])
            readable.append(span)
        except DataLostError:
            lost += body_ids
        except UnavailableError:
            pass
    if may_move and (kept := packs.merged(readable)):
        joined = b"".join(content[span.start : span.stop] for span in kept)
        with contextlib.suppress(NacreError):  # then it stays in the queue
            if bucket := await read(buckets.by_id, placed.bucket_id):
                await relocation.rewrite(cluster, examiner, bucket, segment.id, joined, kept)
    return await read(usage.naming, lost, _NAMES_MAX)
