"""Which nodes get a segment's fragments: distinct zones first, then by free space."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate
from random import Random
from typing import NamedTuple


class Candidate(NamedTuple):
    zone: str
    free_bytes: int
    doubt: int  # one with more is chosen only if none with less is left


def draw(free_bytes: int, rng: Random) -> float:
    """The least of several falls to each in proportion to its free space."""
    return rng.expovariate(1) / max(free_bytes, 1)


def choose(
    candidates: Sequence[Candidate],
    count: int,
    rng: Random,
    zones_taken: Iterable[str] = (),
    order: Sequence[float] | None = None,
) -> list[int]:
    """Up to `count` distinct positions in `candidates`, shuffled.

    Among equals, the one that is least in `order` comes first. Without that, free space decides.
    """
    draws = dict(enumerate(order or (draw(it.free_bytes, rng) for it in candidates)))
    load = Counter(zones_taken)
    chosen: list[int] = []
    while draws and len(chosen) < count:
        best = min(
            draws, key=lambda at: (candidates[at].doubt, load[candidates[at].zone], draws[at])
        )
        del draws[best]
        load[candidates[best].zone] += 1
        chosen.append(best)
    # Else the emptiest nodes would always get data fragments, and serve every read.
    rng.shuffle(chosen)
    return chosen


def zones_tolerated(zones: Iterable[str], n: int, m: int) -> int:
    """How many whole zones may be lost, given each node's zone and an even spread."""
    room = Counter(zones)
    load: Counter[str] = Counter()
    for _ in range(min(n, room.total())):
        load[min((zone for zone in room if load[zone] < room[zone]), key=load.__getitem__)] += 1
    return zones_borne(load.elements(), m)


def zones_borne(holder_zones: Iterable[str], m: int) -> int:
    """How many whole zones a segment may lose, given each fragment's zone."""
    worst_first = sorted(Counter(holder_zones).values(), reverse=True)
    return sum(lost <= m for lost in accumulate(worst_first))


def is_crowded(holder_zones: Sequence[str], zones: Iterable[str], m: int) -> bool:
    """Whether a segment bears the loss of fewer zones than a better spread would."""
    if len(set(holder_zones)) == len(holder_zones):
        return False
    return zones_borne(holder_zones, m) < zones_tolerated(zones, len(holder_zones), m)
