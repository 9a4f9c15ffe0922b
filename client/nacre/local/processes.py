"""Starts services as child processes that cannot outlive their parent."""

import contextlib
import http.client
import os
import signal
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from nacre_core.runtime.process.startup import url_of
from nacre_core.wire.names import DEFAULT_STOP_S, HEALTH_PATH, PARTING_SNAPSHOT_S

_START_S_MAX = 120.0
_STOP_S_MAX = DEFAULT_STOP_S + PARTING_SNAPSHOT_S + 3


@dataclass(frozen=True)
class Child:
    name: str
    url: str
    process: subprocess.Popen[bytes]

    def comes_up(self) -> bool:
        """Its socket listens already, so one request waits until it serves, or fails as it dies."""
        scheme, _, address = self.url.partition("://")
        connection = http.client.HTTPConnection(address, timeout=_START_S_MAX)
        if scheme == "https":
            # We hold its socket, and tell it nothing, so there is nothing to verify.
            trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
            connection = http.client.HTTPSConnection(
                address, timeout=_START_S_MAX, context=trusting
            )
        try:
            connection.request("GET", HEALTH_PATH)
            return connection.getresponse().status == http.HTTPStatus.OK
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()


class Children:
    def __init__(self, log: IO[bytes] | None) -> None:
        self._log = log
        self._lifeline, self._held_end = os.pipe()
        self.all: dict[str, Child] = {}
        self.environment = {name: it for name, it in os.environ.items() if name != "NACRE_CATALOG"}

    def start(
        self,
        name: str,
        arguments: Iterable[str | Path],
        listener: socket.socket,
        *,
        secure: bool = False,
    ) -> Child:
        """Hands `listener` over, so that the port refuses connections once the child is dead."""
        with listener, _deaf_to_the_terminal():
            handed = ["--listen-fd", str(listener.fileno()), "--lifeline-fd", str(self._lifeline)]
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "nacre", *arguments, *handed],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                env=self.environment,
                pass_fds=(listener.fileno(), self._lifeline),
            )
            self.all[name] = Child(name, url_of(listener, secure=secure), process)
        return self.all[name]

    def stop(self, names: Iterable[str]) -> None:
        processes = [self.all[name].process for name in names if name in self.all]
        for process in processes:
            process.terminate()
            process.send_signal(signal.SIGCONT)
        give_up_at = time.monotonic() + _STOP_S_MAX
        for process in processes:
            try:
                process.wait(max(give_up_at - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def close(self) -> None:
        self.stop(self.all)
        os.close(self._lifeline)
        os.close(self._held_end)


@contextlib.contextmanager
def _deaf_to_the_terminal() -> Iterator[None]:
    """A child inherits this. Ctrl-C would else stop all at once, and not each in its turn."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
