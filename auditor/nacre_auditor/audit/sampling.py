"""What an audit asks for. A live auditor passes the system's secure generator as `rng`."""

import math
from collections.abc import Iterable, Sequence
from random import Random

from nacre_core.coding.geometry import Position

# One block in this many is fetched and checked against its keyed tag, up to one per segment.
BLOCKS_PER_TAG_CHECK = 256


def choose_groups(group_count: int, coverage: float, rng: Random) -> list[int]:
    """Each group on its own, so that damage to g groups escapes with chance (1 - coverage)^g."""
    if coverage >= 1:
        return list(range(group_count))
    return [group for group in range(group_count) if rng.random() < coverage]


def choose_tag_checks(
    groups: Sequence[int], answering: Sequence[int], owing: Iterable[int], rng: Random
) -> set[Position]:
    """Random blocks to fetch: one of each fragment in `owing`, or else perhaps one of any."""
    numbers = list(owing)
    if not numbers and rng.random() * BLOCKS_PER_TAG_CHECK < len(groups) * len(answering):
        numbers = [rng.choice(answering)]
    return {(rng.choice(groups), number) for number in numbers}


def chance_of_detection(coverage: float, damaged_groups: int) -> float:
    """Rounded down, so that a report never claims a certainty that it lacks."""
    chance = -math.expm1(damaged_groups * math.log1p(-coverage))
    return min(math.floor(chance * 1e6) / 1e6, 0.999999)
