"""Several processes that serve one port, since one can keep only one core busy with Python.

The first accepts each connection, and deals it to the one that has the fewest, itself included.
Left to the kernel, a burst of them would all go to whichever woke first.
"""

import asyncio
import contextlib
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from nacre_core.runtime.http.served import served
from nacre_core.runtime.process import startup
from nacre_core.runtime.process.logs import log

Adopt = Callable[[socket.socket], None]

_SIGN = b"."
_CLOSING_S = 2.0


@dataclass
class _Worker:
    number: int
    pid: int
    channel: socket.socket
    dealt: int = 0
    is_ready: bool = False


class Crew:
    """As the first of them sees it."""

    def __init__(self, others: list[_Worker]) -> None:
        self._others = others
        self._kept = 0
        self._stopped_at = 0.0

    def start(self) -> None:
        """Only once the first has started, so that a wrong setting is told of once."""
        for worker in self._others:
            asyncio.get_running_loop().add_reader(worker.channel, self._hear, worker)
            with contextlib.suppress(OSError):  # which `_hear` tells
                worker.channel.send(_SIGN)

    async def deal(self, listener: socket.socket, adopt: Adopt) -> None:
        listener.setblocking(False)
        while True:
            link, _ = await asyncio.get_running_loop().sock_accept(listener)
            await asyncio.sleep(0)  # a flood must not keep the other tasks from their turns
            if self._hand_over(link):
                link.close()
            else:
                self._kept += 1
                adopt(link)

    def stop(self) -> None:
        self._stopped_at = time.monotonic()
        for worker in self._others:
            worker.is_ready = False
            asyncio.get_running_loop().remove_reader(worker.channel)
            os.kill(worker.pid, signal.SIGTERM)

    def wait(self, stop_s: float) -> None:
        """Any that is left then ends with this process."""
        until = self._stopped_at + stop_s + _CLOSING_S
        for worker in self._others:
            while not os.waitpid(worker.pid, os.WNOHANG)[0] and time.monotonic() < until:
                time.sleep(0.01)

    def _hand_over(self, link: socket.socket) -> bool:
        def load(worker: _Worker) -> int:
            return worker.dealt - served.closed_by(worker.number)

        idlest = min((it for it in self._others if it.is_ready), key=load, default=None)
        if idlest is None or load(idlest) >= self._kept - served.closed_by(0):
            return False
        try:
            socket.send_fds(idlest.channel, [_SIGN], [link.fileno()])
        except OSError:
            return False
        idlest.dealt += 1
        return True

    def _hear(self, worker: _Worker) -> None:
        worker.is_ready = False
        with contextlib.suppress(OSError):
            worker.is_ready = bool(worker.channel.recv(1))
        if not worker.is_ready:
            asyncio.get_running_loop().remove_reader(worker.channel)
            log.error("a worker has ended; restart the gateway to get it back", pid=worker.pid)


class Follower:
    """Any of the others."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel

    def start(self, adopt: Adopt) -> None:
        def take() -> None:
            with contextlib.suppress(OSError):
                sign, descriptors, _, _ = socket.recv_fds(self._channel, 1, 1)
                if descriptors:
                    adopt(socket.socket(fileno=descriptors[0]))
                elif sign:  # it had no descriptor to spare
                    served.count_closed()

        self._channel.setblocking(False)
        asyncio.get_running_loop().add_reader(self._channel, take)
        self._channel.send(_SIGN)

    def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._channel)
        self._channel.shutdown(socket.SHUT_RDWR)


def fork(count: int, unneeded: int | None) -> Crew | Follower:
    """Returns in each process. Call it before any thread starts. The others close `unneeded`."""
    served.share(count)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, an ended one's id could be reused
    others, (lifeline, held_end) = list[_Worker](), os.pipe()
    for number in range(1, count):
        ours, theirs = socket.socketpair()
        if not (pid := os.fork()):
            for channel in (ours, *(it.channel for it in others)):
                channel.close()
            for descriptor in filter(None, (held_end, unneeded)):
                os.close(descriptor)
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first passes it on
            startup.die_with_parent(lifeline)
            served.become(number)
            if not theirs.recv(1):
                os._exit(1)
            return Follower(theirs)
        theirs.close()
        ours.setblocking(False)
        others.append(_Worker(number, pid, ours))
    os.close(lifeline)
    return Crew(others)
