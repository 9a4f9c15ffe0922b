"""The stored node sets. They are not journalled, since the segments' places show them."""

import contextlib
from collections import Counter, defaultdict

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection, select

from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import fragments, node_sets, nodes
from nacre_store.catalog.storage.segments import HELD

_DOCUMENT = TypeAdapter(list[list[str]])
# Segment ids are random, so the first rows are a sample.
_SAMPLED_ROWS_MAX = 100_000


def get(db: Connection, width: int) -> list[list[str]]:
    """If none are stored, as after a recovery: those in which several segments lie."""
    if document := db.scalar(select(node_sets.c.document).where(node_sets.c.width == width)):
        with contextlib.suppress(ValidationError):  # it has rotted
            return _DOCUMENT.validate_json(document)
    held = select(fragments.c.segment_id, nodes.c.name).join(nodes).where(HELD)
    holders = defaultdict(set)
    for segment_id, name in db.execute(
        held.order_by(fragments.c.segment_id).limit(_SAMPLED_ROWS_MAX)
    ):
        holders[segment_id].add(name)
    seen = Counter(frozenset(names) for names in holders.values() if len(names) == width)
    return [sorted(names) for names, count in seen.most_common() if count > 1]


def save(db: Connection, width: int, sets: list[list[str]]) -> None:
    rows.save(db, node_sets, {"width": width, "document": _DOCUMENT.dump_json(sets)})
