"""What each key may hold, given every reply so far.

A write that got no clear reply may land at any later time. So each write names the revision that it
replaces, and stays possible for as long as that revision is the current one.
"""

import hashlib
from collections import Counter

import nacre
from nacre import Edit

BUCKET = "soak"

_SIZES = [1, 3000, 40_000, 300_000, 1_200_000]


class Key:
    def __init__(self, name):
        self.name = name
        self.etag = self.content = None  # as last seen; None while it is absent
        self.doubtful = []  # writes with no clear reply: the ETag that each needs, and its result
        self.is_sure = True

    @property
    def may_change(self):
        return any(etag == self.etag for etag, _ in self.doubtful)

    def observe(self, etag, content):
        if (etag, content) != (self.etag, self.content):
            # One late write may follow another, if the first makes a state that has been before.
            reachable = {self.etag}
            for _ in self.doubtful:
                reachable |= {
                    _plain_etag(result) for needs, result in self.doubtful if needs in reachable
                }
            landed = [it for it in self.doubtful if it[0] in reachable and it[1] == content]
            assert landed, f"{self.name} holds what was never written, or what was replaced"
            self.doubtful.remove(landed[0])
        self.etag, self.content = etag, content


def _plain_etag(content):
    return None if content is None else f'"{hashlib.md5(content).hexdigest()}"'


class Worker:
    """Has keys of its own, and calls any gateway, so each must show what the other has done."""

    def __init__(self, number, clients, rng):
        self._clients = clients
        self._rng = rng
        self.keys = [Key(f"{number}/{at}") for at in range(8)]
        self.counts = Counter()

    def step(self):
        key, client = self._rng.choice(self.keys), self._rng.choice(self._clients)
        choices = (
            [self._put]
            if key.content is None
            else [self._put, self._edit, self._edit, self._delete]
        )
        action = (
            self._rng.choice([*choices, self.read, self._read_range]) if key.is_sure else self.read
        )
        try:
            action(client, key)
        except nacre.UnavailableError:
            self.counts["refused or cut"] += 1
            return False
        except nacre.PreconditionFailedError:
            assert key.may_change, f"{key.name} changed with no write"
            key.is_sure = False
        else:
            self.counts[action.__name__.strip("_").partition("_")[0]] += 1
        return True

    def read(self, client, key):
        try:
            with client.stream(BUCKET, key.name) as download:
                key.observe(download.info.etag, b"".join(download))
        except nacre.ObjectNotFoundError:
            key.observe(None, None)
        key.is_sure = True

    def _read_range(self, client, key):
        if not key.content or key.may_change:
            return self.read(client, key)
        offset, length = self._rng.randrange(len(key.content)), self._rng.randint(1, 100_000)
        found = client.get(BUCKET, key.name, offset=offset, length=length, if_match=key.etag)
        assert found == key.content[offset : offset + length], f"{key.name} gave wrong bytes"
        return None

    def _put(self, client, key):
        content = self._rng.randbytes(8 + self._rng.randint(0, self._rng.choice(_SIZES)))
        condition = {"if_match": key.etag} if key.etag else {"if_none_match": "*"}
        self._write(key, content, lambda: client.put(BUCKET, key.name, content, **condition).etag)

    def _edit(self, client, key):
        old, data = key.content, self._rng.randbytes(self._rng.choice([8, 500, 70_000]))
        offset = self._rng.randint(0, len(old))
        length = self._rng.randint(0, min(len(old) - offset, 100_000))
        edit, content = (
            Edit.replace(offset, data, length=length),
            old[:offset] + data + old[offset + length :],
        )
        self._write(
            key, content, lambda: client.edit(BUCKET, key.name, edit, if_match=key.etag).etag
        )

    def _delete(self, client, key):
        self._write(key, None, lambda: client.delete(BUCKET, key.name, if_match=key.etag))

    def _write(self, key, content, call):
        try:
            key.etag, key.content = call(), content
        except nacre.UnavailableError:
            key.doubtful.append((key.etag, content))
            key.is_sure = False
            raise
        except nacre.ObjectNotFoundError:
            raise nacre.PreconditionFailedError("It is gone.") from None
