"""Moving a fragment to another node. Its old copy stays until the new one has proved itself."""

from sqlalchemy import Connection, select

from nacre_core.wire.node import FragmentName
from nacre_store.catalog import schema
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.schema import fragments, segments
from nacre_store.catalog.storage.segments import (
    DEAD,
    HELD,
    INCOMING,
    PLACED,
    holder_ids,
    named,
    set_dead,
)


def begin(db: Connection, old: FragmentName, node_id: bytes) -> FragmentName | None:
    """Records the new copy before it is sent. None if the old is dead, or the node is unfit."""
    size = db.execute(select(fragments.c.size).where(named(old), HELD)).scalar()
    if size is None or not _may_take(db, old, node_id):
        return None
    # Counted here, since a dead copy's row is forgotten and its generation must not come again.
    counted = select(segments.c.generation).where(segments.c.id == old.segment_id)
    known = select(fragments.c.generation).where(fragments.c.segment_id == old.segment_id)
    new = old._replace(generation=1 + max(db.scalars(counted.union(known))))
    db.execute(
        segments.update().where(segments.c.id == old.segment_id).values(generation=new.generation)
    )
    values = {"node_id": node_id, "state": INCOMING, "size": size}
    db.execute(fragments.insert(), new._asdict() | values)
    return new


def finish(db: Connection, old: FragmentName, new: FragmentName) -> bool:
    """Compare-and-set. If it fails, the new copy is dead."""
    still_held = db.execute(select(fragments.c.state).where(named(old), HELD)).first()
    incoming = select(fragments.c.node_id, fragments.c.size).where(fragments.c.state == INCOMING)
    copy = db.execute(incoming.where(named(new))).first()
    if not (still_held and copy and _may_take(db, old, copy.node_id)):
        give_up(db, new)
        return False
    set_dead(db, named(old))
    db.execute(fragments.update().where(named(new)).values(state=PLACED))
    nodes.count_in(db, [(copy.node_id, copy.size)], 1)
    return True


def give_up(db: Connection, new: FragmentName) -> None:
    unfinished = fragments.update().where(named(new), fragments.c.state == INCOMING)
    db.execute(unfinished.values(state=DEAD))


def unfinished(db: Connection) -> list[FragmentName]:
    on_any_node = fragments.c.node_id.in_(select(schema.nodes.c.id))  # so that the index serves
    query = select(*fragments.c[FragmentName._fields]).where(on_any_node)
    return [FragmentName(*row) for row in db.execute(query.where(fragments.c.state == INCOMING))]


def _may_take(db: Connection, name: FragmentName, node_id: bytes) -> bool:
    """Two moves at once must not leave two fragments of a segment on one node."""
    return node_id in nodes.active(db) - set(holder_ids(db, name.segment_id))
