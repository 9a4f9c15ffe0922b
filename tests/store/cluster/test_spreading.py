import contextlib

import pytest

from nacre_core.coding.geometry import Geometry
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster, jobs, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.ledger import unless_held
from nacre_store.catalog.storage import moves, segments
from nacre_store.cluster import spreading
from support.catalog import found


def node(name, zone=None, state="active"):
    """Its zone is its name's first letter."""
    return NodeRecord(name.encode().ljust(16), name, f"http://{name}", zone or name[0], state)


class Layout:
    """One segment, on the first nodes."""

    def __init__(self, catalog, k, m, names):
        def fill(db):
            for name in names:
                nodes.save(db, node(name))
            held = [node(it).id for it in names[: k + m]]
            return segments.create(db, None, b"master!!", 16 * k, Geometry(k, m, 1, 16), held)

        found(catalog, f"rs:{k}+{m}")
        self.catalog, self.names, self.placed = catalog, names, catalog.write_now(fill)

    def move(self, source, target):
        def step(db):
            old = self.placed.fragments[self.names.index(source)].name
            assert moves.finish(db, old, moves.begin(db, old, node(target).id))
            spreading.ask_after_move(db, self.placed.segment, node(source).id, node(target).id)

        self.catalog.write_now(lambda db: unless_held(db, step))

    def change(self, *records):
        def step(db):
            with spreading.changing_nodes(db):
                for record in records:
                    nodes.save(db, record)

        self.catalog.write_now(step)

    def commit(self):
        held = frozenset(it.node_id for it in self.placed.fragments)
        spread = spreading.Spread(held, self.placed.segment.geometry.tolerance)
        self.catalog.write_now(spreading.ask_after_write, [spread])

    @property
    def job(self):
        return next(iter(self.catalog.read_now(jobs.unfinished)), None)


@pytest.fixture
def layout(location):
    with contextlib.closing(Catalog(location, create=True)) as catalog:
        yield lambda k, m, names: Layout(catalog, k, m, names.split())


@pytest.mark.parametrize(
    ("m", "names", "move", "is_asked"),
    [
        (2, "a1 a2 b1 b2 c1 c2 a3", ("c1", "a3"), True),
        (2, "a1 a2 b1 b2 c1 c2 a3", ("a1", "a3"), False),
        (4, "a1 a2 a3 b1 c1 d1 e1 f1 b2", ("f1", "b2"), True),  # not into the fullest zone
        (2, "a1 a2 a3 a4 b1 b2 b3 c1 c2", ("a1", "b3"), False),  # as the job itself moves
    ],
)
def test_a_move_asks_if_it_crowds_a_segment(layout, m, names, move, is_asked):
    (own := layout(4, m, names)).move(*move)
    assert bool(own.job) == is_asked


def test_a_move_that_crowds_still_stands_on_a_held_catalog(layout):
    own = layout(4, 2, "a1 a2 b1 b2 c1 c2 a3")
    own.catalog.write_aside_now(cluster.hold, holds.TWO_HISTORIES)
    own.move("c1", "a3")
    assert node("a3").id in own.catalog.read_now(segments.holder_ids, own.placed.segment.id)


def test_a_node_that_is_replaced_in_a_new_zone_still_counts_in_the_old(layout):
    own = layout(4, 2, "a1 a2 b1 c1 d1 e1")
    own.change(node("a2", state="replaced"), node("f1"))
    assert own.job


def test_a_write_is_judged_by_the_zones_at_its_commit(layout):
    own = layout(4, 2, "a1 a2 a3 b1 b2 b3")
    own.commit()
    assert not own.job
    for name in ("c1", "c2"):
        own.catalog.write_now(nodes.save, node(name))
    own.commit()
    assert own.job


def test_a_crowded_write_leaves_the_job_in_its_place_and_keeps_it_from_ending(layout):
    own = layout(4, 2, "a1 a2 a3 b1 b2 c1 c2")
    own.commit()
    for step in ({"after": b"half"}, {"after": b"", "left_out": 0, "finished_at": 1.0}):
        before = own.job
        own.commit()
        own.catalog.write_now(jobs.save, before, before._replace(**step))
        assert (own.job.after, own.job.left_out) == (step["after"], 1)
