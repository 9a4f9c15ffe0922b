"""Checks the packs of a catalog from before rows had MACs, by reading them.

In a pack, a rotten offset leads to a neighbour's bytes, and only the object's digest shows that.
"""

import contextlib
import hashlib
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.buffers import Buffer
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment
from nacre_store.cluster.context import Cluster
from nacre_store.segments.reader import read_segment

MISMATCH = "the bytes that the catalog leads to do not match its ETag"

_OWNERS = schema.objects, schema.versions
_PACKS_AT_ONCE = 8
_MD5_ETAG_LENGTH = 34


class _Tenant(NamedTuple):
    body_id: bytes
    span: range
    etag: str


async def check(cluster: Cluster) -> None:
    """Those that cannot be read now wait for the next call."""

    async def check_one(segment_id: bytes) -> None:
        with contextlib.suppress(UnavailableError):
            placed, tenants = await cluster.catalog.read(_look_up, segment_id)
            wrong = []
            with contextlib.suppress(DataLostError):  # which an audit tells
                found = (
                    await read_segment(cluster, placed, [it.span for it in tenants])
                    if placed and tenants
                    else []
                )
                for tenant, content in zip(tenants, found, strict=True):
                    if contradicts(tenant.etag, content):
                        wrong.append(tenant.body_id)
            await cluster.catalog.record(_enter, segment_id, wrong)

    after = b""
    while page := await cluster.catalog.peek(waiting, after):
        await each(page, check_one, _PACKS_AT_ONCE)
        after = page[-1]


def contradicts(etag: str, content: Buffer) -> bool:
    """The ETag of an object that was edited, or sent in parts, is no MD5 and says nothing."""
    digest = hashlib.md5(content, usedforsecurity=False).hexdigest()
    return len(etag) == _MD5_ETAG_LENGTH and etag != f'"{digest}"'


def waiting(db: Connection, after: bytes = b"") -> list[bytes]:
    column = schema.unchecked.c.segment_id
    return list(
        db.scalars(select(column).where(column > after).order_by(column).limit(SEGMENTS_PER_PAGE))
    )


def _look_up(db: Connection, segment_id: bytes) -> tuple[PlacedSegment | None, list[_Tenant]]:
    tenants = list[_Tenant]()
    for extent in rows.matching(db, schema.extents, segment_id=segment_id):
        span = range(extent.offset, extent.offset + extent.length)
        for table in _OWNERS:
            own = rows.matching(db, table, body_id=extent.body_id)
            whole = (it for it in own if not it.broken and it.size == extent.length)
            tenants += (_Tenant(row.body_id, span, row.etag) for row in whole)
    return segments.placements(db, [segment_id]).get(segment_id), tenants


def _enter(db: Connection, segment_id: bytes, wrong: list[bytes]) -> None:
    for body_id in wrong:
        for table in _OWNERS:
            for row in rows.matching(db, table, body_id=body_id):
                rows.change(db, table, row, broken=MISMATCH)
    db.execute(schema.unchecked.delete().where(schema.unchecked.c.segment_id == segment_id))
