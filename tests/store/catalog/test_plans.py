"""What runs every few seconds must not read a table that grows with the data."""

import contextlib
import re

import pytest
from sqlalchemy import event

from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import usage
from nacre_store.catalog.storage import garbage
from nacre_store.catalog.upkeep import repairs

ID = bytes(16)


@pytest.mark.parametrize(
    ("query", "arguments"),
    [
        *((it, ()) for it in (repairs.count, repairs.is_empty, garbage.has_work)),
        *((it, (5,)) for it in (repairs.due, repairs.worst, repairs.lost, usage.broken)),
        *((it, (ID,)) for it in (usage.storage, garbage.count_dead)),
        *((it, (ID, 5)) for it in (usage.troubled, usage.using)),
    ],
)
def test_sqlite_needs_no_scan(tmp_path, query, arguments):
    def explain(db, _cursor, statement, values, *_rest):
        plan = db.connection.cursor().execute(f"EXPLAIN QUERY PLAN {statement}", values)
        steps.extend(step for *_, step in plan)

    steps = []
    with (
        contextlib.closing(Catalog(str(tmp_path / "db"), create=True)) as catalog,
        catalog.transaction(writing=False) as db,
    ):
        event.listen(db, "before_cursor_execute", explain)
        query(db, *arguments)
    assert steps
    assert not [
        it
        for it in steps
        if re.match("SCAN (objects|versions|bodies|extents|segments|fragments)(?!.*_by_broken)", it)
    ]
