"""What a node owes: the segments for which it was challenged, and has not answered since.

Answering a probe takes no data. So a node's absence ends only when it owes nothing. A debt lapses
when its segment dies or its fragment moves. The node then owes an answer for any other segment.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, exists, select

from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import debts, fragments, nodes, segments
from nacre_store.catalog.storage.segments import HELD, NEEDED, Scope, page

_STANDS = exists().where(segments.c.id == debts.c.segment_id, NEEDED) & exists().where(
    fragments.c.segment_id == debts.c.segment_id, fragments.c.node_id == debts.c.node_id, HELD
)


class Debt(NamedTuple):
    node_id: bytes
    segment_id: bytes


def add(db: Connection, added: Iterable[Debt]) -> None:
    for debt in added:
        rows.save(db, debts, debt._asdict())


def settle(db: Connection, settled: Iterable[Debt]) -> None:
    for node_id, segment_id in settled:
        db.execute(
            debts.delete().where(debts.c.node_id == node_id, debts.c.segment_id == segment_id)
        )


def among(db: Connection, segment_ids: Collection[bytes]) -> set[Debt]:
    of_any_node = debts.c.node_id.in_(select(nodes.c.id))  # so that the index serves
    query = select(debts).where(of_any_node, debts.c.segment_id.in_(segment_ids))
    return {Debt(*row) for row in db.execute(query)}


def of(db: Connection, node_id: bytes, limit: int) -> list[bytes]:
    query = select(debts.c.segment_id).where(debts.c.node_id == node_id, _STANDS)
    if standing := list(db.scalars(query.limit(limit))):
        return standing
    if not db.execute(select(debts).where(debts.c.node_id == node_id).limit(1)).first():
        return []
    return [placed.segment.id for placed in page(db, Scope(node_id=node_id), b"", 1)]


def debtors(db: Connection) -> set[bytes]:
    return {it for it in db.scalars(select(debts.c.node_id).distinct()).all() if of(db, it, 1)}


def forget_lapsed(db: Connection, node_ids: Collection[bytes]) -> None:
    db.execute(debts.delete().where(debts.c.node_id.in_(node_ids), ~_STANDS))
