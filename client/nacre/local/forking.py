"""Child processes by fork, which spares each of them the second that importing Nacre takes.

A child has all that its parent had in memory. So a parent that has children yet to start reads no
key, and leaves the work that needs one to `apart`.
"""

import contextlib
import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Collection, Iterator
from multiprocessing.process import BaseProcess
from typing import TypeVar

from nacre_core.runtime.process.startup import die_with_parent
from nacre_core.wire.errors import NacreError, SetupError

T = TypeVar("T")


def fork(work: Callable[[], object]) -> BaseProcess:
    """The child is deaf to the terminal. Ctrl-C would else stop all at once, and not in turn."""

    def run() -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        work()

    # So that no collection in the child copies shared pages, or closes a descriptor a second time.
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, no child's end could be seen
    child = multiprocessing.get_context("fork").Process(target=run)
    before = signal.pthread_sigmask(
        signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP, signal.SIGTERM]
    )
    try:
        child.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return child


def close_descriptors(kept: Collection[int]) -> None:
    """A child that held another's port, or its parent's lock, would keep it past that one's end."""
    for descriptor in {*map(int, os.listdir("/dev/fd"))} - {0, 1, 2, *kept}:  # noqa: PTH208
        with contextlib.suppress(OSError):  # the listing's own
            os.close(descriptor)
    for descriptor in kept:
        os.set_inheritable(descriptor, True)


@contextlib.contextmanager
def apart(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Runs `work` in a child, beside the block. Yields the way to wait for its result.

    The child keeps its parent's descriptors, and so its locks, but does not outlive it.
    """

    def run() -> None:
        ours.close()
        die_with_parent(theirs.fileno())
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it tidies up
        with contextlib.suppress(KeyboardInterrupt):
            try:
                theirs.send((work(), None))
            except (NacreError, OSError) as error:
                theirs.send((None, error))

    def result() -> T:
        value: T
        try:
            value, error = ours.recv()
        except EOFError:
            raise SetupError("Setting up the cluster was cut short. Start it again.") from None
        child.join()
        if error:
            raise error
        return value

    ours, theirs = multiprocessing.Pipe()
    with ours:
        with theirs:
            child = fork(run)
        try:
            yield result
        finally:
            child.terminate()
            child.join()
