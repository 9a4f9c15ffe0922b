"""The Range header (RFC 9110, section 14), for one range of bytes."""

import re

from nacre_core.wire.errors import RangeNotSatisfiableError

_UNIT = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+)=(.+)")
_RANGE = re.compile(r"bytes=[ \t]*([0-9]{0,30})-([0-9]{0,30})[ \t]*", re.IGNORECASE | re.ASCII)


def is_one_range(header: str) -> bool:
    return _bounds(header) is not None


def requested_span(header: str, size: int) -> range | None:
    """The bytes asked for, or None if the whole object is due with status 200."""
    if (unit := _UNIT.fullmatch(header)) and unit[1].lower() != "bytes":
        return None  # the RFC has an unknown unit ignored
    if not (bounds := _bounds(header)):
        cause = "Write one range, as bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT."
        raise _refusal(f"{header[:60]!r} is not a range that is served. {cause}", size)
    first, last = bounds
    if first:
        span = range(int(first), min(int(last) + 1, size) if last else size)
    else:
        span = range(max(size - int(last), 0), size)
        if size == 0 and int(last):
            return None
    if not span:
        raise _refusal(f"The range holds none of the object's {size} bytes. Ask within them.", size)
    return span


def _bounds(header: str) -> tuple[str, str] | None:
    first, last = match.groups() if (match := _RANGE.fullmatch(header)) else ("", "")
    backwards = first and last and int(last) < int(first)
    return (first, last) if (first or last) and not backwards else None


def _refusal(detail: str, size: int) -> RangeNotSatisfiableError:
    return RangeNotSatisfiableError(detail, headers={"Content-Range": f"bytes */{size}"})
