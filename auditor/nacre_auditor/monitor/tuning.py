"""How the monitor tunes its period α and its threshold β, after SEDP's Table 1.

α follows P1·P2 / (S·P3), and β follows 1 / (S·P3). Each moves by the factor by which its measure
has moved, held to [0.5, 2]. The paper scales the default instead of the last value, which would
keep both below twice their defaults for ever.
"""

from datetime import datetime
from typing import NamedTuple

from nacre_core.wire.edits import LOG_BYTES_MAX, PERIOD_S_DEFAULT, THRESHOLD_BYTES_DEFAULT, Tuning

# The floors are the defaults.
PERIOD_S_MAX = 3600.0
THRESHOLD_BYTES_MAX = LOG_BYTES_MAX // 2
# A mean of fewer would be mostly noise, so they are left to gather.
SAMPLES_MIN = 5

_TIME_S_MIN = 1e-6


class Window(NamedTuple):
    """So many requests came in so many seconds, and their sizes or times add up to `amount`."""

    number: int
    amount: float
    seconds: float


def tune(last: Tuning, edits: Window | None, downloads: Window | None, now: datetime) -> Tuning:
    """An input that has no window keeps its value, and so moves nothing."""
    p1, s = _means(edits, 1.0) or (last.update_period_s, last.page_bytes)
    p2, p3 = _means(downloads, _TIME_S_MIN) or (last.download_period_s, last.response_time_s)
    cost = _change(last.page_bytes, s) * _change(last.response_time_s, p3)
    calm = _change(last.update_period_s, p1) * _change(last.download_period_s, p2)
    period_s = last.period_s * _held(calm / cost, 0.5, 2)
    threshold_bytes = last.threshold_bytes * _held(1 / cost, 0.5, 2)
    return Tuning(
        at=now,
        period_s=_held(period_s, PERIOD_S_DEFAULT, PERIOD_S_MAX),
        threshold_bytes=round(_held(threshold_bytes, THRESHOLD_BYTES_DEFAULT, THRESHOLD_BYTES_MAX)),
        update_period_s=p1,
        download_period_s=p2,
        response_time_s=p3,
        page_bytes=s,
    )


def _means(window: Window | None, amount_min: float) -> tuple[float, float] | None:
    """The period and the amount. Neither is 0, even after deletes alone or a clock set back."""
    if window is None or window.number < 1:
        return None
    period_s = max(window.seconds / window.number, _TIME_S_MIN)
    return period_s, max(window.amount / window.number, amount_min)


def _change(old: float | None, new: float | None) -> float:
    return new / old if old and new else 1.0


def _held(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
