"""How fast the scheduled passes go: fast enough for their period, and otherwise gently."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from nacre_core.buffers import KIB, MIB

T = TypeVar("T")

# Too little to be felt, and enough to check a small cluster every minute or so.
BYTES_PER_S_MIN = 4 * MIB
# Opening a segment's files costs about as much as reading this many bytes.
SEGMENT_COST_BYTES = 256 * KIB
_STEP_BYTES_MIN = 16 * MIB
_GAP_S_MAX = 60.0


def cost(segment_count: int, stored_bytes: int) -> int:
    return stored_bytes + segment_count * SEGMENT_COST_BYTES


def bytes_per_s(total_cost: int, period_s: float) -> float:
    """Twice what the period needs, so that what one pass misses the next still reaches in time."""
    return max(BYTES_PER_S_MIN, 2 * total_cost / period_s)


def is_due(started_at: float, period_s: float, now: float) -> bool:
    """Whether the next pass may begin. A clock that was set back does not put it off."""
    return not 0 <= now - started_at < min(period_s / 2, _GAP_S_MAX)


def steps(costed: Iterable[tuple[T, int]], rate: float) -> Iterator[tuple[list[T], float]]:
    """Short bursts of work, each with the seconds that it has to last."""
    step: list[T] = []
    total = 0
    for item, item_cost in costed:
        step.append(item)
        total += item_cost
        if total >= max(_STEP_BYTES_MIN, rate):
            yield step, total / rate
            step, total = [], 0
    if step:
        yield step, total / rate
