"""A node's standing. Each fault that it is blamed for adds 1 to a score, which fades with time."""

from nacre_core.wire.names import Standing

HALF_LIFE_S = 7 * 24 * 3600
SUSPECT_SCORE = 0.5
FAILING_SCORE = 7.5
# So that one emptied disk, once refilled and quiet, is given new data again within two weeks.
_SCORE_MAX = 4 * FAILING_SCORE


def faded(score: float, fault_at: float | None, now: float) -> float:
    return 0.0 if fault_at is None else score * float(0.5 ** (max(now - fault_at, 0) / HALF_LIFE_S))


def after_fault(score: float) -> float:
    return min(score + 1, _SCORE_MAX)


def of(score: float) -> Standing:
    if score >= FAILING_SCORE:
        return "failing"
    return "suspect" if score >= SUSPECT_SCORE else "good"
