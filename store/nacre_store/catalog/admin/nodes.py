"""The nodes, and how much each holds."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from nacre_core.wire.errors import ConflictError, NotFoundError
from nacre_core.wire.names import NodeState
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.schema import cluster, debts, fragments, histories, jobs, nodes

_STEP_ROWS = 2000
_ACTIVE = Prepared(select(nodes.c.id).where(nodes.c.state == "active"))
_ZONES = Prepared(select(nodes.c.id, nodes.c.zone, nodes.c.state))
_COUNT_IN = Prepared(
    nodes.update()
    .where(nodes.c.id == bindparam("node"))
    .values(
        fragment_count=nodes.c.fragment_count + bindparam("count"),
        held_bytes=nodes.c.held_bytes + bindparam("size"),
        sequence=select(cluster.c.sequence).scalar_subquery(),
    )
)


class NodeRecord(NamedTuple):
    id: bytes
    name: str
    url: str
    zone: str
    state: NodeState = "active"
    is_local: bool = False  # `nacre up` runs it


class Holding(NamedTuple):
    fragment_count: int = 0
    held_bytes: int = 0


class Zones(NamedTuple):
    by_node: dict[bytes, str]
    active: list[str]  # one for each active node

    def of(self, node_ids: Iterable[bytes]) -> list[str]:
        """Without the nodes that have been removed."""
        return [self.by_node[it] for it in node_ids if it in self.by_node]


def every(db: Connection) -> list[NodeRecord]:
    """Without any whose row fails, so that it can be mended from the others."""
    found = map(_record, rows.sound(db, nodes, db.execute(select(nodes))))
    return sorted(found, key=lambda node: (len(node.name), node.name))  # node-2 before node-10


def get(db: Connection, name: str) -> NodeRecord:
    row = rows.find(db, nodes, name=name)
    if row is None:
        raise NotFoundError(f"There is no node {name[:70]!r}. List them with `nacre nodes ls`.")
    return _record(row)


def is_taken(db: Connection, node: NodeRecord) -> bool:
    """Whether any row has its id or its name, even one that fails."""
    either = (nodes.c.id == node.id) | (nodes.c.name == node.name)
    return db.execute(select(nodes.c.id).where(either)).first() is not None


def save(db: Connection, node: NodeRecord) -> None:
    rows.save(db, nodes, node._asdict())


def set_aside(db: Connection, node: NodeRecord) -> NodeRecord:
    """Frees a node's name for the one that replaces it."""
    old = node._replace(name=f"{node.name}.old-{node.id.hex()[:6]}", state="replaced")
    save(db, old)
    return old


def active(db: Connection) -> set[bytes]:
    """Only these may be given a fragment."""
    return {row.id for row in _ACTIVE.rows(db)}


def zones(db: Connection) -> Zones:
    found = list(_ZONES.rows(db))
    active = sorted(row.zone for row in found if row.state == "active")
    return Zones({row.id: row.zone for row in found}, active)


def holdings(db: Connection) -> dict[bytes, Holding]:
    query = select(nodes.c.id, *nodes.c[Holding._fields])
    return {node_id: Holding(*counts) for node_id, *counts in db.execute(query)}


def count_in(db: Connection, sizes: Iterable[tuple[bytes, int]], sign: int) -> None:
    """`sizes` has a node's id and a size for each fragment."""
    counts, totals = Counter[bytes](), Counter[bytes]()
    for node_id, size in sizes:
        counts[node_id] += sign
        totals[node_id] += sign * size
    _COUNT_IN.run_for_each(
        db, ({"node": it, "count": counts[it], "size": totals[it]} for it in counts)
    )


def last_check(db: Connection, node_id: bytes) -> tuple[str | None, int]:
    """Its last run that was checked, and the sequence number when its holdings last changed."""
    found = db.execute(select(nodes.c.run, nodes.c.sequence).where(nodes.c.id == node_id)).first()
    return (found.run, found.sequence) if found else (None, 0)


def set_checked(db: Connection, node_id: bytes, run: str) -> None:
    db.execute(nodes.update().where(nodes.c.id == node_id).values(run=run))


def renew(db: Connection, old: NodeRecord, node_id: bytes) -> None:
    """Gives a node another id, and no history. No write to the old one may be under way."""
    counts = holdings(db)[old.id]._asdict()
    set_aside(db, old)
    rows.save(db, nodes, old._replace(id=node_id)._asdict() | counts)
    db.execute(fragments.update().where(fragments.c.node_id == old.id).values(node_id=node_id))
    for job in rows.matching(db, jobs, subject_id=old.id):
        rows.remove(db, jobs, [job])
        rows.add(db, jobs, **job._asdict() | {"subject_id": node_id})
    _forget(db, old.id)


def require_unused(db: Connection, node: NodeRecord) -> None:
    if node.id in active(db) or holdings(db).get(node.id, Holding()).fragment_count:
        raise ConflictError(
            f"{node.name} is still in use. Run `nacre nodes drain {node.name} --wait` first."
        )


def remove(db: Connection, node: NodeRecord) -> bool:
    """One step. False while rows of its dead fragments are left to forget."""
    require_unused(db, node)
    own = fragments.c.node_id == node.id
    some = db.execute(select(fragments.c.segment_id).where(own).limit(_STEP_ROWS)).scalars().all()
    db.execute(fragments.delete().where(own, fragments.c.segment_id.in_(some)))
    if len(some) == _STEP_ROWS:
        return False
    _forget(db, node.id)
    return True


def _forget(db: Connection, node_id: bytes) -> None:
    for table in (histories, debts):
        db.execute(table.delete().where(table.c.node_id == node_id))
    rows.remove(db, nodes, rows.matching(db, nodes, id=node_id))


def _record(row: rows.Row) -> NodeRecord:
    return NodeRecord(row.id, row.name, row.url, row.zone, row.state, bool(row.is_local))
