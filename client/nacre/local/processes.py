"""Starts services as child processes that cannot outlive their parent."""

import gc
import http.client
import importlib
import os
import signal
import socket
import ssl
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import IO

from setproctitle import setproctitle

from nacre.cli.main import main
from nacre.local import forking
from nacre_core.field import kernel
from nacre_core.runtime.process.startup import url_of
from nacre_core.wire.names import DEFAULT_STOP_S, HEALTH_PATH

NODE_MODULES = ("nacre_node.server", "nacre_node.service")
TRUSTED_MODULES = (
    "nacre_auditor.service",
    "nacre_core.runtime.http.server",
    "nacre_gateway.service",
)

_START_S_MAX = 120.0
_STOP_S_MAX = DEFAULT_STOP_S + 3


@dataclass(frozen=True)
class Child:
    name: str
    url: str
    process: BaseProcess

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
    """Start them before this process reads any key: see `forking`."""

    def __init__(self, log: IO[bytes] | None) -> None:
        self._log = log
        self._lifeline, self._held_end = os.pipe()
        self.all: dict[str, Child] = {}

    def start(
        self,
        name: str,
        arguments: Iterable[str | Path],
        listener: socket.socket,
        *,
        secure: bool = False,
        catalog: str | None = None,
    ) -> Child:
        """Hands `listener` over, so that the port refuses connections once the child is dead."""
        words = list(map(str, arguments))

        def run() -> None:
            setproctitle(" ".join(["nacre", *words]))  # else `ps` would show each as its parent
            if self._log:
                os.dup2(self._log.fileno(), 1)
                os.dup2(self._log.fileno(), 2)
            port, lifeline = listener.detach(), self._lifeline
            forking.close_descriptors(kept=(port, lifeline))
            _become([*words, f"--listen-fd={port}", f"--lifeline-fd={lifeline}"], catalog)

        with listener:
            self.all[name] = Child(name, _local_url(listener, secure), forking.fork(run))
        return self.all[name]

    def stop(self, names: Iterable[str]) -> None:
        processes = [self.all[name].process for name in names if name in self.all]
        for process in processes:
            process.terminate()
            if process.is_alive() and process.pid:
                os.kill(process.pid, signal.SIGCONT)
        give_up_at = time.monotonic() + _STOP_S_MAX
        for process in processes:
            # Not `join` with a timeout, which needs a pipe that the child has closed.
            while process.is_alive() and time.monotonic() < give_up_at:
                time.sleep(0.01)
            process.kill()
            process.join()

    def close(self) -> None:
        self.stop(self.all)
        os.close(self._lifeline)
        os.close(self._held_end)


def _become(arguments: list[str], catalog: str | None) -> None:
    """`catalog` is no argument, since it may hold a password."""
    if catalog:
        os.environ["NACRE_CATALOG"] = catalog
    elif os.environ.pop("NACRE_CATALOG", None):  # only a new program has it nowhere in memory
        os.execv(sys.executable, [sys.executable, "-P", "-m", "nacre", *arguments])  # noqa: S606
    kernel.active.cache_clear()  # a service's own settings may name another
    main(arguments)


def preload(*modules: str) -> None:
    """What is imported before the children are forked, they all share."""
    gc.disable()  # nothing that is imported is garbage
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _local_url(listener: socket.socket, secure: bool) -> str:
    """One that listens on every address is reached by loopback."""
    url = url_of(listener, secure=secure)
    return url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
