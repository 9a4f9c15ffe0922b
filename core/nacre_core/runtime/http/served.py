"""Counts of what a service has answered. Its workers share them, so any of them can tell all."""

import mmap
from bisect import bisect_left

BOUNDS_S = (0.005, 0.02, 0.1, 0.5, 2.0, 10.0, 60.0)

# A worker's row: a count for each status, then one for each bound, and then these two.
_FIRST_BOUND = 600
_SECONDS = _FIRST_BOUND + len(BOUNDS_S) + 1
_CLOSED = _SECONDS + 1
_ROW_BYTES = 8 * (_CLOSED + 1)


class Served:
    """Each worker writes only its own row, so there is no lock."""

    def __init__(self) -> None:
        # Not shared yet, or the services that `nacre up` forks would count together.
        self._own = memoryview(bytearray(_ROW_BYTES)).cast("d")
        self._rows = [self._own]

    def share(self, workers: int) -> None:
        """Before they are forked."""
        self._rows = [memoryview(mmap.mmap(-1, _ROW_BYTES)).cast("d") for _ in range(workers)]
        self._own = self._rows[0]

    def become(self, worker: int) -> None:
        self._own = self._rows[worker]

    def count(self, status: int, seconds: float) -> None:
        self._own[status % _FIRST_BOUND] += 1
        self._own[_FIRST_BOUND + bisect_left(BOUNDS_S, seconds)] += 1
        self._own[_SECONDS] += seconds

    def count_closed(self) -> None:
        self._own[_CLOSED] += 1

    def closed_by(self, worker: int) -> int:
        """Connections."""
        return int(self._rows[worker][_CLOSED])

    def totals(self) -> tuple[dict[int, float], list[float], float]:
        """Requests by status, requests by the bound that they kept, and their seconds."""
        sums: list[float] = list(map(sum, zip(*self._rows, strict=True)))
        statuses = {status: count for status, count in enumerate(sums[:_FIRST_BOUND]) if count}
        return statuses, sums[_FIRST_BOUND:_SECONDS], sums[_SECONDS]


served = Served()
