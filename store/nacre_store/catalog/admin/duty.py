"""The lease that puts one auditor on duty. Each taking begins a term, which fences the last."""

import time

from sqlalchemy import Connection, or_, select

from nacre_store.catalog.schema import cluster


def is_free(db: Connection, auditor: str) -> bool:
    holder, until = db.execute(select(cluster.c.auditor, cluster.c.auditor_until)).one()
    return holder in (None, auditor) or until < time.time()


def take(db: Connection, auditor: str, lease_s: float) -> int | None:
    """The new term. An auditor that has restarted need not wait for its own lease."""
    now = time.time()
    free = or_(
        cluster.c.auditor.is_(None), cluster.c.auditor == auditor, cluster.c.auditor_until < now
    )
    taken = {
        "auditor": auditor,
        "auditor_until": now + lease_s,
        "auditor_term": cluster.c.auditor_term + 1,
    }
    query = cluster.update().where(free).values(taken).returning(cluster.c.auditor_term)
    return db.execute(query).scalar()


def renew(db: Connection, term: int, lease_s: float) -> bool:
    held = cluster.update().where(cluster.c.auditor_term == term)
    return bool(db.execute(held.values(auditor_until=time.time() + lease_s)).rowcount)


def vacate(db: Connection) -> None:
    db.execute(cluster.update().values(auditor=None))
