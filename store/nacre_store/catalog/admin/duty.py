"""The lease that puts one auditor on duty. Each taking begins a term, which fences the last."""

import time
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import cluster


class Lease(NamedTuple):
    auditor: str | None
    until: float | None
    term: int

    def is_free_for(self, auditor: str) -> bool:
        """An auditor that has restarted need not wait for its own lease."""
        return self.auditor in (None, auditor) or (self.until or 0) < time.time()


def current(db: Connection) -> Lease:
    query = select(cluster.c.auditor, cluster.c.auditor_until, cluster.c.auditor_term)
    return Lease(*db.execute(query).first() or rows.refuse(db, cluster))


def take(db: Connection, auditor: str, lease_s: float, seen: Lease) -> int | None:
    """The new term; or None if the lease has been renewed or taken since it was `seen`."""
    taken = {
        "auditor": auditor,
        "auditor_until": time.time() + lease_s,
        "auditor_term": seen.term + 1,
    }
    unrenewed = cluster.c.auditor_until.is_not_distinct_from(seen.until)
    same = cluster.update().where(cluster.c.auditor_term == seen.term, unrenewed)
    return db.execute(same.values(taken).returning(cluster.c.auditor_term)).scalar()


def renew(db: Connection, term: int, lease_s: float) -> bool:
    held = cluster.update().where(cluster.c.auditor_term == term)
    return bool(db.execute(held.values(auditor_until=time.time() + lease_s)).rowcount)


def vacate(db: Connection) -> None:
    db.execute(cluster.update().values(auditor=None))
