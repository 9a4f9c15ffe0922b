"""A value over time, as the points of an SVG line."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from nacre_core.wire import words
from nacre_core.wire.edits import Tuning

_WIDTH, _HEIGHT = 300, 100


class Chart(NamedTuple):
    title: str
    meaning: str
    now: str | None  # None until it has been measured
    top: str
    points: str


def _seconds(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:,.{int(value < 100)}f} s"


_SERIES: dict[str, tuple[str, str, Callable[[float], str]]] = {
    "period_s": ("Period", "A file is patched when its oldest page is this old.", _seconds),
    "threshold_bytes": (
        "Threshold",
        "A file is also patched when its pages hold this much.",
        words.size,
    ),
    "pending_pages": (
        "Pending pages",
        "Edits that are safe, but not patched in.",
        "{:,.0f}".format,
    ),
    "pending_bytes": ("Pending bytes", "What those pages hold.", words.size),
    "update_period_s": ("Time between edits", "Rarer edits make the period longer.", _seconds),
    "download_period_s": (
        "Time between downloads",
        "Rarer downloads make the period longer.",
        _seconds,
    ),
    "response_time_s": (
        "Response time",
        "Slower downloads lower the period and the threshold.",
        _seconds,
    ),
    "page_bytes": (
        "Size of an edit",
        "Larger edits lower the period and the threshold.",
        words.size,
    ),
}


def of_monitor(history: Sequence[tuple[datetime, Tuning]]) -> list[Chart]:
    first, last = history[0][0], history[-1][0]
    span_s, charts = max((last - first).total_seconds(), 1e-3), []
    for field, (title, meaning, text) in _SERIES.items():
        known = [(at, getattr(it, field)) for at, it in history if getattr(it, field) is not None]
        top = max((value for _, value in known), default=0) or 1
        steps: list[str] = []
        for at, value in known:  # a value holds until the next
            x = (at - first).total_seconds() / span_s * _WIDTH
            steps.append(f"H{x:.1f}V" if steps else f"M{x:.1f} ")
            steps.append(f"{_HEIGHT * (1 - 0.9 * value / top):.1f}")
        now = text(known[-1][1]) if known else None
        charts.append(Chart(title, meaning, now, text(top), "".join(steps) + f"H{_WIDTH}"))
    return charts
