"""Times, periods and sizes, as people type them."""

import re
from datetime import datetime, time, timedelta

from nacre_core.wire.errors import InvalidRequestError

_NUMBER = r"([0-9]{1,15}(?:\.[0-9]{1,9})?)"
_UNITS_S = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
        365 * 86400: "y year years",
    }.items()
    for name in names.split()
}
_AMOUNT = re.compile(rf"(?:{_NUMBER} ?|an? )([a-z]+)[ ,]*")
_SIZE = re.compile(rf"{_NUMBER} ?(?:([kmgtp])(i?b?)|b?)")
_DAYS_AGO = {"today": 0, "yesterday": 1}
_CLOCK = re.compile(
    r"(?:(today|yesterday|[0-9]{4}-[0-9]{2}-[0-9]{2}) ?(?:at )?)?"
    r"(?:([0-9]{1,2})(?::([0-9]{2}))?(?::([0-9]{2}))? ?([ap]m)?)?"
)
_PERIOD_S_MAX = 100 * 365 * 86400


def period_s(text: str) -> float:
    if (seconds := _period_s(_tidy(text))) is None:
        raise InvalidRequestError(
            f"{text[:40]!r} is not a period. Write it as in 7d, 12h or '30 minutes', or as 0."
        )
    return seconds


def size_bytes(text: str) -> int:
    """G and GiB count in 1,024s, and GB in 1,000s."""
    if not (match := _SIZE.fullmatch(_tidy(text))):
        raise InvalidRequestError(f"{text[:40]!r} is not a size. Write it as in 500G or 1.5TB.")
    base = 1000 if match[3] == "b" else 1024
    return int(float(match[1]) * base ** " kmgtp".index(match[2] or " "))


def past_time(text: str, now: datetime) -> datetime:
    """Without a zone, it is this machine's."""
    plain = _tidy(text)
    ago_s = 0 if plain == "now" else _period_s(plain.removesuffix(" ago").removeprefix("-"))
    if ago_s is not None and plain != "0":
        return now - timedelta(seconds=ago_s)
    return _moment(text, now, "'2 hours ago', 'yesterday 18:00'")


def future_time(text: str, now: datetime) -> datetime:
    if ahead_s := _period_s(_tidy(text).removeprefix("in ")):
        return now + timedelta(seconds=ahead_s)
    return _moment(text, now, "90d")


def _moment(text: str, now: datetime, examples: str) -> datetime:
    plain = _tidy(text)
    try:
        if (match := _CLOCK.fullmatch(plain)) and (match[1] or match[3] or match[5]):
            return _on_the_clock(match, now.astimezone())
        if re.match(r"[0-9]{4}-?[0-9]{2}-?[0-9]{2}[t ]", plain):
            zoned = re.sub(r" ?(utc|gmt|z)$", "Z", re.sub(r" ([+-][0-9:]+)$", r"\1", plain))
            return datetime.fromisoformat(zoned).astimezone()
    except (ValueError, OverflowError):
        pass
    raise InvalidRequestError(
        f"{text[:40]!r} is not a time. Write it as in {examples}, '{now:%Y-%m-%d} 14:00' or "
        f"{now:%Y-%m-%d}T14:00:00Z."
    )


def _on_the_clock(match: re.Match[str], now: datetime) -> datetime:
    day, half = match[1] or "today", match[5]
    hour, minute, second = (int(it or 0) for it in match.group(2, 3, 4))
    if half and not 1 <= hour <= 12:
        raise ValueError
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    date = now - timedelta(days=_DAYS_AGO[day]) if day in _DAYS_AGO else datetime.fromisoformat(day)
    return datetime.combine(date.date(), time(hour, minute, second)).astimezone()


def _period_s(plain: str) -> float | None:
    if plain in ("0", "off"):
        return 0
    amounts = _AMOUNT.findall(plain)
    if not amounts or _AMOUNT.sub("", plain) or any(unit not in _UNITS_S for _, unit in amounts):
        return None
    seconds = sum(float(count or 1) * _UNITS_S[unit] for count, unit in amounts)
    return seconds if seconds <= _PERIOD_S_MAX else None


def _tidy(text: str) -> str:
    return " ".join(text.lower().split())
