"""Clients that use all that the store can do, and hold each reply against the model."""

import asyncio
import contextlib
import time
from datetime import UTC, datetime

from nacre_core.wire.errors import DataLostError, ObjectNotFoundError, PreconditionFailedError
from nacre_core.wire.rules import Lock
from nacre_core.wire.versions import RestoreRequest
from nacre_store.api import (
    Completion,
    Conditions,
    Description,
    Edit,
    Incoming,
    NamedPart,
    Query,
    Source,
    Target,
    UploadPlan,
    Wanted,
    checksums,
)
from nacre_store.errors import LockedError
from simulation.model import Key
from simulation.world import REFUSALS

# The first has only undo. The second has versioning and object lock, and a witness.
PLAIN, KEPT = "plain", "kept"
UNDO_S, LOCK_S = 30, 90

_SIZES = [100, 500, 500, 3000, 3000, 9000, 30_000, 70_000]
_KEYS_PER_BUCKET = 3
_VERSIONS_MAX = 3
# Uptime, by which undo and locks age, is counted in steps, and also while its auditor hangs.
_SLACK_S = 20
_PLAIN_FILE = Description(content_type="application/octet-stream")


def _incoming(content):
    async def chunks():
        for at in range(0, len(content), 16_000):
            yield content[at : at + 16_000]

    return Incoming(chunks(), len(content))


async def _fetch(backend, key, part=slice(None), version=None):
    """The content and the ETag; or None for both."""
    wanted = Wanted(key.bucket, key.name, lambda it, _: range(it.info.size)[part], version=version)
    try:
        async with backend.own.read(wanted) as (stored, _, chunks):
            return b"".join([bytes(it) async for it in chunks]), stored.info.etag
    except ObjectNotFoundError:
        return None, None


