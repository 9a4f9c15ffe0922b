"""Back-pressure: work waits for memory, so that load makes a process slower and never larger."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from types import TracebackType

from nacre_core.wire.errors import UnavailableError

WAIT_S_MAX = 30.0
# Each that waits holds a little that is not counted, such as what its socket has brought.
WAITING_MAX = 256

_PRESSING_PERIOD_S = 0.1


def busy(what: str) -> UnavailableError:
    return UnavailableError(
        f"The service has no room for more {what}. Retry shortly.", headers={"Retry-After": "5"}
    )


class Budget:
    def __init__(self, total_bytes: int) -> None:
        self.total_bytes = total_bytes
        self.free_bytes = total_bytes
        self._waiting: dict[asyncio.Future[Reservation], int] = {}
        self._pressing: asyncio.TimerHandle | None = None
        # Each is called again and again while work waits, and may then give memory back.
        self.yielders: set[Callable[[], None]] = set()

    def nothing(self) -> "Reservation":
        return Reservation(self, 0)

    def try_reserve(self, size: int) -> "Reservation | None":
        """For work that can go without, such as reading ahead. It leaves room for what cannot."""
        tight = self._waiting or self.free_bytes - size < self.total_bytes // 4
        return None if tight else self._take(size)

    @property
    def in_use(self) -> bool:
        return self.free_bytes < self.total_bytes

    @property
    def is_tight(self) -> bool:
        return self.free_bytes < self.total_bytes // 3

    @property
    def contended(self) -> bool:
        return bool(self._waiting)

    async def reserve(self, size: int, wait_s: float = WAIT_S_MAX) -> "Reservation":
        if (self._is_small(size) or not self._waiting) and (reservation := self._take(size)):
            return reservation
        if len(self._waiting) >= WAITING_MAX * (1 + self._is_small(size)):
            raise busy("transfers")
        self._press_soon()
        granted: asyncio.Future[Reservation] = asyncio.get_running_loop().create_future()
        self._waiting[granted] = size
        try:
            async with asyncio.timeout(wait_s):
                return await granted
        except BaseException as error:
            self._waiting.pop(granted, None)
            if granted.done() and not granted.cancelled():
                granted.result().release()
            self._give_back(0)
            if isinstance(error, TimeoutError):
                raise busy("transfers") from None
            raise

    @contextlib.contextmanager
    def overdraft(self) -> Iterator[Callable[[int], None]]:
        """Lets work that has begun, and must end, take more without waiting. Others wait."""
        extra = self.nothing()

        def draw(size: int) -> None:
            self.free_bytes -= size
            extra.size += size

        with extra:
            yield draw

    def _press_soon(self) -> None:
        def press() -> None:
            self._pressing = None
            if self._waiting:
                self._press_soon()
                for give_back in list(self.yielders):
                    give_back()

        if self._pressing is None:
            self._pressing = asyncio.get_running_loop().call_later(_PRESSING_PERIOD_S, press)

    def _is_small(self, size: int) -> bool:
        return size <= self.total_bytes // 128

    def _take(self, size: int) -> "Reservation | None":
        # Large transfers leave headroom, so that small ones never queue behind them.
        headroom = 0 if self._is_small(size) else self.total_bytes // 16
        # Work larger than the whole budget runs, but alone.
        if min(size + headroom, self.total_bytes) > self.free_bytes:
            return None
        self.free_bytes -= size
        return Reservation(self, size)

    def _give_back(self, size: int) -> None:
        self.free_bytes += size
        blocked = False
        for granted, wanted in list(self._waiting.items()):
            if granted.done() or (blocked and not self._is_small(wanted)):
                continue
            if reservation := self._take(wanted):
                del self._waiting[granted]
                granted.set_result(reservation)
            else:
                blocked = True


class Reservation:
    def __init__(self, budget: Budget, size: int) -> None:
        self._budget = budget
        self.size = size

    def transfer(self, size: int) -> "Reservation":
        """Hands part of this reservation to a new owner."""
        moved = min(size, self.size)
        self.size -= moved
        return Reservation(self._budget, moved)

    def absorb(self, other: "Reservation") -> None:
        self.size, other.size = self.size + other.size, 0

    def release(self) -> None:
        size, self.size = self.size, 0
        self._budget._give_back(size)

    def __enter__(self) -> "Reservation":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.release()
