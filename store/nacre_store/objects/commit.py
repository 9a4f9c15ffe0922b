"""The last step of every write of a whole object, and the checks that can come before its first."""

from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.api import ObjectInfo
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    Checksum,
    Description,
    DigestTexts,
    Extras,
)
from nacre_store.catalog.namespace.objects import Stored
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

    def refuse_early(self, db: Connection) -> BucketRecord:
        bucket = buckets.get(db, self.bucket)
        if self.conditions != Conditions():
            old = objects.find(db, self.bucket, self.key)
            self.conditions.require_for_write(old.info if old else None)
        return bucket

    def described(self, description: Description, content: Content) -> Stored:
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
        return Stored(info, extras)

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
        stored = self.described(description, content)
        return stored, objects.commit(
            db, bucket, stored, body_id, self.conditions.require_for_write, page_count
        )