class Client:
    def __init__(self, world, number, everyone_s):
        self._world, self._rng = world, world.rng(f"client {number}")
        self.keys = [
            Key(world, bucket, f"{number}/{at}")
            for bucket in (PLAIN, KEPT)
            for at in range(_KEYS_PER_BUCKET)
        ]
        self._everyone_s = everyone_s
        everyone_s += self.keys
        self._actions = {
            self._put: 5, self._put_several: 1, self._edit: 4, self._delete: 1, self._copy: 1,
            self._multipart: 1, self._read_any: 4, self._read_version: 1, self._restore: 1,
            self._delete_version: 2, self._list: 1,
        }  # fmt: skip

    async def work(self, is_stopping):
        while not is_stopping():
            [action] = self._rng.choices([*self._actions], self._actions.values())
            await self._do(action, self._rng.choice(self.keys))
            await asyncio.sleep(self._rng.expovariate(1 / self._world.shape.think_s))

    async def check_all(self):
        for key in self.keys:
            await self.read(key)
            for version_id in [*key.versions]:
                await self._read_version(key, version_id)

    async def read_all_soon(self):
        """After a fault of the catalog, before a new write can hide what that has cost."""
        await asyncio.sleep(0.3)
        await asyncio.gather(*(self._do(self._read_whole, key) for key in self.keys))

    async def _read_whole(self, key):
        key.observe(key.acknowledged, (await self._call(_fetch, key))[0])

    async def read(self, key):
        since, catalog_faults = key.acknowledged, self._world.catalog_faults
        content, etag = await self._call(_fetch, key)
        key.observe(since, content)
        key.observe_own(content, catalog_faults)
        return content, etag

    async def _do(self, action, key):
        name = action.__name__.strip("_").replace("_", " ")
        try:
            await action(key)
        except REFUSALS as error:
            self._world.tell(f"{name} {key}: {error!r}"[:200])
            self._world.requests["refused or cut"] += 1
        except DataLostError as error:
            self._world.require(False, f"data is lost within tolerance: {error}")
        else:
            self._world.tell(f"{name} {key}: done")
            self._world.requests[name] += 1

    def _call(self, work, *arguments):
        return self._world.at_gateway(self._rng, work, *arguments)

    def _content(self, sizes=_SIZES):
        size = self._rng.choice(sizes)
        return self._rng.randbytes(self._rng.randint(size // 2, size))

    def _target(self, key, etag=None, version=None):
        return Target(key.bucket, key.name, Conditions(if_match=etag), version)

    @contextlib.contextmanager
    def _unless_in_doubt(self, key, was_sure):
        """What was read may since have been taken back, if it was never acknowledged."""
        try:
            yield
        except (PreconditionFailedError, ObjectNotFoundError) as error:
            self._world.require(not was_sure, f"{key} is not as it was acknowledged: {error}")

    async def _put(self, key, sizes=_SIZES):
        content, is_locked = self._content(sizes), key.bucket == KEPT and self._rng.random() < 0.3

        async def put(backend):
            until = datetime.fromtimestamp(time.time() + LOCK_S, UTC)
            lock = {"lock": Lock(mode="governance", until=until)} if is_locked else {}
            described = _PLAIN_FILE.model_copy(update=lock)
            return await backend.own.put(self._target(key), described, _incoming(content))

        began, jumps = self._world.loop.now, self._world.clock_jumps
        key.attempt(content)
        stored, _ = await self._call(put)
        key.acknowledge(stored.version.id)
        if is_locked and jumps == self._world.clock_jumps:
            key.versions[stored.version.id].locked_until = began + LOCK_S - _SLACK_S

    async def _put_several(self, key):
        """At once, so that they share packs."""
        own = [it for it in self.keys if it.bucket == key.bucket]
        outcomes = await asyncio.gather(
            *(self._put(it, _SIZES[:4]) for it in own), return_exceptions=True
        )
        if error := next(filter(None, outcomes), None):
            raise error

    async def _edit(self, key):
        was_sure, (old, etag) = key.is_sure, await self.read(key)
        if not old:
            return await self._put(key)
        data, start = self._content(_SIZES[:4]), self._rng.randrange(len(old))
        length = self._rng.randint(0, min(len(old) - start, 4000))
        edit = Edit("replace", start, length, len(data))
        key.attempt(old[:start] + data + old[start + length :])
        with self._unless_in_doubt(key, was_sure):
            target, retries = self._target(key, etag), self._rng.choice([0, 2])
            name = self._rng.randbytes(8).hex() if retries else None
            info = await self._retried(
                retries, lambda it: it.own.edit(target, [edit], _incoming(data), name)
            )
            key.acknowledge(info.version)
        return None

    async def _retried(self, retries, work):
        for _ in range(retries):
            with contextlib.suppress(*REFUSALS):
                return await self._call(work)
            self._world.requests["retry"] += 1
            await asyncio.sleep(self._rng.random())
        return await self._call(work)

    async def _list(self, key):
        keys = [it for it in self._everyone_s if it.bucket == key.bucket]
        since, query = [it.acknowledged for it in keys], Query("", "", "", len(keys) + 1)
        page = await self._call(lambda it: it.own.list_objects(key.bucket, query))
        sizes = {it.info.key: it.info.size for it in page.entries}
        for own, acknowledged in zip(keys, since, strict=True):
            own.observe_listed(acknowledged, sizes.pop(own.name, None))
        self._world.require(not sizes, f"{key.bucket} lists {[*sizes]}, which nobody wrote")

    async def _delete(self, key):
        is_there = key.is_sure and key.attempts[-1] is not None
        key.attempt(None)
        with self._unless_in_doubt(key, is_there):
            await self._call(lambda it: it.own.delete(self._target(key)))
            key.acknowledge()

    async def _copy(self, key):
        other = self._rng.choice([it for it in self.keys if it is not key])
        was_sure, (content, etag) = other.is_sure, await self.read(other)
        if content is not None:
            source = Source(other.bucket, other.name, Conditions(if_match=etag))
            key.attempt(content)
            with self._unless_in_doubt(other, was_sure):
                pair = await self._call(
                    lambda it: it.own.copy(source, self._target(key), lambda own: own, None)
                )
                key.acknowledge(pair.copy.version.id)

    async def _multipart(self, key):
        place, plan = (key.bucket, key.name), UploadPlan(description=_PLAIN_FILE)
        upload = await self._call(lambda it: it.own.begin_multipart(*place, plan))
        contents, named = [self._content(_SIZES[3:6]) for _ in range(self._rng.randint(1, 3))], []
        for number, content in enumerate(contents, 1):
            _, part = await self._call(
                lambda it, *given: it.own.multipart(*place, upload.id).put_part(*given),
                number,
                _incoming(content),
            )
            named.append(NamedPart(number, checksums.etag_of(part.digests["MD5"]), {}))
        key.attempt(b"".join(contents))
        stored = await self._call(
            lambda it: it.own.multipart(*place, upload.id).complete(Completion(named), Conditions())
        )
        key.acknowledge(stored.version.id)

    async def _read_any(self, _key):
        key, start = self._rng.choice(self._everyone_s), self._rng.choice([0, 0, 300, 5000])
        since, part = key.acknowledged, slice(start, self._rng.choice([None, start + 3000]))
        key.observe(since, (await self._call(_fetch, key, part))[0], part)

    def _may_be_gone(self, key, version):
        ended_at, world = version.ended_at, self._world
        has_aged = world.loop.now > ended_at + UNDO_S - _SLACK_S
        return key.bucket == PLAIN and (has_aged or world.undo_cut_at >= ended_at)

    def _some_version(self, key):
        for version_id in [*key.versions][:-_VERSIONS_MAX] if key.bucket == PLAIN else ():
            del key.versions[version_id]
        return self._rng.choice([*key.versions] or [None])

    async def _read_version(self, key, version_id=None):
        if version_id := version_id or self._some_version(key):
            found, _ = await self._call(_fetch, key, slice(None), version_id)
            version = key.versions[version_id]
            if found is None and self._may_be_gone(key, version):
                del key.versions[version_id]
            else:
                what = "is gone" if found is None else "gave wrong bytes"
                self._world.require(
                    found == version.content, f"version {version_id} of {key} {what}"
                )

    async def _restore(self, key):
        if not (version_id := self._some_version(key)):
            return
        version, asked = key.versions[version_id], RestoreRequest(path=key.name, version=version_id)
        key.attempt(version.content)
        if key.bucket == PLAIN:  # it comes back under another id
            del key.versions[version_id]
        try:
            step = await self._call(lambda it: it.own.restore(key.bucket, asked))
        except ObjectNotFoundError:
            step = None
        if step is None or any(it.action == "gone" for it in step.changes):
            self._world.require(
                self._may_be_gone(key, version), f"{key} cannot be restored to {version_id}"
            )
            key.withdraw()
        elif step.changes:
            key.acknowledge()

    async def _delete_version(self, key):
        old = [it for it, version in key.versions.items() if version.is_old]
        if key.bucket != KEPT or not old:
            return
        version = key.versions.pop(version_id := self._rng.choice(old))
        try:
            await self._call(lambda it: it.own.delete(self._target(key, version=version_id)))
        except LockedError:
            key.versions[version_id] = version
        except ObjectNotFoundError:
            self._world.require(False, f"version {version_id} of {key} is gone")
        else:
            self._world.require(
                self._world.loop.now > version.locked_until,
                f"a locked version of {key} was deleted",
            )
