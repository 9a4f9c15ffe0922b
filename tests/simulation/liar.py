"""A node that lies. It has no key, so it can only alter what it says, or not do what it is told."""

import json

from nacre_core.runtime.http.client import Reply
from nacre_core.wire import node as wire

_EVIDENCE = (wire.READS_PATH, wire.CHALLENGES_PATH, wire.PROOFS_PATH, f"{wire.JOURNAL_PATH}/volume")


class Liar:
    def __init__(self, rng, count):
        self._rng, self._count = rng, count
        self._rate = rng.choice([0.1, 0.3, 1])

    def instead(self, request):
        """It says that it has stored what it has not."""
        is_write = request.method in ("PUT", "PATCH") or (request.method, request.path) == (
            "POST",
            wire.JOURNAL_PATH,
        )
        if is_write and self._rng.random() < self._rate / 2:
            self._count("node: lie about a write")
            return Reply(204, {}, memoryview(b""))
        return None

    def alter(self, request, status, body):
        rng = self._rng
        if status != 200 or not body or rng.random() >= self._rate:
            return body
        if request.path in _EVIDENCE:
            body[rng.randrange(len(body))] ^= 1 << rng.randrange(8)
        elif request.path == "/v1/status":
            said = json.loads(body)
            said["sequence"] = max(said["sequence"] + rng.choice([-1000, 0, 2**50]), 0)
            said["journal"]["number"] += rng.choice([0, 1, 1000])
            body = bytearray(json.dumps(said).encode())
        elif request.path in ("/v1/inventory", "/v1/copies"):
            said = json.loads(body)
            said["names"] = [it if rng.random() < 0.5 else it + "7" for it in said["names"][::2]]
            body = bytearray(json.dumps(said).encode())
        else:
            return body
        self._count("node: lie in a reply")
        return body
