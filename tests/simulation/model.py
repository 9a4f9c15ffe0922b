"""What each key may hold, given every reply so far. One client writes a key, and all read it."""

import math
from dataclasses import dataclass


@dataclass
class Version:
    content: bytes
    locked_until: float = 0.0
    ended_at: float = math.inf  # when a write that may have replaced it began
    is_old: bool = False  # for certain


class Key:
    def __init__(self, world, bucket, name):
        self._world = world
        self.bucket, self.name = bucket, name
        self.attempts = [None]  # each content that a write has tried to give it; None is absence
        self.acknowledged = 0  # the last of them that was
        self.versions = {}  # by id
        self._seen = None

    def __str__(self):
        return f"{self.bucket}/{self.name}"

    @property
    def is_sure(self):
        return self.acknowledged == len(self.attempts) - 1

    def attempt(self, content):
        self.attempts.append(content)
        for version in self.versions.values():
            version.ended_at = min(version.ended_at, self._world.loop.now)

    def withdraw(self):
        """The last attempt was refused for certain."""
        self.attempts[-1] = self.attempts[self.acknowledged]

    def acknowledge(self, version_id=None):
        self.acknowledged = len(self.attempts) - 1
        for version in self.versions.values():
            version.is_old = True
        if version_id:
            self.versions[version_id] = Version(self.attempts[-1])

    def observe(self, since, found, part=slice(None)):
        """For a read that began when the attempt `since` was the last acknowledged."""
        possible = (None if it is None else it[part] for it in self.attempts[since:])
        if found not in possible:
            older = [None if it is None else it[part] for it in self.attempts[:since]]
            what = "what an acknowledged write had replaced" if found in older else "wrong bytes"
            self._world.require(False, f"{self} gave {'nothing' if found is None else what}")

    def observe_listed(self, since, size):
        possible = (None if it is None else len(it) for it in self.attempts[since:])
        self._world.require(size in possible, f"{self} is listed with the size {size}")

    def observe_own(self, found, catalog_faults):
        """Only a fault of the catalog may take back a write that was seen and not acknowledged."""
        state = len(self.attempts), catalog_faults
        if self._seen and self._seen[0] == state and catalog_faults == self._world.catalog_faults:
            self._world.require(self._seen[1] == found, f"{self} changed with no write")
        self._seen = state, found
