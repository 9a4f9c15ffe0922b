"""Holds a folder against its deposit's list, and puts back what differs."""

from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple, cast

from sqlalchemy import Connection

from nacre_core.wire.deposits import ChangeKind, DepositChange, DepositCheck, ListDigest
from nacre_core.wire.errors import (
    ConflictError,
    DataLostError,
    NotFoundError,
    UnavailableError,
)
from nacre_core.wire.versions import RestoreAction, Restored
from nacre_store.catalog import schema
from nacre_store.catalog.admin import log
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace import buckets, deposits, folders, history, objects, usage
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.deposits import ACTIVE, DepositRecord
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.cluster.context import Cluster
from nacre_store.deposits.making import STEP_ROWS, anchor, is_file
from nacre_store.objects import digesting

_LISTED_MAX = 10_000


class Difference(NamedTuple):
    key: str
    kind: ChangeKind
    listed: rows.Row | None  # in the deposit
    current: ObjectRecord | None


class _Pair(NamedTuple):
    listed: rows.Row | None
    current: ObjectRecord | None
    is_lost: bool


class Comparison:
    """Of all of a deposit, or of those of its keys that are in `keys`."""

    def __init__(self, cluster: Cluster, deposit: DepositRecord, keys: KeyRange) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._deposit = deposit
        self._keys = deposit.keys.within(keys)
        self._listed = ListDigest()

    @property
    def _is_whole(self) -> bool:
        return self._keys == self._deposit.keys

    async def check(self) -> DepositCheck:
        counts, changes, deposit = Counter[str](), list[DepositChange](), self._deposit
        async for found in self.differences():
            counts.update(it.kind for it in found)
            if found := found[: _LISTED_MAX - len(changes)]:
                changes += await self._catalog.read(self._explained, found)
        receipt = deposit.receipt
        return DepositCheck(
            receipt=receipt.id,
            bucket=deposit.bucket,
            prefix=deposit.prefix,
            received_at=receipt.at,
            is_accepted=receipt.action == "accepted",
            is_whole=self._is_whole,
            file_count=self._listed.file_count,
            counts=dict(counts),
            changes=changes,
        )

    async def differences(self) -> AsyncIterator[list[Difference]]:
        """A few at a time. It ends only if the list that it has used is the one that was signed."""
        keys: KeyRange | None = self._keys
        while keys:
            pairs, keys = await self._catalog.read(self._pairs, keys)
            yield [found for pair in pairs if (found := await self._judge(pair))]
        if self._is_whole and self._listed.sha256 != self._deposit.receipt.list_sha256:
            await self._catalog.read(rows.refuse, schema.deposit_files)

    def _pairs(self, db: Connection, keys: KeyRange) -> tuple[list[_Pair], KeyRange | None]:
        listed = deposits.files(db, self._deposit.id, keys, STEP_ROWS)
        found = folders.page(db, buckets.get(db, self._deposit.bucket), keys, STEP_ROWS)
        # Beyond the end of a full page, that side is not known yet.
        pages = [it.key for it in listed], [it.row.key for it in found]
        last = min((page[-1] for page in pages if len(page) == STEP_ROWS), default=None)
        by_key, current = (
            {it.key: it for it in listed},
            {it.row.key: it for it in found if is_file(it)},
        )
        lost = usage.lost_among(db, found)
        pairs = [
            _Pair(by_key.get(key), now := current.get(key), bool(now and now.body_id in lost))
            for key in sorted({*by_key, *current})
            if last is None or key <= last
        ]
        return pairs, None if last is None else keys.after(last)

    async def _judge(self, pair: _Pair) -> Difference | None:
        listed, current, is_lost = pair
        key = current.info.key if current else cast(rows.Row, listed).key.decode()
        if listed is None:
            return Difference(key, "added", None, current)
        self._listed.add(key.removeprefix(self._deposit.prefix), listed.size, listed.sha256.hex())
        kind: ChangeKind | None = "missing"
        if current:
            kind = "lost" if is_lost else await self._compare(listed, current)
        return kind and Difference(key, kind, listed, current)

    async def _compare(self, listed: rows.Row, current: ObjectRecord) -> ChangeKind | None:
        if current.info.size != listed.size:
            return "changed"
        stored = current.stored
        try:
            if not stored.sha256:
                stored = await digesting.compute(self._cluster, digesting.Named.of(current))
        except DataLostError:
            return "lost"
        except NotFoundError:
            return "changed"  # just now
        except UnavailableError:
            return "unreadable"
        if stored.sha256 != listed.sha256.hex():
            return "changed"
        if current.id != listed.version and await self._catalog.read(self._is_adrift, listed):
            await self._catalog.record(self._anchor_anew, listed)
        return None

    def _is_adrift(self, db: Connection, listed: rows.Row) -> bool:
        return _kept(db, buckets.get(db, self._deposit.bucket), listed) is None

    def _anchor_anew(self, db: Connection, listed: rows.Row) -> None:
        """A file that was lost has been uploaded again, so the deposit keeps that one instead."""
        bucket, key = buckets.get(db, self._deposit.bucket), listed.key.decode()
        now = objects.find_in(db, bucket, key)
        if not (now and now.stored.sha256 == listed.sha256.hex()):
            return
        if deposits.get(db, self._deposit.id).state != ACTIVE or not self._is_adrift(db, listed):
            return
        anchor(db, self._deposit.id, now)
        if (old := objects.find_version(db, bucket, key, listed.version, 0)) and old.id != now.id:
            history.annotate(db, old, deposits=[])
            if old.is_held:
                history.let_go(db, bucket, objects.get_version(db, bucket, key, old.id, 0))

    def _explained(self, db: Connection, found: list[Difference]) -> list[DepositChange]:
        changes = []
        for key, kind, _, current in found:
            event = None if kind == "lost" else log.last_change(db, self._deposit.bucket, key)
            facts = (
                event.model_dump(include={"action", "at", "actor", "actor_label"}) if event else {}
            )
            if current and not event and kind != "lost":
                facts = {"at": current.info.modified_at}
            changes.append(DepositChange(key=key, kind=kind, **facts))
        return changes


