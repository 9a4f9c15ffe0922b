import math
from collections import Counter
from itertools import combinations

import pytest

from nacre_store.cluster.node_sets import nearest, regroup, width_for
from nacre_store.cluster.placement import zones_tolerated


def nodes_in(*sizes):
    """Each node's zone, by its name."""
    return {f"{zone}-{at}": str(zone) for zone, size in enumerate(sizes) for at in range(size)}


def share_of_trios(sets, node_count=100):
    return len({trio for own in sets for trio in combinations(own, 3)}) / math.comb(node_count, 3)


def test_few_trios_share_a_set_and_each_node_has_many_partners():
    sets = regroup([], zones := nodes_in(*[10] * 10), 6)
    assert share_of_trios(sets) < 0.0125
    for name in zones:
        own = [it for it in sets if name in it]
        assert len(own) == 6
        assert len(set().union(*own)) > 25


@pytest.mark.parametrize(
    "sizes", [[20], [1] * 20, [7, 7, 7], [30, 2, 2, 1], [12, 3, 3, 3, 3, 3, 3]]
)
@pytest.mark.parametrize("width", [6, 7])
def test_sets_use_every_node_spread_as_far_as_the_zones_allow_and_then_stay(sizes, width):
    sets = regroup([], zones := nodes_in(*sizes), width)
    assert set().union(*sets) == zones.keys()
    for own in sets:
        assert len(set(own)) == width
        for m in (1, 2, 3):
            held = [zones[it] for it in own]
            assert zones_tolerated(held, width, m) == zones_tolerated(zones.values(), width, m)
    assert regroup(sets, zones, width) == sets


def test_a_node_that_comes_or_goes_changes_few_sets():
    sets = first = regroup([], zones := nodes_in(*[10] * 10), 6)
    ever = [*first]
    for at in range(10):
        zones = (
            zones | {f"new-{at}": str(at)}
            if at % 2
            else {it: zone for it, zone in zones.items() if it != f"{at}-0"}
        )
        sets, old = regroup(sets, zones, 6), sets
        assert sum(own not in old for own in sets) <= 8
        loads = Counter(name for own in sets for name in own)
        assert loads.keys() == zones.keys() and set(loads.values()) <= {5, 6, 7}
        ever += sets
    assert share_of_trios(ever) < 0.02  # even if all old data stayed where it was


def test_sets_follow_a_change_of_zones_and_outlive_nonsense():
    crowded = regroup([["a", "0-1", "0-1"], []], one := nodes_in(21), 6)
    three = {name: str(at % 3) for at, name in enumerate(one)}
    for own in regroup(crowded, three, 6):
        assert sorted(three[it] for it in own) == [*"001122"]


def test_only_a_large_cluster_has_sets():
    asked = [(6, 17), (6, 18), (3, 18), (14, 41), (14, 42)]
    assert [width_for(*it) for it in asked] == [None, 6, 6, None, 14]


def test_a_segment_that_was_placed_at_random_has_no_home():
    sets = [[*"abcdef"], [*"aghijk"]]
    assert [nearest(sets, it, 1) for it in ("abcdx", "ag", "abgxy", "ax")] == [*sets, None, None]


def test_nodes_that_join_together_each_get_many_partners():
    sets = regroup(regroup([], nodes_in(*[9] * 10), 6), zones := nodes_in(*[10] * 10), 6)
    assert min(len({it for own in sets if name in own for it in own}) for name in zones) > 25
    assert regroup(sets, zones, 6) == sets
