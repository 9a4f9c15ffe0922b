"""What an audit asks for. A live auditor passes the system's secure generator as `rng`."""

import math
from random import Random


def choose_groups(group_count: int, coverage: float, rng: Random) -> list[int]:
    """Each group on its own, so that damage to g groups escapes with chance (1 - coverage)^g."""
    if coverage >= 1:
        return list(range(group_count))
    return [group for group in range(group_count) if rng.random() < coverage]


def chance_of_detection(coverage: float, damaged_groups: int) -> float:
    """Rounded down, so that a report never claims a certainty that it lacks."""
    chance = -math.expm1(damaged_groups * math.log1p(-coverage))
    return min(math.floor(chance * 1e6) / 1e6, 0.999999)
