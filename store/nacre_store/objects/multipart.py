"""Multipart uploads of one key. `Store.multipart` has checked that the caller may read it."""

import time

from pydantic import TypeAdapter
from sqlalchemy import Connection

from nacre_core.wire import names
from nacre_core.wire.errors import ConflictError, InvalidRequestError
from nacre_core.wire.files import PARTS_MAX
from nacre_store.catalog.namespace import buckets, joined_parts, receipts, uploads
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import Digest, DigestTexts, UploadPlan
from nacre_store.catalog.namespace.receipts import Receipt
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.namespace.uploads import Part, UploadRecord
from nacre_store.catalog.storage import bodies, quotas
from nacre_store.cluster.access import Access
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.errors import DigestMismatchError, UploadNotFoundError
from nacre_store.objects import copies, digesting
from nacre_store.objects.commit import Target
from nacre_store.objects.completion import Completion, NamedPart
from nacre_store.objects.conditions import Conditions
from nacre_store.streams import checksums
from nacre_store.streams.incoming import Incoming
from nacre_store.streams.upload import ingest

_STORED = TypeAdapter(Stored)


class Multipart:
    def __init__(
        self, cluster: Cluster, access: Access, name: tuple[str, str], upload_id: str
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._access = access
        self._bucket, self._key = name
        self._id = upload_id

    async def put_part(self, number: int, incoming: Incoming) -> tuple[UploadPlan, Part]:
        bucket, upload = await self._catalog.read(self._own)
        algorithm = upload.plan.algorithm
        if algorithm and incoming.algorithm not in (None, algorithm):
            raise InvalidRequestError(
                f"The upload was created for {algorithm}, and this part has {incoming.algorithm}. "
                f"Send it with {algorithm}."
            )
        async with Intent(self._cluster) as intent:
            kept = algorithm or checksums.DEFAULT
            size, digests = await ingest(self._cluster, intent, bucket, incoming, kept)
            return upload.plan, await self._commit_part(intent, number, size, digests)

    async def copy_part(
        self, number: int, source: copies.Source
    ) -> tuple[UploadPlan, Part, Stored]:
        """The last is the source."""
        self._access.require_read(names.check_bucket_name(source.bucket), source.key)
        bucket, upload = await self._catalog.read(self._own)
        async with Intent(self._cluster) as intent:
            kept = upload.plan.algorithm or checksums.DEFAULT
            copied = await copies.fill(self._cluster, intent, bucket, source, kept)
            part = await self._commit_part(
                intent, number, copied.size, copied.digests, is_copy=True
            )
            return upload.plan, part, copied.source

    async def parts(self, after: int, limit: int) -> tuple[UploadPlan, list[Part]]:
        return await self._catalog.read(
            lambda db: (self._get(db)[1].plan, uploads.parts_of(db, self._id, after, limit))
        )

    async def abort(self, conditions: Conditions) -> None:
        """Its time of creation is what `conditions.modified_at` is held against."""

        def remove(db: Connection) -> None:
            conditions.require_time(self._own(db, to_abort=True)[1].created_at)
            uploads.remove(db, [self._id])

        await self._catalog.write(remove)

    async def complete(self, completion: Completion, conditions: Conditions) -> Stored:
        """The same request again gets the same reply, and changes nothing."""
        return await self._join(completion, conditions)

    async def complete_verified(self, conditions: Conditions) -> Stored:
        """Of all its parts, which are read back first: they must have the SHA-256 of its plan."""
        _, upload = await self._catalog.read(self._own)
        _, parts = await self.parts(0, PARTS_MAX)
        if not (upload.plan.sha256 and parts):
            raise InvalidRequestError("This upload has no parts, or was begun over S3.")
        found = await digesting.of_parts(self._cluster, parts)
        if found != checksums.text_of(bytes.fromhex(upload.plan.sha256)):
            raise DigestMismatchError("SHA-256", "file")
        named = [NamedPart(it.number, checksums.etag_of(it.digests["MD5"]), {}) for it in parts]
        verified = parts, Digest(value=found, at=time.time(), is_sender_s=True)
        return await self._join(Completion(named), conditions, verified)

    async def _join(
        self,
        completion: Completion,
        conditions: Conditions,
        verified: tuple[list[Part], Digest] | None = None,
    ) -> Stored:
        access = self._access
        access.require_write(self._bucket)
        target = Target(self._bucket, self._key, conditions, None, access.add_only, access.actor)

        def join(db: Connection) -> Stored:
            receipt_id, fingerprint = self._receipt_id(db), completion.fingerprint
            receipt = receipts.find(db, receipt_id)
            if receipt and receipt.fingerprint == fingerprint:
                bodies.abandon(db, intent.id)
                return _STORED.validate_json(receipt.reply)
            bucket, upload = self._own(db)
            quotas.refuse_early(db, bucket)
            chosen = completion.choose(uploads.parts_of(db, self._id, 0, PARTS_MAX))
            content = completion.content(upload.plan, chosen)
            if verified:
                if verified[0] != chosen:
                    raise ConflictError("A part was sent again meanwhile. Complete it once more.")
                content = content._replace(digests={"SHA256": verified[1]})
            joined_parts.join(db, intent.id, chosen)
            uploads.remove(db, [self._id])
            stored, _ = target.commit(db, bucket, intent.id, upload.plan.description, content)
            receipts.save(db, receipt_id, Receipt(fingerprint, _STORED.dump_json(stored).decode()))
            return stored

        async with Intent(self._cluster) as intent:
            return await intent.commit(join)

    async def _commit_part(
        self, intent: Intent, number: int, size: int, digests: DigestTexts, *, is_copy: bool = False
    ) -> Part:
        def commit(db: Connection) -> Part:
            bucket, _ = self._get(db)
            if is_copy or not size:
                quotas.refuse_more_parts(db, bucket)
            part = Part(number, intent.id, size, digests, time.time())
            uploads.commit_part(db, self._id, part)
            return part

        return await intent.commit(commit)

    def _own(self, db: Connection, *, to_abort: bool = False) -> tuple[BucketRecord, UploadRecord]:
        """For a change. A key that may only add must not spoil what others are adding."""
        self._access.require_write(self._bucket)
        bucket, upload = self._get(db)
        if upload.plan.owner != self._access.access_key:
            self._access.require_change(self._bucket)
        self._access.require_may_publish(upload.plan.description.is_public and not to_abort)
        return bucket, upload

    def _get(self, db: Connection) -> tuple[BucketRecord, UploadRecord]:
        bucket = buckets.get(db, self._bucket)
        upload = uploads.find(db, bucket.id, self._key, self._id)
        if upload is None:
            raise UploadNotFoundError(
                "This key has no such upload. It may have been completed or aborted, or have "
                "expired. Begin a new one."
            )
        return bucket, upload

    def _receipt_id(self, db: Connection) -> bytes:
        # No key begins with NUL, so no edit's receipt has this id.
        bucket = buckets.get(db, self._bucket)
        return receipts.id_of(bucket, b"\0" + uploads.place(self._key, self._id))
