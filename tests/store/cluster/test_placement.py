import random
from collections import Counter

import pytest

from nacre_store.cluster.placement import Candidate, choose, is_crowded, zones_tolerated


def test_zones_are_filled_evenly_whatever_their_space():
    nodes = [Candidate(zone, 10 ** (9 if zone == "a" else 3), 0) for zone in "aaaaabbcc"]
    for seed in range(50):
        chosen = choose(nodes, 6, random.Random(seed))
        assert len(set(chosen)) == 6
        assert Counter(nodes[at].zone for at in chosen) == {"a": 2, "b": 2, "c": 2}


def test_nodes_are_chosen_in_proportion_to_free_space():
    nodes, rng = [Candidate("z", 100, 0), Candidate("z", 300, 0)], random.Random(1)
    assert 2850 < sum(choose(nodes, 1, rng) == [1] for _ in range(4000)) < 3150


def test_a_doubtful_node_comes_last():
    nodes = [Candidate("a", 10**12, 1), Candidate("b", 1, 0), Candidate("b", 1, 0)]
    assert sorted(choose(nodes, 2, random.Random(1))) == [1, 2]
    assert sorted(choose(nodes, 9, random.Random(1))) == [0, 1, 2]


def test_a_spare_comes_from_the_least_used_zone():
    nodes = [Candidate("a", 10**12, 0), Candidate("b", 1, 0)]
    assert choose(nodes, 1, random.Random(1), zones_taken="aab") == [1]


@pytest.mark.parametrize(
    ("zones", "expected"),
    [("aaaaaaa", 0), ("aaabbb", 0), ("aabbcc", 1), ("abcdef", 2), ("aaaabc", 0)],
)
def test_zones_that_4_plus_2_can_lose(zones, expected):
    assert zones_tolerated(zones, 6, 2) == expected


@pytest.mark.parametrize(
    ("held", "zones", "expected"),
    [
        ("aaabbc", "aaabbcc", True),
        ("aaabbc", "aaabbbc", False),
        ("aabbcc", "aabbccd", False),
        ("aabcde", "aabcdef", True),
        ("abcdef", "aabcdef", False),
    ],
)
def test_a_segment_is_crowded_if_it_bears_fewer_zones_than_status_promises(held, zones, expected):
    assert is_crowded(held, zones, 2) == expected
