import math
import random
from collections import Counter
from itertools import combinations

import pytest

from nacre_auditor.jobs.balance import Balance, Member
from nacre_store.cluster.node_sets import regroup
from nacre_store.cluster.placement import zones_borne, zones_tolerated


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


@pytest.mark.parametrize("seed", range(8))
def test_one_round_spreads_every_segment_as_well_as_the_zones_allow(seed):
    rng = random.Random(seed)
    zones = rng.choices("abcdefghij"[: 3 + seed], k=14)
    _, _, placed = rebalance(zones, 8, seed=seed)
    borne = {zones_borne([zones[it[0]] for it in holders], 2) for holders, _ in placed}
    assert borne == {zones_tolerated(zones, 6, 2)}


def test_filling_a_node_never_crowds_its_zone():
    zones = "aabbcca"
    held, _, placed = rebalance(zones, 6)
    assert held[6] > 0
    assert {max(Counter(zones[it[0]] for it in holders).values()) for holders, _ in placed} == {2}


@pytest.mark.parametrize("lack", [{"is_full": True}, {"failed_move_at": 1.0}])
def test_a_crowded_zone_is_relieved_first_and_not_by_way_of_a_node_that_takes_nothing(lack):
    zones = dict(zip([b"1", b"2", b"3", b"4", b"5"], "abcad", strict=True))
    members = {node: Member(zone, 100, 10) for node, zone in zones.items()}
    members[b"3"] = Member("c", 100, 0, **lack)
    plan = Balance(members, set()).plan([b"1", b"2", b"4"], "aba", 1, 1, [[b"1", b"2", b"3"]])
    assert plan == [(2, b"5")]


def test_a_holder_that_is_no_member_does_not_keep_the_others_crowded():
    zones = {bytes([at]): zone for at, zone in enumerate("aaabbcc")}
    members = {node: Member(zone, 100, 10) for node, zone in zones.items() if node != b"\4"}
    balance = Balance(members, set(), [*zones.values()])
    assert balance.plan([*zones][:6], "aaabbc", 1, 2) == [(0, b"\6")]


def test_a_node_that_other_files_have_filled_is_given_nothing():
    members = {bytes([at]): Member("z", 100, 30) for at in range(3)}
    balance = Balance(members | {b"full": Member("z", 100, 0, is_full=True)}, set())
    assert (balance.bytes_wanted, balance.plan([*members], "zzz", 1, 1)) == (0, [])


def grow(counts, capacity=lambda _at: 1):
    """In ten zones, with a rebalancing at each size. Returns the nodes, and each segment's."""
    rng, sets, placed = random.Random(1), [], []
    for count in counts:
        members = {bytes([at]): Member(str(at % 10), capacity(at), 0) for at in range(count)}
        zones = {node: it.zone for node, it in members.items()}
        sets = regroup(sets, zones, 6) if count >= 18 else []
        placed = placed or [rng.sample(rng.choice(sets or [[*zones]]), 6) for _ in range(3000)]
        for node in (it for holders in placed for it in holders):
            members[node].held_bytes += 1000
        filling = set()
        for at, holders in enumerate(placed):
            if at % 256 == 0:  # as at each step of the job
                balance = Balance(members, filling)
            for number, target in balance.plan(holders, [*map(zones.get, holders)], 1000, 2, sets):
                holders[number] = target
            assert len({zones[it] for it in holders}) == 6
    return [*members.values()], placed


@pytest.mark.parametrize("counts", [(90, 100), (7, 100), (20, 100), (40, 60, 80, 100)])
def test_a_cluster_that_grows_fills_its_new_nodes_and_keeps_to_its_sets(counts):
    members, placed = grow(counts)
    trios = {trio for holders in placed for trio in combinations(sorted(holders), 3)}
    assert len(trios) / math.comb(100, 3) < 0.02
    held = [it.held_bytes for it in members]
    assert all(0.6 < it * len(held) / sum(held) < 1.6 for it in held)


def test_a_small_disk_is_not_overfilled_for_the_sake_of_its_sets():
    members, _ = grow((99, 100), lambda at: 0.2 if at == 99 else 1)
    assert 0.15 < members[99].held_bytes * 100 / sum(it.held_bytes for it in members) < 0.26
