"""One seed, from an empty directory to an empty cluster. It uses up the process that runs it."""

import asyncio
import gc
import hashlib
import random
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from nacre_core.coding.profile import Profile
from nacre_core.field import kernel
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.api import BucketSettings
from nacre_core.wire.edits import Pins
from nacre_core.wire.grants import GrantRequest
from simulation import faults, small
from simulation.administrator import Administrator
from simulation.checks import Checks, Nonces
from simulation.loop import Loop
from simulation.workload import KEPT, PLAIN, UNDO_S, Client
from simulation.world import World

# Each bears as many losses as the others of its list, and the first is the widest.
_FAMILIES = [
    ["rs:4+2", "rs:2+2", "copies:3"],
    ["rs:4+2", "array:4+2", "pqrs:4"],
    ["rs:2+2", "copies:3"],
    ["xor:2", "copies:2"],
    ["rs:3+3", "rs:2+3"],
]
_SPARES = 2


class Shape(NamedTuple):
    recodings: list[str]
    nodes: int
    zones: int
    auditors: int = 2
    eras: int = 4
    era_s: float = 25
    think_s: float = 0.4
    pass_period_s: float = 60
    scrub_period_s: float | None = 60
    witness_period_s: float = 15
    only: Sequence[str] = ()  # kinds of fault, beside those of messages

    @property
    def profile(self):
        return self.recodings[0]

    @classmethod
    def of(cls, seed, **given):
        rng = random.Random(seed)
        family = _FAMILIES[0] if given.get("nodes") else rng.choice(_FAMILIES)
        nodes = given.get("nodes") or Profile.parse(family[0]).n + _SPARES
        shape = cls(family, nodes, 10 if nodes > 20 else rng.choice([1, 3, nodes - 2, nodes]))
        if nodes > 20:
            shape = shape._replace(auditors=3, scrub_period_s=None)
        return shape._replace(**{name: it for name, it in given.items() if it is not None})


class Outcome(NamedTuple):
    seed: int
    problem: str | None
    faults: dict[str, int]
    requests: dict[str, int]
    simulated_s: float
    cpu_s: float
    digest: str  # of the story, which a replay must match
    story: list[str]


def run(seed, directory, shape):
    began = time.process_time()
    small.shrink()
    # All nodes get the same challenge, and here they can share its tables.
    kernel.Kernel.signing_tables = lru_cache(64)(kernel.Kernel.signing_tables)
    gc.disable()  # its timing would depend on what the process had done before
    asyncio.set_event_loop(loop := Loop(seed))
    world = World(loop, directory, seed, shape)
    loop.run_until_complete(_until_it_fails(world))
    return Outcome(
        seed,
        world.failure.result(),
        dict(world.faults),
        dict(world.requests),
        loop.now - 1000,
        time.process_time() - began,
        hashlib.sha256("".join(world.story).replace(str(directory), "").encode()).hexdigest()[:16],
        [*world.story],
    )


async def _until_it_fails(world):
    async def live():
        try:
            await _live(world)
        except Exception as error:
            world.crashed(error)
        if not world.failure.done():
            world.failure.set_result(None)

    async def collect_cycles():
        while True:
            await asyncio.sleep(60)
            gc.collect()

    gc.freeze()
    world.tasks = [asyncio.create_task(it()) for it in (live, collect_cycles)]
    await world.failure


async def _live(world):
    Nonces(world)
    rng, keys, administrator = world.rng("eras"), [], Administrator(world)
    clients = [Client(world, number, keys) for number in range(3)]
    world.read_all_soon = lambda: together(it.read_all_soon() for it in clients)
    checks = Checks(world, administrator, clients)
    await world.start_all()
    world.enlist_witness(await world.at_gateway(rng, _set_up))
    await world.start_all()
    for _ in range(world.shape.eras):
        era = faults.Era(world, rng)
        striking = asyncio.create_task(era.run())
        await asyncio.gather(
            striking, *(it.work(striking.done) for it in (*clients, administrator))
        )
        await checks.heal(era.victims)
    if rng.random() < 0.3:
        world.tell("PAST TOLERANCE")
        for node in rng.sample(world.nodes, min(2 * world.m + 1, len(world.nodes))):
            for _ in node.disk.files():
                faults.rot(world, rng, node, "fragments")
        await checks.require_loss_told()
    await checks.require_no_leak()


async def _set_up(backend):
    await backend.own.create_bucket(PLAIN, BucketSettings(undo_s=UNDO_S))
    kept = BucketSettings(undo_s=UNDO_S, versioning="enabled", object_lock={})
    await backend.own.create_bucket(KEPT, kept)
    await backend.administration.pin_monitor(Pins(period_s=5))
    request = GrantRequest(bucket=KEPT, days=365)
    return await backend.administration.create_grant(request, "http://gateway")
