"""What a process knows of its catalog, until another may have taken that one's place."""

import threading
from dataclasses import dataclass, field

from nacre_core.format.entry import header_of
from nacre_store.catalog.engine.head import Head

_RECENT_MAX = 64


@dataclass(eq=False)
class Epoch:
    """A new one begins at a start, after a failover, and when the catalog is seen to go back."""

    is_cleared: bool = False  # no node that answers is ahead of the catalog
    is_compared: bool = False  # and enough answered to show any acknowledged entry
    heard: int = 0  # the most that have answered at once
    head: Head = field(default_factory=Head)  # the newest seen
    accepted: int = 0  # up to this entry, all are on enough nodes to be acknowledged
    shipped: int = 0  # and up to this one, on their full number
    taken: dict[bytes, range] = field(default_factory=dict)  # the numbers that each node has
    recent: dict[int, bytes] = field(default_factory=dict)  # firm entries that it has made
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def see(self, head: Head, made: list[bytes] | None = None) -> None:
        """From any thread."""
        if made and not head.is_tentative and len(self.recent) + len(made) <= _RECENT_MAX:
            self.recent.update({header_of(stored).number: stored for stored in made})
        with self._lock:
            if (head.last.number, head.firm.number) >= (
                self.head.last.number,
                self.head.firm.number,
            ):
                self.head = head
