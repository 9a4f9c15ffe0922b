"""The nodes, and how much each holds."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from nacre_core.wire.errors import ConflictError, NotFoundError
from nacre_core.wire.names import NodeState
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.schema import fragments, histories, nodes

_STEP_ROWS = 2000
_ACTIVE = Prepared(select(nodes.c.id).where(nodes.c.state == "active"))
_COUNT_IN = Prepared(
    nodes.update()
    .where(nodes.c.id == bindparam("node"))
    .values(
        fragment_count=nodes.c.fragment_count + bindparam("count"),
        held_bytes=nodes.c.held_bytes + bindparam("size"),
    )
)


class NodeRecord(NamedTuple):
    id: bytes
    name: str
    url: str
    zone: str
    state: NodeState = "active"


class Holding(NamedTuple):
    fragment_count: int = 0
    held_bytes: int = 0


def every(db: Connection) -> list[NodeRecord]:
    found = [NodeRecord(*row) for row in db.execute(select(*nodes.c[NodeRecord._fields]))]
    return sorted(found, key=lambda node: (len(node.name), node.name))  # node-2 before node-10


def get(db: Connection, name: str) -> NodeRecord:
    row = db.execute(select(*nodes.c[NodeRecord._fields]).where(nodes.c.name == name)).first()
    if row is None:
        raise NotFoundError(f"There is no node {name[:70]!r}. List them with `nacre nodes ls`.")
    return NodeRecord(*row)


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


def remove(db: Connection, node: NodeRecord) -> bool:
    """One step. False while rows of its dead fragments are left to forget."""
    if node.id in active(db) or holdings(db).get(node.id, Holding()).fragment_count:
        raise ConflictError(
            f"{node.name} is still in use. Run `nacre nodes drain {node.name} --wait` first."
        )
    own = fragments.c.node_id == node.id
    some = db.execute(select(fragments.c.segment_id).where(own).limit(_STEP_ROWS)).scalars().all()
    db.execute(fragments.delete().where(own, fragments.c.segment_id.in_(some)))
    if len(some) == _STEP_ROWS:
        return False
    db.execute(histories.delete().where(histories.c.node_id == node.id))
    db.execute(nodes.delete().where(nodes.c.id == node.id))
    return True
