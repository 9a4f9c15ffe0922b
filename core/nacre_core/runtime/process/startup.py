"""What each service's process needs, whichever server it runs."""

import contextlib
import ctypes
import errno
import gc
import os
import resource
import socket
import threading

from nacre_core.buffers import MIB
from nacre_core.field import kernel
from nacre_core.runtime.process.logs import log
from nacre_core.wire.errors import SetupError

BACKLOG = 2048
# Longer than our clients keep a connection, so that it is always they who close it.
KEEP_ALIVE_S = 75


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=BACKLOG)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SetupError(
                f"Port {port} on {host} is in use. Stop what uses it, or pass another --port."
            ) from error
        raise SetupError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Check --host and --port."
        ) from error


def url_of(listener: socket.socket, *, secure: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    return f"http{'s' * secure}://{f'[{host}]' if ':' in host else host}:{port}"


def die_with_parent(lifeline: int) -> None:
    """Ends this process when the pipe's other end closes, as it does even after `kill -9`."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()


def prepare() -> None:
    gc.freeze()  # so that collections skip all that was loaded at the start
    gc.enable()
    kernel.active()
    _keep_freed_memory()
    _allow_many_files()


def announce(listener: socket.socket, *, secure: bool) -> None:
    log.info("serving", url=url_of(listener, secure=secure), kernel=kernel.active().name)


def _keep_freed_memory() -> None:
    """Stops glibc from returning each large buffer to the kernel, only to fault it in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(trim_threshold, 128 * MIB)
        mallopt(mmap_threshold, 32 * MIB)
        mallopt(arena_max, 1)


def _allow_many_files() -> None:
    """The usual soft limit is lower than the connections that a service takes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
