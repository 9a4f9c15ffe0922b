"""The last step of every write of a whole object, and the checks that can come before its first."""

from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.rules import Lock
from nacre_store.catalog.namespace import buckets, history, locks, objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    Checksum,
    Description,
    DigestTexts,
    Extras,
)
from nacre_store.catalog.namespace.history import Draft
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.storage import quotas
from nacre_store.objects.conditions import Conditions
from nacre_store.streams import checksums


class Content(NamedTuple):
    """What follows from an object's bytes, and from how they came."""

    size: int
    etag: str
    checksum: Checksum | None
    part_count: int = 0

    @classmethod
    def digested(cls, size: int, digests: DigestTexts, algorithm: Algorithm) -> "Content":
        checksum = Checksum(algorithm=algorithm, value=digests[algorithm])
        return cls(size, checksums.etag_of(digests["MD5"]), checksum)


class Target(NamedTuple):
    bucket: str
    key: str
    conditions: Conditions
    version: str | None = None  # for what changes one in place, or removes it
    adds_only: bool = False

    def refuse_early(self, db: Connection, lock: Lock | None, length: int = 0) -> BucketRecord:
        bucket = buckets.get(db, self.bucket)
        if lock:
            locks.require_enabled(bucket)
        if self.adds_only:
            history.require_vacant(db, bucket, self.key)
        quotas.refuse_early(db, bucket, length)
        if self.conditions != Conditions():
            old = objects.find(db, self.bucket, self.key)
            self.conditions.require_for_write(old.info if old else None)
        return bucket

    def draft(self, description: Description, content: Content, page_count: int = 0) -> Draft:
        info = ObjectInfo(
            bucket=self.bucket,
            key=self.key,
            size=content.size,
            etag=content.etag,
            content_type=description.content_type,
            metadata=description.metadata,
            modified_at=datetime.now(UTC),
        )
        extras = Extras(
            headers=description.headers,
            tags=description.tags,
            checksum=content.checksum,
            part_count=content.part_count,
        )
        return Draft(Stored(info, extras), page_count, description.lock)

    def commit(
        self,
        db: Connection,
        bucket: BucketRecord,
        body_id: bytes,
        description: Description,
        content: Content,
        page_count: int = 0,
    ) -> tuple[Stored, bool]:
        """The object, and whether its key is new."""
        if self.adds_only:
            history.require_vacant(db, buckets.again(db, bucket), self.key)
        draft = self.draft(description, content, page_count)
        return history.commit(db, bucket, draft, body_id, self.conditions.require_for_write)
