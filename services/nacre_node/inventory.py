"""Lists a node's fragment files, a page at a time and in order of name."""

import os
import threading
import time
from bisect import bisect_right
from pathlib import Path
from typing import NamedTuple

from nacre_core.wire.node import INVENTORY_NAMES_MAX, Inventory

_SHARDS = [f"{number:02x}" for number in range(256)]
# An audit, a collection and the scrub may each be under way.
_LISTINGS_MAX = 4


class _Listing(NamedTuple):
    read_at: float
    names: list[str]


class Inventories:
    """A folder may hold many pages. It is read once, and kept for whoever asks for the next page.

    So an inventory may lack a file that came after its first page, as it always could.
    """

    def __init__(self, fragments: Path) -> None:
        self._fragments = fragments
        self._kept: dict[str, _Listing] = {}  # by the name after which the next page begins
        self._lock = threading.Lock()

    def page(self, after: str) -> Inventory:
        with self._lock:
            kept = self._kept.pop(after, None)
        names: list[str] = []
        for shard in (it for it in _SHARDS if it >= after[:2]):
            listing = kept if kept and shard == after[:2] else self._read(shard)
            first, room = bisect_right(listing.names, after), INVENTORY_NAMES_MAX - len(names)
            names += listing.names[first : first + room]
            if first + room < len(listing.names):
                if room:
                    self._keep(names[-1], listing)
                return Inventory(names=names, next=names[-1])
        return Inventory(names=names, next=None)

    def _read(self, shard: str) -> _Listing:
        now, folder = time.monotonic(), f"{self._fragments}/{shard}"
        return _Listing(now, sorted(os.listdir(folder)) if os.path.isdir(folder) else [])  # noqa: PTH112, PTH208

    def _keep(self, after: str, listing: _Listing) -> None:
        with self._lock:
            self._kept[after] = max(listing, self._kept.pop(after, listing))  # the newer
            if len(self._kept) > _LISTINGS_MAX:
                del self._kept[next(iter(self._kept))]
