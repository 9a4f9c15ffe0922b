"""Brings a catalog's rows to what the journal says. That makes no entry, unless they conflict."""

import math
import secrets
from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection, Table, case, func, select

from nacre_store.catalog import holds, schema
from nacre_store.catalog.admin import clock, cluster, jobs, nodes
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.catalog.storage import bodies, garbage, moves, packs, segments

# Past whatever the lost catalog may have handed out, and the journal does not show.
_GENERATIONS_SKIPPED = 10_000
_SEQUENCE_SKIPPED = 2**32
# A node is not trusted, so its word cannot move the sequence number near its limit.
_SEQUENCE_JUMP_MAX = 2**40


def apply(db: Connection, changes: Sequence[Change], since: float) -> list[Change]:
    """All put rows into one table, or all remove rows from it. Returns those that it refuses.

    `since` is a time at or after which any segment among them was written.
    """
    if not isinstance(ledger.whole_or_not(db, partial(_apply, changes, since)), Exception):
        return []
    if len(changes) == 1:
        return [*changes]
    return [refused for change in changes for refused in apply(db, [change], since)]


def make_room(db: Connection, refused: Change) -> None:
    """For a row that no longer fits, since the catalog went on being used while it was missing."""
    row = values_by_name(refused) if refused.rest is not None else {}
    is_of_body = refused.table in ("objects", "versions", "extents") and row.get("body_id")
    if is_of_body and not bodies.state(db, row["body_id"]):
        # Collection finds an extent's segment through its body.
        state = bodies.RETIRED if refused.table == "extents" else bodies.LIVE
        rows.add(db, schema.bodies, id=row["body_id"], state=state)
    elif refused.table == "buckets" and row and not rows.find(db, schema.buckets, id=row["id"]):
        name = f"{row['name'][:40].rstrip('.-')}-restored-{row['id'].hex()[:8]}"
        rows.add(db, schema.buckets, **row | {"name": name})


def overrule(db: Connection, refused: Change) -> bool:
    """Has the journal agree with the catalog on this row. Returns whether that has one."""
    own = JOURNALLED[refused.table]
    row = rows.find(db, own.table, **dict(zip(own.names, refused.key, strict=False)))
    ledger.of(db).changes.append(
        own.change(own.values_of(row)) if row else refused._replace(rest=None)
    )
    return row is not None


def is_revoked(db: Connection, change: Change) -> bool:
    """Whether the key or grant is, and this change would undo that."""
    table = JOURNALLED[change.table].table
    found = rows.sound(db, table, db.execute(select(table).where(table.c.id == change.key[0])))
    return bool(found and found[0].revoked_at and not values_by_name(change)["revoked_at"])


def values_by_name(change: Change) -> dict[str, Any]:
    """An entry from before a column was added has no value for it."""
    names = JOURNALLED[change.table].names
    return dict.fromkeys(names) | dict(
        zip(names, [*change.key, *(change.rest or ())], strict=False)
    )


def renewed_generation(generation: int) -> int:
    """Random, so that two recoveries from the same journal hand out different ones."""
    return generation + _GENERATIONS_SKIPPED * (1 + secrets.randbelow(25))


def finish(db: Connection, sequence_seen: int) -> None:
    """Ends the hold, and skips past what a newer catalog may have used."""
    garbage.expire_leases(db, math.inf)
    for name in moves.unfinished(db):
        moves.give_up(db, name)
    for table in (schema.cluster, schema.buckets):
        db.execute(table.update().values(tagged_blocks=segments.BLOCKS_PER_TAG_KEY_MAX))
    own, held = schema.segments.c, schema.fragments.c
    placed = select(func.max(held.generation)).where(held.segment_id == own.id).scalar_subquery()
    highest = case((placed > own.generation, placed), else_=own.generation)
    db.execute(schema.segments.update().values(generation=highest + renewed_generation(0)))
    packs.note_all(db)
    holdings = nodes.holdings(db)
    for node in nodes.every(db):  # fragments may have been found on one that was drained
        if node.state != "active" and holdings[node.id].fragment_count:
            jobs.ask_for(db, "drain", node.id, node.name)
    raise_sequence(db, sequence_seen, _SEQUENCE_SKIPPED)
    # Uptime has no entries. Left behind, it would make every lock last that much longer.
    stamps = (select(func.max(it.c.uptime_s)) for it in (schema.reports, schema.versions))
    cluster.set_state(db, uptime_s=max(clock.uptime_s(db), *(db.scalar(it) or 0 for it in stamps)))
    cluster.set_state(db, hold=None, lacks_copies=True)


def has_finished_since(db: Connection, sequence: float) -> bool:
    return cluster.state(db).sequence >= sequence + _SEQUENCE_SKIPPED


def raise_sequence(db: Connection, seen: int, lead: int = 0) -> None:
    own = cluster.state(db).sequence
    cluster.set_state(db, sequence=max(own, min(seen, own + _SEQUENCE_JUMP_MAX)) + lead)


def _apply(changes: Sequence[Change], since: float, db: Connection) -> None:
    own, master = JOURNALLED[changes[0].table], ledger.of(db).key
    if changes[0].rest is None:
        if own.table is not schema.cluster:  # whose one row has been overwritten
            _remove(db, own.table, [change.key for change in changes])
        return
    values = [own.parameters(master, [*values_by_name(it).values()]) for it in changes]
    if own.table is schema.cluster and db.execute(own.table.update(), values[0]).rowcount:
        return
    initial = own.initial | {"checked_at": since, "hold": holds.BEHIND}
    initial = {name: initial[name] for name in own.initial}
    own.upsert.run_for_each(db, [initial | it for it in values])


def _remove(db: Connection, table: Table, keys: list[list[Any]]) -> None:
    for child in schema.metadata.sorted_tables:
        for link in child.foreign_keys if child.name not in JOURNALLED else ():
            if link.references(table):
                db.execute(child.delete().where(link.parent.in_([key[0] for key in keys])))
    own = JOURNALLED[table.name]
    own.delete.run_for_each(db, map(own.naming, keys))
