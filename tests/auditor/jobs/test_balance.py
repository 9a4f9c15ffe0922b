import random
from collections import Counter

import pytest

from nacre_auditor.jobs.balance import Balance, Member


def rebalance(zones, old_count, capacities=None, seed=0):
    """Segments of 4+2 lie on the first `old_count` nodes. Returns all that has come of it."""
    rng = random.Random(seed)
    members = {
        bytes([at]): Member(zone, (capacities or {}).get(at, 1), 0) for at, zone in enumerate(zones)
    }
    placed = [
        (rng.sample([*members][:old_count], 6), int(2 ** rng.uniform(8, 22))) for _ in range(2000)
    ]
    for holders, size in placed:
        for node in holders:
            members[node].held_bytes += size
    balance, moved = Balance(members, set()), 0
    for holders, size in placed:
        for number, target in balance.plan(holders, [members[it].zone for it in holders], size, 2):
            holders[number], moved = target, moved + size
        assert len(set(holders)) == 6
    return [it.held_bytes for it in members.values()], moved, placed


@pytest.mark.parametrize(("old_count", "new_count"), [(6, 1), (7, 1), (7, 3), (20, 1)])
def test_new_nodes_get_their_fair_share_and_little_else_moves(old_count, new_count):
    held, moved, _ = rebalance(["z"] * (old_count + new_count), old_count)
    fair = sum(held) / len(held)
    assert 0.95 < moved / (new_count * fair) < 1.2
    assert all(0.95 < it / fair < 1.05 for it in held[old_count:])


def test_shares_follow_the_disks_sizes():
    held, _, _ = rebalance(["z"] * 14, 12, {12: 2, 13: 0.5})
    assert held[12] / held[13] == pytest.approx(4, 0.05)


def test_a_third_zone_is_used_so_that_any_one_may_be_lost():
    zones = "aaabbbcc"
    _, _, placed = rebalance(zones, 6)
    assert {max(Counter(zones[it[0]] for it in holders).values()) for holders, _ in placed} == {2}


def test_filling_a_node_never_crowds_its_zone():
    zones = "aabbcca"
    held, _, placed = rebalance(zones, 6)
    assert held[6] > 0
    assert {max(Counter(zones[it[0]] for it in holders).values()) for holders, _ in placed} == {2}
