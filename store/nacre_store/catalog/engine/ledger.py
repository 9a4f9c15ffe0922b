"""What one transaction has changed in the journalled tables. It becomes the journal's entry."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Connection

from nacre_core.crypto.keys import MasterKey
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.engine.drivers import is_engine_s
from nacre_store.catalog.engine.epoch import Epoch

T = TypeVar("T")


class Change(NamedTuple):
    table: str
    key: list[Any]
    rest: list[Any] | None  # the row's other values; None if it is gone


@dataclass
class Ledger:
    master: MasterKey | None
    epoch: Epoch
    changes: list[Change] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)  # for the log, not yet numbered
    last_event: int = 0  # once they are
    hold: str | None = None  # why no journalled row may change
    met_damage: bool = False
    is_awaited: bool = False  # whether someone is to be told of it
    uptime_s: float | None = None  # the cluster's, if the transaction has read it
    skips_past: int = 0  # a number, which its first entry must exceed

    @property
    def key(self) -> MasterKey:
        if self.master is None:
            raise RuntimeError("Journalled rows need the master key: call `Catalog.unlock`.")
        return self.master


def of(db: Connection) -> Ledger:
    ledger: Ledger = db.info["ledger"]
    return ledger


def unless_held(db: Connection, change: Callable[[Connection], T]) -> T:
    ledger = of(db)
    before, result = len(ledger.changes), change(db)
    if ledger.hold and len(ledger.changes) > before:
        raise UnavailableError(ledger.hold)
    return result


def whole_or_not(db: Connection, change: Callable[[Connection], T]) -> T | Exception:
    """Its failure is its own, unless the database has failed."""
    changes, events, run = of(db).changes, of(db).events, db.connection.cursor().execute
    before, noted = len(changes), len(events)
    run("SAVEPOINT change")
    if isinstance(result := attempt(db, change), Exception):
        run("ROLLBACK TO SAVEPOINT change")
        del changes[before:], events[noted:]
    run("RELEASE SAVEPOINT change")
    return result


def attempt(db: Connection, step: Callable[[Connection], T]) -> T | Exception:
    try:
        return step(db)
    except Exception as error:
        if is_engine_s(db.dialect, error):
            raise
        return error
