"""Lays an object's pages over its base, to find where in the body each of its bytes lies."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from nacre_core.format.page import Page


def pieces(pages: Sequence[Page], span: range) -> list[range]:
    """The ranges of the body that, joined, are the object's bytes in `span`.

    It undoes the pages, newest first, and follows only the bytes asked for. So a short read
    stays cheap under a long log.
    """
    if not (span and pages):
        return [span] if span else []
    placed: list[tuple[int, range]] = []  # by where each comes in the result
    # What no page has explained yet, in order: where it is now, and its place and length.
    starts, rest = [span.start], [(0, len(span))]

    def split_at(position: int) -> int:
        at = bisect_right(starts, position) - 1
        if at >= 0 and 0 < (head := position - starts[at]) < rest[at][1]:
            place, length = rest[at]
            rest[at : at + 1] = [(place, head), (place + head, length - head)]
            starts.insert(at + 1, position)
        return bisect_left(starts, position)

    for page in reversed(pages):
        first, last = split_at(page.offset), split_at(page.offset + page.length)
        for start, (place, length) in zip(starts[first:last], rest[first:last], strict=True):
            address = page.start + start - page.offset
            placed.append((place, range(address, address + length)))
        del rest[first:last]
        shift = page.removed - page.length
        starts[first:] = [start + shift for start in starts[last:]]

    placed += [(at, range(s, s + length)) for s, (at, length) in zip(starts, rest, strict=True)]
    joined: list[range] = []
    for _, piece in sorted(placed, key=lambda item: item[0]):
        extend(joined, piece)
    return joined


def extend(joined: list[range], piece: range) -> None:
    """Adds `piece`, as part of the last one if it follows that directly."""
    if joined and joined[-1].stop == piece.start:
        joined[-1] = range(joined[-1].start, piece.stop)
    else:
        joined.append(piece)
