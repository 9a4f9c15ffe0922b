"""Writes, edits and deletes through several gateways, and what must be there afterwards."""

import contextlib
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import nacre
from nacre import Edit
from support.cluster import wait_until


class Load:
    """Each thread has keys of its own. A call with no clear reply may or may not have worked."""

    def __init__(self, clients, seed=0):
        self._clients = clients
        self._seed = seed
        self.possible = {}  # by key: its contents, with None for absent
        self.acknowledged = 0

    @contextlib.contextmanager
    def running(self):
        stop = threading.Event()
        with ThreadPoolExecutor(6) as pool:
            working = [pool.submit(self._work, at, stop) for at in range(6)]
            try:
                yield self
            finally:
                stop.set()
            for each in working:
                each.result()

    def wait_for(self, count):
        target = self.acknowledged + count
        wait_until(lambda: self.acknowledged >= target, f"{count} more changes are made")

    def require(self, found):
        """`found` has each key's content."""
        assert found.keys() <= self.possible.keys()
        assert [key for key, it in self.possible.items() if found.get(key) not in it] == []

    def _work(self, number, stop):
        rng, made = random.Random(f"{self._seed}/{number}"), 0
        while not stop.is_set():
            key, client = (
                f"{self._seed}-{number}/{made + rng.randrange(3)}",
                rng.choice(self._clients),
            )
            possible, data = (
                self.possible.setdefault(key, [None]),
                rng.randbytes(rng.choice([9, 900, 40_000])),
            )
            old, roll = possible[0] if len(possible) == 1 else None, rng.random()
            if old is None or roll < 0.4:
                new, call = data, partial(client.put, "bkt", key, data)
            elif roll < 0.8:
                new, call = data + old, partial(client.edit, "bkt", key, Edit.insert(0, data))
            else:
                new, call = None, partial(client.delete, "bkt", key)
            possible.append(new)
            try:
                call()
            except nacre.NacreError:
                made += 3  # it may yet land, so these keys are left alone
                stop.wait(0.1)
            else:
                self.possible[key], self.acknowledged = [new], self.acknowledged + 1
