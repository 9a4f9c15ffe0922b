"""Opens one revision of an object for reading, whatever is written or collected meanwhile."""

import contextlib
import time
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_store.catalog.namespace import joined_parts, objects, public
from nacre_store.catalog.namespace.joined_parts import JoinedPart
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.storage import pages
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Pin
from nacre_store.errors import PartNumberError
from nacre_store.pages import piece_table
from nacre_store.streams.download import Download, is_short
from nacre_store.streams.read_plan import BodyGoneError, Located, locate

# Picks the bytes to read, given the object and the part that was asked for, if one was. It may
# raise, and may be called again.
SpanChoice = Callable[[Stored, JoinedPart | None], range]


class Reading(NamedTuple):
    stored: Stored
    span: range
    chunks: AsyncIterator[memoryview]


class Wanted(NamedTuple):
    bucket: str
    key: str
    choose: SpanChoice
    part_number: int | None = None
    version: str | None = None
    viewer: float = objects.WITHOUT_UNDO
    is_anonymous: bool = False

    def look_up(self, db: Connection) -> tuple[ObjectRecord, range]:
        if self.is_anonymous:
            record = public.get(db, self.bucket, self.key, self.version)
        else:
            record = objects.get(db, self.bucket, self.key, self.version, self.viewer)
        return record, self.choose(record.stored, self._part(db, record))

    def _part(self, db: Connection, record: ObjectRecord) -> JoinedPart | None:
        if self.part_number is None:
            return None
        if self.part_number > (count := record.extras.part_count or 1):
            raise PartNumberError(f"The object has no such part. Ask for one from 1 to {count}.")
        if not record.extras.part_count:
            return JoinedPart(1, 0, record.info.size, record.stored.digests)
        numbers = range(self.part_number, self.part_number + 1)
        return joined_parts.page(db, record.body_id, numbers)[0]


class _Revision(NamedTuple):
    record: ObjectRecord
    span: range
    located: Located


def pieces_of(db: Connection, record: ObjectRecord, span: range) -> list[range]:
    return piece_table.pieces(pages.read(db, record.require_whole().body_id, record.log), span)


@contextlib.asynccontextmanager
async def opened(
    cluster: Cluster, wanted: Wanted, timed: Callable[[float], None] | None = None
) -> AsyncIterator[Reading]:
    """`timed` is told how long the first bytes took."""
    began = time.monotonic()

    def look_up(db: Connection) -> _Revision:
        record, span = wanted.look_up(db)
        return _Revision(record, span, locate(db, record.body_id, pieces_of(db, record, span)))

    async with Pin(cluster) as pin, contextlib.AsyncExitStack() as stack:

        async def start(revision: _Revision) -> Reading:
            record, span, located = revision
            stream = Download(cluster, record.body_id, located, pin)
            try:
                await (await stack.enter_async_context(stream)).start()
            except (DataLostError, UnavailableError) as error:
                error.detail = f"Cannot read {wanted.bucket}/{wanted.key}. {error.detail}"
                error.args = (error.detail,)
                raise
            return Reading(record.stored, span, stream.chunks())

        reading = None
        revision = await cluster.catalog.look_up(look_up)
        # A pin costs two commits, so a short read takes one only after losing a race.
        if is_short(revision.located) or await pin.hold(revision.record.body_id):
            with contextlib.suppress(BodyGoneError):
                reading = await start(revision)
        if reading is None:
            await stack.aclose()
            await pin.release()
            reading = await start(await pin.take(look_up, lambda it: it.record.body_id))
        if timed and reading.span:
            timed(time.monotonic() - began)
        yield reading
