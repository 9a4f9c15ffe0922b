"""The last step of every write of a whole object, and the checks that can come before its first."""

import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.events import NACRE
from nacre_core.wire.rules import Lock
from nacre_store.catalog.namespace import buckets, history, locks, objects, public
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    Checksum,
    Description,
    Digest,
    DigestTexts,
    Extras,
)
from nacre_store.catalog.namespace.history import Draft
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.storage import quotas
from nacre_store.objects.conditions import Conditions
from nacre_store.streams import checksums
from nacre_store.streams.incoming import Claim

# The MD5 is the ETag, and a CRC is S3's checksum.
_SECURE: set[Algorithm] = {"SHA1", "SHA256", "SHA512"}


class Content(NamedTuple):
    """What follows from an object's bytes, and from how they came."""

    size: int
    etag: str
    checksum: Checksum | None
    part_count: int = 0
    digests: Mapping[Algorithm, Digest] = {}

    @classmethod
    def digested(
        cls, size: int, digests: DigestTexts, algorithm: Algorithm, claims: Sequence[Claim] = ()
    ) -> "Content":
        """The claims have been verified."""
        checksum = Checksum(algorithm=algorithm, value=digests[algorithm])
        claimed = {claim.algorithm for claim in claims}
        kept = {
            name: Digest(value=digests[name], at=time.time(), is_sender_s=name in claimed)
            for name in digests.keys() & _SECURE
        }
        return cls(size, checksums.etag_of(digests["MD5"]), checksum, 0, kept)


class Target(NamedTuple):
    bucket: str
    key: str
    conditions: Conditions
    version: str | None = None  # for what changes one in place, or removes it
    adds_only: bool = False
    actor: str = NACRE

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

    def draft(
        self, db: Connection, description: Description, content: Content, page_count: int = 0
    ) -> Draft:
        if description.is_public:
            public.require_acls(buckets.get(db, self.bucket).extras.sharing)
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
            digests=dict(content.digests),
            is_public=description.is_public,
            storage_class=description.storage_class,
        )
        return Draft(Stored(info, extras), page_count, description.lock, actor=self.actor)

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
        draft = self.draft(db, description, content, page_count)
        return history.commit(db, bucket, draft, body_id, self.conditions.require_for_write)
