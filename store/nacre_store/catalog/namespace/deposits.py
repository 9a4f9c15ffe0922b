"""The rows of deposits. A folder has one at most, and none lies within another.

A deposit is `filling` while its files are listed, and then `active`. When it ends or is given up,
it is `closing` until its old versions have been let go, and then `closed`.
"""

import secrets
from collections.abc import Collection
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.wire.deposits import Receipt
from nacre_core.wire.errors import NotFoundError
from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.schema import deposit_files, deposits

FILLING, ACTIVE, CLOSING, CLOSED = "filling", "active", "closing", "closed"

_FILLING_S_MAX = 24 * 3600


class DepositRecord(NamedTuple):
    id: str
    bucket: str
    prefix: str
    state: str
    is_changed: bool
    text: str | None  # of its receipt, as it was signed

    @property
    def keys(self) -> KeyRange:
        return KeyRange.below(self.prefix)

    @property
    def folder(self) -> str:
        return f"{self.bucket}/{self.prefix}"

    @property
    def receipt(self) -> Receipt:
        return Receipt.model_validate_json(self.text or "")


def begin(db: Connection, bucket: str, prefix: str) -> DepositRecord:
    now = datetime.now(UTC)
    made = f"{now:%Y%m%d-%H%M%S}-{now.microsecond:05x}{secrets.token_hex(2)}"
    own = {"bucket": bucket, "prefix": prefix.encode(), "uptime_s": clock.uptime_s(db)}
    rows.add(db, deposits, id=made, state=FILLING, **own)
    return get(db, made)


def get(db: Connection, deposit_id: str) -> DepositRecord:
    """Of one that another row names."""
    return _record(rows.get(db, deposits, id=deposit_id))


def named(db: Connection, bucket: str, deposit_id: str) -> DepositRecord:
    row = rows.find(db, deposits, id=deposit_id) if deposit_id.isprintable() else None
    if row is None or row.bucket != bucket or not row.receipt:
        raise NotFoundError(f"Bucket {bucket} has no such receipt. See `nacre deposit ls --all`.")
    return _record(row)


def change(db: Connection, deposit_id: str, **changed: object) -> None:
    rows.change(db, deposits, rows.get(db, deposits, id=deposit_id), **changed)


def in_state(
    db: Connection, states: Collection[str], bucket: str | None = None, keys: KeyRange | None = None
) -> list[DepositRecord]:
    """With `keys`, those that have any of them in their folder."""
    among = [] if bucket is None else [deposits.c.bucket == bucket]
    found = map(_record, rows.where(db, deposits, deposits.c.state.in_(states), *among))
    chosen = (it for it in found if keys is None or not it.keys.within(keys).is_empty)
    return sorted(chosen, key=lambda it: it.folder)


def changed(db: Connection, limit: int) -> list[str]:
    """Their folders, for status, which must get by without a row that fails."""
    query = select(deposits).where(deposits.c.state == ACTIVE, deposits.c.is_changed.is_(True))
    return [_record(it).folder for it in rows.sound(db, deposits, db.execute(query.limit(limit)))]


def unfinished(db: Connection) -> list[DepositRecord]:
    """Those that their request has left to be closed."""
    own = deposits.c
    is_stale = (own.state == FILLING) & clock.has_run_for(_FILLING_S_MAX, own.uptime_s)
    return [_record(row) for row in rows.where(db, deposits, is_stale | (own.state == CLOSING))]


def page(db: Connection, bucket: str, after: str, limit: int) -> list[DepositRecord]:
    own = deposits.c
    query = select(deposits).where(own.bucket == bucket, own.id > after, own.receipt.is_not(None))
    found = db.execute(query.order_by(own.id).limit(limit))
    return [_record(rows.checked(db, deposits, row)) for row in found]


def keeping(db: Connection, record: ObjectRecord) -> list[str]:
    """The deposits that keep this version. One whose row is absent may well do so."""
    found = ((it, rows.find(db, deposits, id=it)) for it in record.extras.deposits)
    return [it for it, row in found if row is None or row.state in (FILLING, ACTIVE)]


def list_file(db: Connection, deposit_id: str, record: ObjectRecord) -> None:
    named = {"deposit_id": deposit_id, "key": record.info.key.encode(), "version": record.id}
    sha256 = bytes.fromhex(record.stored.sha256 or "")
    rows.save(db, deposit_files, named | {"size": record.info.size, "sha256": sha256})


def files(db: Connection, deposit_id: str, keys: KeyRange, limit: int) -> list[rows.Row]:
    own = deposit_files.c
    query = select(deposit_files).where(own.deposit_id == deposit_id, keys.holds(own.key))
    found = db.execute(query.order_by(own.key).limit(limit)).all()
    if any(rows.checked(db, deposit_files, row).deposit_id != deposit_id for row in found):
        rows.refuse(db, deposit_files)
    return list(found)


def _record(row: rows.Row) -> DepositRecord:
    prefix = row.prefix.decode()
    return DepositRecord(row.id, row.bucket, prefix, row.state, bool(row.is_changed), row.receipt)
