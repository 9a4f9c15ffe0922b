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
    scan = "SCAN (objects|versions|bodies|extents|segments|fragments)(?!.*_by_broken)"
    assert not [it for it in plan_of(tmp_path, query, arguments) if re.match(scan, it)]


def test_the_repair_queue_is_neither_scanned_nor_sorted(tmp_path):
    def due(db):
        db.exec_driver_sql("PRAGMA defer_foreign_keys=ON")
        db.exec_driver_sql("INSERT INTO repairs VALUES (x'00', 1, 0, '[]', '[]', 0, 0, 0, 0)")
        repairs.due(db, 5)
        db.exec_driver_sql("DELETE FROM repairs WHERE segment_id = x'00'")

    steps = plan_of(tmp_path, due, ())
    assert any("repairs_by_urgency (lost=? AND margin=? AND due_at<?)" in it for it in steps)
    assert not [it for it in steps if re.match("SCAN (repairs|segments)|USE TEMP", it)]


def plan_of(tmp_path, query, arguments):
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
    return steps
