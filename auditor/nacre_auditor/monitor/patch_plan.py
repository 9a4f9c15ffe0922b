"""Decides which parts of an edited object a patch rewrites, and which it leaves where they are.

An extent that an edit has cut is rewritten, so no dead bytes stay. What would come out as a
sliver takes in a neighbour, so no tiny segments pile up.

While old versions keep the old segments, all that is rewritten takes room twice. So then only
runs of small parts are gathered, and the rest waits until those versions are gone.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from nacre_core.buffers import KIB, MIB
from nacre_store.pages.piece_table import extend

SLIVER_BYTES = 4 * MIB
CRUMB_BYTES = 128 * KIB


class Part(NamedTuple):
    """What the object still has of one extent."""

    piece: range
    whole: bool
    from_page: bool

    @property
    def must_move(self) -> bool:
        return not self.whole or (self.from_page and len(self.piece) < SLIVER_BYTES)


class Step(NamedTuple):
    rewrite: bool
    pieces: list[range]


def plan(parts: Iterable[Part]) -> list[Step]:
    """Takes the parts in the object's order. The plan grows with the edits, not with the object."""
    steps: list[Step] = []
    before: range | None = None  # the last part that may stay, until the run after it is settled
    run: list[range] = []
    run_bytes = 0

    def settle() -> None:
        if before is not None:
            if not steps or steps[-1].rewrite:
                steps.append(Step(rewrite=False, pieces=[]))
            extend(steps[-1].pieces, before)
        if run:
            steps.append(Step(rewrite=True, pieces=run))

    for part in parts:
        is_sliver = 0 < run_bytes < SLIVER_BYTES
        if is_sliver and not part.must_move and before and len(before) <= len(part.piece):
            run, run_bytes, before = [before, *run], run_bytes + len(before), None
        if part.must_move or 0 < run_bytes < SLIVER_BYTES:
            extend(run, part.piece)
            run_bytes += len(part.piece)
        else:
            settle()
            before, run, run_bytes = part.piece, [], 0
    if before and 0 < run_bytes < SLIVER_BYTES:
        run, before = [before, *run], None
    settle()
    return steps


def gather(parts: Iterable[Part]) -> list[Step]:
    """Rewrites runs of crumbs, and long runs of whole slivers: a bounded cost for each edit."""
    steps: list[Step] = []

    def add(rewrite: bool, run: Iterable[Part]) -> None:
        if not steps or steps[-1].rewrite != rewrite:
            steps.append(Step(rewrite, []))
        for part in run:
            extend(steps[-1].pieces, part.piece)

    def is_small(part: Part) -> bool:
        return len(part.piece) < (SLIVER_BYTES if part.whole else CRUMB_BYTES)

    for small, found in groupby(parts, is_small):
        if not small:
            add(False, found)
        elif sum(map(_is_no_crumb, run := list(found))) >= SLIVER_BYTES // CRUMB_BYTES:
            add(True, run)
        else:
            for is_large, some in groupby(run, _is_no_crumb):
                add(len(own := list(some)) > 1 and not is_large, own)
    return steps


def _is_no_crumb(part: Part) -> bool:
    return len(part.piece) >= CRUMB_BYTES
