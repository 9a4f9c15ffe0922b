"""Where the journal ends, as the catalog records it."""

from typing import NamedTuple

from nacre_core.crypto.entries import NO_DIGEST


class Position(NamedTuple):
    number: int = 0
    digest: bytes = NO_DIGEST


class Head(NamedTuple):
    last: Position = Position()
    # Later entries are *tentative*: made before the catalog was compared with the nodes. None of
    # them has been shipped or acknowledged, so they give way if the nodes turn out to be ahead.
    firm: Position = Position()
    shipped: int = 0  # up to this entry, all have had their full number of copies
    copies: int = 0  # that number: m+1, for the highest m in use
    total_bytes: int = 0
    events: int = 0  # the log reaches at least this number

    @property
    def is_tentative(self) -> bool:
        return self.firm != self.last
