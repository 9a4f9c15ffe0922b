"""The yearly chance of losing any data on 100 nodes. docs/scale.md has the assumptions."""

from math import comb, expm1

from benchmarks.harness import show
from nacre_core.coding.profile import Profile
from nacre_store.cluster.node_sets import width_for

_NODES = 100
_DEATHS_A_YEAR, _REBUILD_YEARS = 0.04, 2 / 365
_BAD_BLOCKS_A_YEAR, _UNNOTICED_YEARS = 0.1, 3.5 / 365
_PROFILES = "copies:2 xor:4 copies:3 rs:4+2 pqrs:4 array:4+2 rs:8+3 rs:10+4"


def durability():
    """the yearly chance of any loss on 100 nodes, in node sets and if placed at random"""
    for profile in map(Profile.parse, _PROFILES.split()):
        m, width = profile.m, width_for(profile.n, _NODES)
        dead, unsound = _DEATHS_A_YEAR * _REBUILD_YEARS, _BAD_BLOCKS_A_YEAR * _UNNOTICED_YEARS
        # Of m+1 given nodes, the last dies while the others are dead, or while one has a bad block.
        by_deaths = (m + 1) * _DEATHS_A_YEAR * dead**m
        by_a_block = (m + 1) * m * _DEATHS_A_YEAR * dead ** (m - 1) * unsound
        rates = []
        for groups in (_NODES * comb(width, m + 1), comb(_NODES, m + 1)):
            # The share of a node's blocks that also lie on m given others.
            shared = comb(profile.n - 1, m) / (groups * (m + 1) / _NODES)
            rates.append(groups * (by_deaths + by_a_block * shared))
        show(str(profile), "; ".join(f"1 in {-1 / expm1(-it):.2g}" for it in rates))
