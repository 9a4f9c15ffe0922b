"""Making a deposit, and ending one. Both take many short steps, and can be cut off at any."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime
from itertools import islice

from sqlalchemy import Connection

from nacre_core.wire.deposits import DEPOSIT_FILES_MAX, ListDigest, Receipt, ReceiptAction
from nacre_core.wire.errors import ConflictError, TooLargeError
from nacre_core.wire.events import Action
from nacre_core.wire.files import is_folder_marker
from nacre_store.catalog import schema
from nacre_store.catalog.engine import events, rows
from nacre_store.catalog.namespace import buckets, deposits, folders, history, usage, versions
from nacre_store.catalog.namespace.deposits import ACTIVE, CLOSED, CLOSING, FILLING, DepositRecord
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.cluster.context import Cluster
from nacre_store.objects import digesting

STEP_ROWS = 250

_LOGGED: dict[ReceiptAction, Action] = {
    "deposited": "deposited",
    "accepted": "deposit-accepted",
    "ended": "deposit-ended",
}
_CHANGED_MEANWHILE = (
    "The folder or its deposit was changed meanwhile, so no receipt was made. Try again when "
    "nothing else writes to it."
)


async def survey(cluster: Cluster, bucket: str, prefix: str) -> ListDigest:
    """Of the folder as it is. It computes the digests that are missing."""
    listed = ListDigest()
    async for record in _files(cluster, bucket, prefix):
        stored = record.stored
        if not stored.sha256:
            stored = await digesting.compute(cluster, digesting.Named.of(record))
        listed.add(stored.info.key.removeprefix(prefix), stored.info.size, stored.sha256 or "")
        if listed.file_count > DEPOSIT_FILES_MAX:
            raise TooLargeError(
                f"A deposit has {DEPOSIT_FILES_MAX:,} files at most. Split it into several."
            )
    return listed


class Making:
    """Of a folder's deposit, in the place of `old` if it has one."""

    def __init__(
        self, cluster: Cluster, name: tuple[str, str], actor: str, old: DepositRecord | None
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._bucket, self._prefix = name
        self._actor = actor
        self._old = old

    async def deposit(self, action: ReceiptAction, surveyed: ListDigest) -> Receipt:
        new, listed = await self._catalog.write(self._begin), ListDigest()
        try:
            keys = new.keys
            while step := await self._catalog.record(self._list_some, new, keys):
                for record in (it for it in step if is_file(it)):
                    path = record.info.key.removeprefix(self._prefix)
                    listed.add(path, record.info.size, record.stored.sha256 or "")
                keys = keys.after(step[-1].row.key)
            if listed.sha256 != surveyed.sha256:
                raise ConflictError(_CHANGED_MEANWHILE)
            rest = self._old.keys if self._old and action == "deposited" else None
            while rest:
                rest = await self._catalog.read(self._require_same, new, rest)
            return await self._catalog.write(
                self._finish, new, action, listed.sha256, listed.file_count, listed.size
            )
        finally:
            await self._catalog.record(_give_up, new.id)
            await close_unfinished(self._cluster)

    async def end(self) -> Receipt:
        def end(db: Connection) -> Receipt:
            new = self._begin(db)
            old = deposits.get(db, self._old.id if self._old else "").receipt
            return self._finish(db, new, "ended", old.list_sha256, old.file_count, old.size)

        receipt = await self._catalog.write(end)
        await close_unfinished(self._cluster)
        return receipt

    def _begin(self, db: Connection) -> DepositRecord:
        buckets.get(db, self._bucket)
        keys = KeyRange.below(self._prefix)
        active = deposits.in_state(db, [ACTIVE], self._bucket, keys)
        if [it.id for it in active] != ([self._old.id] if self._old else []):
            raise ConflictError(_CHANGED_MEANWHILE)
        for other in deposits.in_state(db, [FILLING], self._bucket, keys):
            _give_up(db, other.id)  # which a crash may have left
        return deposits.begin(db, self._bucket, self._prefix)

    def _list_some(self, db: Connection, new: DepositRecord, keys: KeyRange) -> list[ObjectRecord]:
        _require_filling(db, new)
        found = folders.page(db, buckets.get(db, self._bucket), keys, STEP_ROWS)
        for record in filter(is_file, found):
            anchor(db, new.id, record)
        return found

    def _require_same(self, db: Connection, new: DepositRecord, keys: KeyRange) -> KeyRange | None:
        """Only the administrator's acceptance may change a file's entry, whatever races with it."""
        old = deposits.files(db, self._old.id if self._old else "", keys, STEP_ROWS)
        for row in old:
            now = rows.find(db, schema.deposit_files, deposit_id=new.id, key=row.key)
            if now is None or (now.size, now.sha256) != (row.size, row.sha256):
                raise ConflictError(_CHANGED_MEANWHILE)
        return keys.after(old[-1].key) if old else None

    def _finish(
        self,
        db: Connection,
        new: DepositRecord,
        action: ReceiptAction,
        list_sha256: str,
        file_count: int,
        size: int,
    ) -> Receipt:
        _require_filling(db, new)
        key = self._cluster.master.signing_key()
        receipt = Receipt(
            id=new.id,
            cluster_id=self._cluster.id.hex(),
            action=action,
            at=datetime.now(UTC),
            actor=self._actor,
            bucket=self._bucket,
            prefix=self._prefix,
            file_count=file_count,
            size=size,
            list_sha256=list_sha256,
            previous=self._old.id if self._old else None,
            signer=key.public.hex(),
        )
        receipt = Receipt.model_validate(key.signed("receipt", receipt.model_dump(mode="json")))
        state = CLOSED if action == "ended" else ACTIVE
        deposits.change(db, new.id, state=state, receipt=receipt.model_dump_json())
        if self._old:
            deposits.change(db, self._old.id, state=CLOSING)
        detail = f"Receipt {new.id}, of {file_count} files"
        events.note(
            db, self._actor, _LOGGED[action], self._bucket, self._prefix, size=size, detail=detail
        )
        return receipt


def is_file(record: ObjectRecord) -> bool:
    return not is_folder_marker(record.info.key, record.info.size)


def anchor(db: Connection, deposit_id: str, record: ObjectRecord) -> None:
    """Makes this the version that the deposit keeps for its key."""
    history.annotate(db, record, deposits=sorted({*deposits.keeping(db, record), deposit_id}))
    deposits.list_file(db, deposit_id, record)


async def close_unfinished(cluster: Cluster) -> None:
    """Lets the old versions of ended deposits go into undo."""
    catalog = cluster.catalog
    for deposit in await catalog.read(deposits.unfinished):
        await catalog.record(_give_up, deposit.id)
        first: bytes | None = deposit.keys.first
        while first is not None:
            first = await catalog.record(_close_some, deposit.id, first)


def _give_up(db: Connection, deposit_id: str) -> None:
    if deposits.get(db, deposit_id).state == FILLING:
        deposits.change(db, deposit_id, state=CLOSING)


def _require_filling(db: Connection, new: DepositRecord) -> None:
    if deposits.get(db, new.id).state != FILLING:
        raise ConflictError(_CHANGED_MEANWHILE)


def _close_some(db: Connection, deposit_id: str, first: bytes) -> bytes | None:
    """Returns where to go on."""
    if (deposit := deposits.get(db, deposit_id)).state != CLOSING:
        return None
    bucket = buckets.get(db, deposit.bucket)
    found = [
        *islice(versions.between(db, bucket, schema.UNDO, first, deposit.keys.before), STEP_ROWS)
    ]
    for record in found:
        if record.is_held and not deposits.keeping(db, record):
            history.let_go(db, bucket, record)
    if found:
        return versions.position(found[-1].info.key, found[-1].id) + b"\0"
    if not deposit.text and (listed := deposits.files(db, deposit_id, KeyRange(), STEP_ROWS)):
        rows.remove(db, schema.deposit_files, listed)  # no receipt needs them
        return first
    deposits.change(db, deposit_id, state=CLOSED)
    return None


async def _files(cluster: Cluster, bucket: str, prefix: str) -> AsyncIterator[ObjectRecord]:
    def read(db: Connection, keys: KeyRange) -> list[ObjectRecord]:
        found = folders.page(db, buckets.get(db, bucket), keys, STEP_ROWS)
        lost = usage.lost_among(db, found)
        for record in (it for it in found if it.body_id in lost):
            raise ConflictError(
                f"{record.name} is lost, so no receipt can list it. Upload it again, or delete it."
            )
        return found

    keys = KeyRange.below(prefix)
    while found := await cluster.catalog.read(read, keys):
        for record in filter(is_file, found):
            yield record
        keys = keys.after(found[-1].row.key)
