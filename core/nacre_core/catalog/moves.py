"""Moving a fragment to another node. Its old copy stays until the new one has proved itself."""

from sqlalchemy import Connection, select

from nacre_core.catalog.schema import fragments, nodes, segments
from nacre_core.catalog.segments import DEAD, INCOMING, PLACED, named
from nacre_core.wire.node import FragmentName


def begin(db: Connection, old: FragmentName, node_id: bytes) -> FragmentName | None:
    """Records the new copy before it is sent. None if the segment is dead."""
    # Counted here, since a dead copy's row is forgotten and its generation must not come again.
    counted = segments.update().where(segments.c.id == old.segment_id)
    counted = counted.values(generation=segments.c.generation + 1)
    generation = db.execute(counted.returning(segments.c.generation)).scalar()
    if generation is None:
        return None
    new = old._replace(generation=generation)
    db.execute(fragments.insert(), {**new._asdict(), "node_id": node_id, "state": INCOMING})
    return new


def finish(db: Connection, old: FragmentName, new: FragmentName) -> bool:
    """Compare-and-set. If it fails, the new copy is dead."""
    states = [db.execute(select(fragments.c.state).where(named(it))).scalar() for it in (old, new)]
    if states[0] in (None, DEAD) or states[1] != INCOMING:
        give_up(db, new)
        return False
    db.execute(fragments.update().where(named(old)).values(state=DEAD))
    db.execute(fragments.update().where(named(new)).values(state=PLACED))
    return True


def give_up(db: Connection, new: FragmentName) -> None:
    unfinished = fragments.update().where(named(new), fragments.c.state == INCOMING)
    db.execute(unfinished.values(state=DEAD))


def unfinished(db: Connection) -> list[FragmentName]:
    on_any_node = fragments.c.node_id.in_(select(nodes.c.id))  # so that the index serves
    query = select(*fragments.c[FragmentName._fields]).where(on_any_node)
    return [FragmentName(*row) for row in db.execute(query.where(fragments.c.state == INCOMING))]