def is_news(db: Connection, check: DepositCheck) -> bool:
    """Whether it shows that the deposit's row is out of date."""
    deposit = deposits.get(db, check.receipt)
    is_decided = check.is_changed or (check.is_whole and not check.counts)
    return deposit.state == ACTIVE and is_decided and check.is_changed != deposit.is_changed


def note(db: Connection, check: DepositCheck) -> bool:
    """Returns whether the deposit has newly changed."""
    if not is_news(db, check):
        return False
    deposits.change(db, check.receipt, is_changed=check.is_changed or None)
    return check.is_changed


def put_back(
    db: Connection, deposit: DepositRecord, found: list[Difference], actor: str, delete_added: bool
) -> list[Restored]:
    """What it replaces or deletes goes into undo, like any other old version."""
    if deposits.get(db, deposit.id).state != ACTIVE:
        raise ConflictError("The deposit was accepted or ended meanwhile. Check it again.")
    bucket, done = buckets.get(db, deposit.bucket), []
    for key, _, listed, _ in found:
        if listed is None:
            if current := objects.find_in(db, bucket, key):
                if delete_added:
                    history.delete(db, bucket, key, current, actor)
                action: RestoreAction = "deleted" if delete_added else "left"
                done.append(Restored(key=key, action=action, version=None, size=current.info.size))
        elif kept := _kept(db, bucket, listed):
            history.restore(db, bucket, kept, actor)
            done.append(Restored(key=key, action="restored", version=kept.id, size=listed.size))
        else:
            done.append(Restored(key=key, action="gone", version=None, size=listed.size))
    return done


def _kept(db: Connection, bucket: BucketRecord, listed: rows.Row) -> ObjectRecord | None:
    """The version that was deposited, unless it is gone or lost."""
    found = objects.find_version(db, bucket, listed.key.decode(), listed.version, 0)
    return None if found is None or usage.lost_among(db, [found]) else found
