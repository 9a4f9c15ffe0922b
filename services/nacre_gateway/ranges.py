"""The Range header (RFC 9110, section 14), for one range of bytes."""

import re

from nacre_core.wire.errors import RangeNotSatisfiableError

_UNIT = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+)=(.+)")
_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")


def requested_span(header: str, size: int) -> range | None:
    """The bytes asked for, or None if the whole object is due with status 200."""
    unit = _UNIT.fullmatch(header)
    if unit and unit[1].lower() != "bytes":
        return None  # the RFC has an unknown unit ignored
    match = _RANGE.fullmatch(unit[2].strip(" \t")) if unit else None
    first, last = match.groups() if match else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        cause = "Write one range, as bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT."
        raise _refusal(f"{header[:60]!r} is not a range that is served. {cause}", size)
    if first:
        span = range(int(first), min(int(last) + 1, size) if last else size)
    else:
        span = range(max(size - int(last), 0), size)
        if size == 0 and int(last):
            return None
    if not span:
        raise _refusal(f"The range holds none of the object's {size} bytes. Ask within them.", size)
    return span


def _refusal(detail: str, size: int) -> RangeNotSatisfiableError:
    return RangeNotSatisfiableError(detail, headers={"Content-Range": f"bytes */{size}"})
