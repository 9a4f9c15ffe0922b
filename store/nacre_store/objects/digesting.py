"""Computing digests from the stored bytes, and recording each with the version that was read."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.buffers import Rope
from nacre_core.wire.errors import NotFoundError, UnavailableError
from nacre_store.catalog.namespace import history, objects
from nacre_store.catalog.namespace.extras import Algorithm, Digest, DigestTexts
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.namespace.uploads import Part
from nacre_store.cluster.context import Cluster
from nacre_store.objects import revision
from nacre_store.streams.download import Download
from nacre_store.streams.incoming import Digests

# Is told of so many more bytes, and may wait or raise.
Pace = Callable[[int], Awaitable[None]]


class Named(NamedTuple):
    bucket: str
    key: str
    version: str | None = None
    viewer: float = 0.0

    @classmethod
    def of(cls, record: ObjectRecord) -> "Named":
        return cls(record.info.bucket, record.info.key, record.id)


async def compute(
    cluster: Cluster,
    named: Named,
    algorithms: Collection[Algorithm] = (),
    *,
    reread: bool = False,
    pace: Pace | None = None,
) -> Stored:
    """The version, with these digests, or else its SHA-256.

    With `reread`, they are of what was read now.
    """

    def choose(stored: Stored, _part: object) -> range:
        return range(stored.info.size if is_needed(stored) else 0)

    def is_needed(stored: Stored) -> bool:
        return reread or not stored.digests.keys() >= (set(algorithms) or {"SHA256"})

    wanted = revision.Wanted(named.bucket, named.key, choose, None, named.version, named.viewer)
    async with revision.opened(cluster, wanted) as (stored, _, chunks):
        if not is_needed(stored):
            return stored
        digests = Digests({*algorithms, "SHA256"})
        async for chunk in chunks:
            await digests.update(Rope([chunk]))
            if pace:
                await pace(len(chunk))
    found = {name: Digest(value=it, at=time.time()) for name, it in digests.verified(()).items()}
    if not stored.digests.keys() >= found.keys():
        with contextlib.suppress(UnavailableError):  # a catalog on hold; it can be computed again
            await cluster.catalog.record(remember, stored, found)
    return stored.with_extras(digests=stored.extras.digests | found)


def remember(db: Connection, read: Stored, found: dict[Algorithm, Digest]) -> None:
    """What is recorded already stays, since it is the evidence of what was stored."""
    with contextlib.suppress(NotFoundError):
        now = objects.get(db, read.info.bucket, read.info.key, read.version.id, 0.0)
        if (now.info.etag, now.info.size) == (read.info.etag, read.info.size):
            known: DigestTexts = now.stored.digests
            added = {name: it for name, it in found.items() if name not in known}
            history.annotate(db, now, digests=now.extras.digests | added)


async def of_parts(cluster: Cluster, parts: Sequence[Part]) -> str:
    """The SHA-256 of them all, joined."""
    digests = Digests(["SHA256"])
    for part in (it for it in parts if it.size):
        async with Download(cluster, part.body_id, [range(part.size)]) as download:
            async for chunk in download.chunks():
                await digests.update(Rope([chunk]))
    return digests.verified(())["SHA256"]
