"""Finds where ranges of a body are stored, and cuts them into the windows that a read fetches."""

from bisect import bisect_right, insort
from collections import deque
from collections.abc import Container, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.buffers import KIB, MIB
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog import schema
from nacre_store.catalog.engine import rows
from nacre_store.catalog.storage import bodies, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment

STRETCHES_PER_LOOKUP = 256

_WINDOW_BYTES = 2 * MIB
# Room for the pages that lie within a window, so that they do not split its fetch in two.
_WINDOW_SLACK_BYTES = 256 * KIB
_WINDOW_STRETCHES_MAX = 64

_START = attrgetter("start")


class BodyGoneError(UnavailableError):
    """The body was replaced and collected while it was being read."""


class Stretch(NamedTuple):
    extent: Extent
    placed: PlacedSegment


class Located(NamedTuple):
    stretches: list[Stretch]
    rest: Sequence[range]  # the pieces that are left for another lookup


def locate(db: Connection, body_id: bytes, pieces: Sequence[range]) -> Located:
    left = deque(pieces)
    horizon = max((piece.stop for piece in pieces[:STRETCHES_PER_LOOKUP]), default=0)
    known: list[Extent] = []
    found: list[Extent] = []

    def holding(position: int) -> Extent | None:
        at = bisect_right(known, position, key=_START) - 1
        return known[at] if at >= 0 and position < known[at].end else None

    while left and len(found) < STRETCHES_PER_LOOKUP:
        piece = left.popleft()
        if not holding(piece.start):
            # The extents that follow are likely to hold later pieces.
            ahead = range(piece.start, horizon)
            for each in bodies.extents_over(db, body_id, ahead, STRETCHES_PER_LOOKUP):
                insort(known, each, key=_START)
        extent = holding(piece.start)
        if extent is None:
            if bodies.state(db, body_id):
                rows.refuse(db, schema.extents)
            raise BodyGoneError(
                "The object was replaced or deleted during the read. Read it again."
            )
        found.append(extent.within(piece))
        if extent.end < piece.stop:
            left.appendleft(range(extent.end, piece.stop))
    placed = segments.placements(db, {extent.segment_id for extent in found}) if found else {}
    if any(extent.segment_id not in placed for extent in found):
        rows.refuse(db, schema.segments)
    return Located([Stretch(extent, placed[extent.segment_id]) for extent in found], list(left))


def windows(
    stretches: Sequence[Stretch], degraded: Container[bytes], window_bytes: int = _WINDOW_BYTES
) -> Iterator[list[Stretch]]:
    window: list[Stretch] = []
    size = room = 0
    for extent, placed in stretches:
        block_bytes = placed.segment.geometry.block_bytes
        # Where parity rotates, every stretch lies on all nodes, so a window is twice as long.
        step = window_bytes * placed.segment.geometry.depth // block_bytes * block_bytes
        if extent.segment_id in degraded:
            # Decoding needs blocks from all over the segment: in one window, each comes only once.
            step = max(step, placed.segment.size)
        for start in range(extent.start - extent.offset % step, extent.end, step):
            part = extent.within(range(start, start + step))
            full = size + part.length > max(room, step) + _WINDOW_SLACK_BYTES
            if window and (full or len(window) == _WINDOW_STRETCHES_MAX):
                yield window
                window, size, room = [], 0, 0
            window.append(Stretch(part, placed))
            size, room = size + part.length, max(room, step)
    if window:
        yield window


def beyond(stretches: Sequence[Stretch], skipped: int) -> list[Stretch]:
    rest = []
    for extent, placed in stretches:
        if skipped < extent.length:
            rest.append(Stretch(extent.within(extent.span[skipped:]), placed))
        skipped = max(skipped - extent.length, 0)
    return rest
