"""Notices a node that has been restored from an old copy, without waiting for an audit.

After each start, a node tells the sequence number that it found on its disk. If it has been given
fragments since that number, it is asked for them, and those that it lacks are queued for repair.
"""

from sqlalchemy import Connection

from nacre_core.nodes.client import NodeClient
from nacre_core.runtime.process.logs import log
from nacre_core.wire.node import BATCH_FRAGMENTS_MAX, NodeStatus
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.storage import segments
from nacre_store.catalog.upkeep import repairs


async def check(catalog: Catalog, node: NodeRecord, client: NodeClient, status: NodeStatus) -> None:
    """Once for each run of a node, whichever process sees it first."""
    checked_run, given_at = await catalog.read(nodes.last_check, node.id)
    if checked_run == status.run:
        return
    after, lacking = b"", 0
    while status.resumed_at < given_at and (
        names := await catalog.read(
            segments.given_since, node.id, status.resumed_at, after, BATCH_FRAGMENTS_MAX
        )
    ):
        sizes = await client.sizes(names)
        if absent := [it.segment_id for it, size in zip(names, sizes, strict=True) if not size]:
            await catalog.write(_queue, absent)
        after, lacking = names[-1].segment_id, lacking + len(absent)
    if lacking:
        log.warning("node lacks files that it had", node=node.name, count=lacking)
    await catalog.write_aside(nodes.set_checked, node.id, status.run)


def _queue(db: Connection, segment_ids: list[bytes]) -> None:
    found = segments.needed(db, segment_ids).items()
    repairs.notice_all(db, {it: placed.segment.geometry.margin(1) for it, placed in found})
