"""Runs `nacre` by forking a process that has imported it already.

The tests start over a thousand commands and services, and importing would be most of their time.
Each is still a process of its own, with its own environment, files, signals and exit status.
"""

import contextlib
import functools
import json
import multiprocessing.connection
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setproctitle import setproctitle

NACRE = [sys.executable, "-P", "-m", "nacre"]
ROGUE = [sys.executable, "-P", str(Path(__file__).with_name("rogue.py"))]

_NUMBER_BYTES = 4
_starting = threading.Lock()


def spawn(command, log, env, *, own_group=False):
    """Its output is appended to the file `log`."""
    with log.open("ab") as file, Path(os.devnull).open("rb") as nothing:
        if command[: len(NACRE)] == NACRE or command[: len(ROGUE)] == ROGUE:
            return Forked(command, [nothing, file, file], env, own_group=own_group)
        return subprocess.Popen(
            command, stdin=nothing, stdout=file, stderr=file, env=env, start_new_session=own_group
        )


def run(command, env, stdin, cwd, timeout_s):
    """Like `subprocess.run`, with a pipe for each of the three streams."""

    def feed(pipe):
        with contextlib.suppress(BrokenPipeError), pipe:
            pipe.write(stdin)

    def drain(pipe):
        with pipe:
            return pipe.read()

    def pipe():
        reading, writing = os.pipe()
        return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")

    (its_in, to_it), (out, its_out), (err, its_err) = pipe(), pipe(), pipe()
    with its_in, its_out, its_err:
        process = Forked(command, [its_in, its_out, its_err], env, cwd)
    with ThreadPoolExecutor(3) as pool:
        pool.submit(feed, to_it)
        outputs = pool.map(drain, [out, err])
        try:
            status = process.wait(timeout_s)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, status, *outputs)


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, streams, env, cwd=None, *, own_group=False):
        self.args, self.returncode = list(map(str, command)), None
        self._lock = threading.Lock()
        request = json.dumps([self.args, dict(env), str(cwd or Path.cwd()), own_group]).encode()
        self._news, theirs = socket.socketpair()
        with theirs, _starting:
            socket.send_fds(_server(), [request], [it.fileno() for it in (*streams, theirs)])
        self.pid = self._next_number()

    def poll(self):
        with self._lock:
            if self.returncode is None and self._has_news(0):
                with self._news:
                    self.returncode = self._next_number()
        return self.returncode

    def wait(self, timeout):
        if self.poll() is None and not self._has_news(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            if self.poll() is None:
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _has_news(self, timeout_s):
        (watch := select.poll()).register(self._news, select.POLLIN)
        return bool(watch.poll(1000 * timeout_s))

    def _next_number(self):
        received = self._news.recv(_NUMBER_BYTES, socket.MSG_WAITALL)
        assert received, "the launcher has died"
        return int.from_bytes(received, signed=True)


@functools.cache
def _server():
    """It ends when this process does, and so does all that it has started."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    command = [sys.executable, "-P", "-m", "support.launcher", str(theirs.fileno())]
    paths = str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    with theirs:
        server = subprocess.Popen(
            command, env=env, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
        )
    threading.Thread(target=server.wait, daemon=True).start()
    return ours


def _serve(control, running):
    from support import preloaded

    def become(request, streams):
        for own in (control, news, *(it for _, it in running.values())):
            own.close()
        command, env, cwd, own_group = json.loads(request)
        setproctitle(" ".join(command))  # so that `ps` shows what it would
        if own_group:
            os.setsid()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        sys.stdin = os.fdopen(0, closefd=False)
        os.environ.clear()
        os.environ.update(env)
        os.chdir(cwd)
        if command[: len(ROGUE)] == ROGUE:
            preloaded.rogue.run(*command[len(ROGUE) :])
        else:
            preloaded.main(command[len(NACRE) :])

    def tell(news, number):
        with contextlib.suppress(BrokenPipeError):
            news.sendall(number.to_bytes(_NUMBER_BYTES, signed=True))

    while True:
        for ready in multiprocessing.connection.wait([control, *running]):
            if ready is not control:
                child, news = running.pop(ready)
                child.join()
                tell(news, child.exitcode)
                news.close()
                child.close()
                continue
            request, descriptors, *_ = socket.recv_fds(control, 1 << 20, 4)
            if not request:
                return
            news = socket.socket(fileno=descriptors.pop())
            fork = multiprocessing.get_context("fork")
            (child := fork.Process(target=become, args=[request, descriptors])).start()
            for stream in descriptors:
                os.close(stream)
            running[child.sentinel] = child, news
            tell(news, child.pid)


if __name__ == "__main__":
    children = {}
    try:
        _serve(socket.socket(fileno=int(sys.argv[1])), children)
    finally:  # after Ctrl-C, no fixture has stopped them
        for left, _ in children.values():
            for kill in (os.killpg, os.kill):
                with contextlib.suppress(ProcessLookupError):
                    kill(left.pid, signal.SIGKILL)
    os._exit(0)
