"""Folders on this machine, and a connection that breaks."""

import contextlib
import hashlib
import socket
import threading
from urllib.parse import urlsplit

from nacre import DepositedFile


def lay_out(root, files):
    """A name that ends in a slash is a folder's."""
    for name, content in files.items():
        if name.endswith("/"):
            (root / name).mkdir(parents=True, exist_ok=True)
        else:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
    return root


def held_in(root):
    found = {str(it.relative_to(root)): it for it in root.rglob("*")}
    empty = {f"{name}/": b"" for name, it in found.items() if it.is_dir() and not any(it.iterdir())}
    return empty | {name: it.read_bytes() for name, it in found.items() if it.is_file()}


def stored_in(client, bucket, prefix=""):
    found = client.objects(bucket, prefix=prefix)
    return {it.key.removeprefix(prefix): client.get(bucket, it.key) for it in found}


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def deposit(client, bucket, prefix, files):
    for name, content in files.items():
        client.put(bucket, prefix + name, content)
    listed = (
        DepositedFile(path=name, size=len(it), sha256=sha256(it))
        for name, it in sorted(files.items())
    )
    return client.create_deposit(bucket, prefix, listed)


def succeeded(done):
    assert done.returncode == 0, done.out + done.err
    return done.out


class Relay:
    """Counts what passes in both directions, and passes nothing beyond `limit` bytes."""

    def __init__(self, url, limit=float("inf")):
        self._port, self._limit, self.passed = urlsplit(url).port, limit, 0
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = (
                    self._server.accept()[0],
                    socket.create_connection(("127.0.0.1", self._port)),
                )
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with contextlib.suppress(OSError), source:
            while self.passed < self._limit and (data := source.recv(1 << 18)):
                self.passed += len(data)
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
