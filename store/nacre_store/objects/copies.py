"""Copies. Within a bucket they share segments; into another, they are written anew."""

from collections.abc import Callable
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.errors import ConflictError
from nacre_store.catalog.namespace import buckets, history, joined_parts, objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Algorithm, Description, DigestTexts
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.storage import bodies
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.objects import revision
from nacre_store.objects.commit import Content, Target
from nacre_store.objects.conditions import Conditions
from nacre_store.streams import checksums
from nacre_store.streams.download import Download
from nacre_store.streams.incoming import Incoming
from nacre_store.streams.upload import ingest


class Source(NamedTuple):
    bucket: str
    key: str
    conditions: Conditions
    span_of: Callable[[int], range] = range  # given the object's size
    version: str | None = None

    def look_up(self, db: Connection) -> ObjectRecord:
        return objects.get(db, self.bucket, self.key, self.version)

    def choose(self, stored: Stored, _part: object = None) -> range:
        self.conditions.require_of_source(stored.info)
        return self.span_of(stored.info.size)


class Copied(NamedTuple):
    source: Stored
    size: int
    digests: DigestTexts
    algorithm: Algorithm


class Pair(NamedTuple):
    source: Stored
    copy: Stored


async def fill(
    cluster: Cluster, intent: Intent, bucket: BucketRecord, source: Source, asked: Algorithm | None
) -> Copied:
    """Puts the source's bytes into the intent's body. Without `asked`, its own algorithm serves."""
    if source.bucket != bucket.info.name:
        wanted = revision.Wanted(source.bucket, source.key, source.choose, version=source.version)
        async with revision.opened(cluster, wanted) as (stored, span, chunks):
            incoming = Incoming(chunks, len(span), algorithm=(algorithm := _chosen(stored, asked)))
            return Copied(stored, *await ingest(cluster, intent, bucket, incoming), algorithm)

    def share(db: Connection) -> Copied:
        record, span = _share(db, bucket, source, intent.id)
        algorithm = _chosen(record.stored, asked)
        return Copied(record.stored, len(span), _known_digests(db, record, span), algorithm)

    copied = await intent.record(share)
    if {"MD5", copied.algorithm} <= copied.digests.keys():
        return copied
    async with Download(cluster, intent.id, [range(copied.size)] if copied.size else []) as stream:
        _, digests = await Incoming(stream.chunks(), copied.size).digest_only(copied.algorithm)
    return copied._replace(digests=digests)


class Copy:
    """Of a whole object. `describe` makes the copy's description from the source's."""

    def __init__(
        self,
        source: Source,
        target: Target,
        describe: Callable[[Description], Description],
        algorithm: Algorithm | None,
    ) -> None:
        self._source = source
        self._target = target
        self._describe = describe
        self._algorithm = algorithm
        is_named_alike = (source.bucket, source.key) == (target.bucket, target.key)
        self._onto_itself = is_named_alike and source.version is None

    async def run(self, cluster: Cluster) -> Pair:
        bucket = await cluster.catalog.read(self._target.refuse_early, None)
        if self._source.bucket == self._target.bucket:
            async with Intent(cluster) as intent:
                if pair := await intent.commit(lambda db: self._unread(db, bucket, intent.id)):
                    return pair
        async with Intent(cluster) as intent:
            copied = await fill(cluster, intent, bucket, self._source, self._algorithm)
            return await intent.commit(lambda db: self._commit(db, bucket, intent.id, copied))

    def _unread(self, db: Connection, bucket: BucketRecord, body_id: bytes) -> Pair | None:
        """The whole copy in one transaction. None if a checksum is asked for that is not known."""
        record = self._source.look_up(db)
        info, extras, _ = record.stored
        content = Content(info.size, info.etag, extras.checksum, extras.part_count, extras.digests)
        description = self._description(record.stored)
        if self._algorithm and self._algorithm not in _full_checksum(record.stored):
            bodies.abandon(db, body_id)
            return None
        self._source.choose(record.stored)
        pages_shared = record.log.page_count
        if self._onto_itself and not self._target.adds_only:
            self._target.conditions.require_for_write(info)
            bodies.abandon(db, body_id)
            stored = history.revise(db, record, self._target.draft(db, description, content))
        else:
            history.clone(db, record.require_whole(), body_id)
            stored, _ = self._target.commit(db, bucket, body_id, description, content, pages_shared)
        return Pair(record.stored, stored)

    def _commit(self, db: Connection, bucket: BucketRecord, body_id: bytes, copied: Copied) -> Pair:
        if self._onto_itself:
            now = objects.find(db, self._target.bucket, self._target.key)
            if now is None or _undigested(now.stored) != _undigested(copied.source):
                raise ConflictError("The object changed while it was copied onto itself. Retry.")
        content = Content.digested(copied.size, copied.digests, copied.algorithm)
        content = content._replace(digests={**content.digests, **copied.source.extras.digests})
        description = self._description(copied.source)
        stored, _ = self._target.commit(db, bucket, body_id, description, content)
        return Pair(copied.source, stored)

    def _description(self, source: Stored) -> Description:
        info, extras, _ = source
        return self._describe(
            Description(
                content_type=info.content_type,
                metadata=info.metadata,
                headers=extras.headers,
                tags=extras.tags,
            )
        )


def _share(
    db: Connection, bucket: BucketRecord, source: Source, body_id: bytes
) -> tuple[ObjectRecord, range]:
    record = source.look_up(db)
    buckets.again(db, bucket)
    span = source.choose(record.stored)
    objects.require_current(db, record)
    bodies.share(db, record.body_id, revision.pieces_of(db, record, span), body_id)
    return record, span


def _undigested(stored: Stored) -> Stored:
    """The auditor may add a digest at any time, which is no change to the object."""
    return stored.with_extras(digests={})


def _chosen(source: Stored, asked: Algorithm | None) -> Algorithm:
    own = source.extras.checksum
    return asked or (own.algorithm if own else checksums.DEFAULT)


def _full_checksum(stored: Stored) -> DigestTexts:
    own = stored.extras.checksum
    return {own.algorithm: own.value} if own and own.type == "FULL_OBJECT" else {}


def _known_digests(db: Connection, record: ObjectRecord, span: range) -> DigestTexts:
    """Those of a whole object, or of one of its parts. They spare the copy a read."""
    if record.extras.part_count:
        part = joined_parts.exactly(db, record.body_id, span)
        return part.digests if part else {}
    return record.stored.digests if len(span) == record.info.size else {}
