"""One request's edits: stores their new bytes as a page, then logs them, all or none."""

import base64
import hashlib
import re
import secrets
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_core.format.page import Page
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.edits import LOG_BYTES_MAX, LOG_PAGES_MAX
from nacre_core.wire.errors import ConflictError, InvalidRequestError, UnavailableError
from nacre_store.catalog.namespace import buckets, history, objects, receipts
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.extras import DigestTexts
from nacre_store.catalog.namespace.history import Draft
from nacre_store.catalog.namespace.receipts import Receipt
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.catalog.storage import bodies, pages, quotas
from nacre_store.catalog.upkeep import monitor
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.objects.commit import Target
from nacre_store.pages.edits import Edit, size_after, to_pages
from nacre_store.streams.incoming import Incoming
from nacre_store.streams.upload import ingest

_IDEMPOTENCY_KEY = re.compile(r"[ -~]{1,255}")
# rclone keeps an MD5 and a time under these. It would take an edit for corruption, or overlook it.
_OUTDATED = ("md5chksum", "mtime")


class Editing:
    def __init__(
        self,
        cluster: Cluster,
        target: Target,
        edits: Sequence[Edit],
        idempotency_key: str | None,
    ) -> None:
        if idempotency_key is not None and not _IDEMPOTENCY_KEY.fullmatch(idempotency_key):
            raise InvalidRequestError(
                "Give Idempotency-Key as 1 to 255 printable ASCII characters."
            )
        self._cluster = cluster
        self._bucket, self._key = target.bucket, target.key
        self._actor = target.actor
        self._edits = edits
        self._conditions = target.conditions
        self._idempotency_key = idempotency_key

    async def run(self, incoming: Incoming) -> ObjectInfo:
        """It brings the edits' data, joined. Only a lone edit's may be of unknown length."""
        bucket, receipt = await self._cluster.catalog.read(self._refuse_early)
        if receipt is not None:
            fingerprint = self._fingerprint(*await incoming.digest_only())
            # As a write, since the first attempt may not have got its entry to the nodes.
            return await self._cluster.catalog.write(
                lambda db: self._repeat(db, bucket, fingerprint)
            )
        async with Intent(self._cluster) as intent:
            incoming = replace(incoming, length=self._declared_bytes)
            fingerprint = self._fingerprint(*await ingest(self._cluster, intent, bucket, incoming))
            return await intent.commit(lambda db: self._commit(db, bucket, intent.id, fingerprint))

    @property
    def _declared_bytes(self) -> int | None:
        sizes = [edit.data_bytes for edit in self._edits]
        return None if None in sizes else sum(filter(None, sizes))

    def _fingerprint(self, size: int, digests: DigestTexts) -> bytes:
        """Also settles the length of data that came as a stream."""
        if self._declared_bytes is None:
            self._edits = [replace(edit, data_bytes=size) for edit in self._edits]
        if self._declared_bytes != size:
            raise InvalidRequestError(
                f"The body has {size} bytes, where the edit needs {self._declared_bytes}. "
                "Nothing was changed. Make the two agree."
            )
        described = [(edit.op, edit.offset, edit.length, edit.data_bytes) for edit in self._edits]
        return hashlib.sha256(repr(described).encode() + base64.b64decode(digests["MD5"])).digest()

    def _refuse_early(self, db: Connection) -> tuple[BucketRecord, Receipt | None]:
        bucket = buckets.get(db, self._bucket)
        # First, since the edit that a retry repeats has changed what its conditions see.
        receipt = self._receipt(db, bucket)
        if receipt is None:
            quotas.refuse_early(db, bucket)
            self._admit(db)
        return bucket, receipt

    def _repeat(self, db: Connection, bucket: BucketRecord, fingerprint: bytes) -> ObjectInfo:
        if (receipt := self._receipt(db, bucket)) is None:
            raise UnavailableError("The first attempt at this edit is forgotten. Send it again.")
        return _replayed(receipt, fingerprint)

    def _admit(self, db: Connection) -> tuple[ObjectRecord, list[Page]]:
        record = objects.get(db, self._bucket, self._key).require_whole()
        self._conditions.require_for_write(record.info)
        added = to_pages(self._edits, record.info.size)
        if record.log.page_count >= LOG_PAGES_MAX or record.log.page_bytes >= LOG_BYTES_MAX:
            raise UnavailableError(
                f"This object has {record.log.page_count} pages of {record.log.page_bytes} bytes "
                "in all that wait to be patched in, which is the limit. Nothing was changed. "
                "Retry shortly, or patch now with `nacre monitor --patch`.",
                headers={"Retry-After": "2"},
            )
        return record, added

    def _commit(
        self, db: Connection, bucket: BucketRecord, holder_id: bytes, fingerprint: bytes
    ) -> ObjectInfo:
        if receipt := self._receipt(db, bucket):  # a retry has overtaken this request
            bodies.abandon(db, holder_id)
            return _replayed(receipt, fingerprint)
        record, added = self._admit(db)
        buckets.again(db, bucket)
        changed = {
            "size": size_after(record.info.size, added),
            # Not 32 bare digits, which clients would take for the content's MD5.
            "etag": f'"{secrets.token_hex(16)}-1"',
            "modified_at": datetime.now(UTC),
            "metadata": {k: v for k, v in record.info.metadata.items() if k not in _OUTDATED},
        }
        info = record.info.model_copy(update=changed)
        pages.append(db, record.body_id, record.log, added, holder_id)
        extras = record.extras.model_copy(update={"checksum": None, "part_count": 0, "digests": {}})
        draft = Draft(Stored(info, extras), len(added), actor=self._actor)
        stored = history.revise(db, record, draft, sum(page.removed for page in added))
        monitor.add_samples(db, "edit", 1, sum(page.length for page in added))
        if receipt_id := self._receipt_id(bucket):
            receipts.save(db, receipt_id, Receipt(fingerprint, stored.info.model_dump_json()))
        return stored.info

    def _receipt(self, db: Connection, bucket: BucketRecord) -> Receipt | None:
        receipt_id = self._receipt_id(bucket)
        return receipts.find(db, receipt_id) if receipt_id else None

    def _receipt_id(self, bucket: BucketRecord) -> bytes | None:
        if self._idempotency_key is None:
            return None
        return receipts.id_of(bucket, f"{self._key}\0{self._idempotency_key}".encode())


def _replayed(receipt: Receipt, fingerprint: bytes) -> ObjectInfo:
    if receipt.fingerprint != fingerprint:
        raise ConflictError(
            "This Idempotency-Key was used for another edit of this object. Nothing was changed. "
            "Give each edit a key of its own."
        )
    return ObjectInfo.model_validate_json(receipt.reply)
