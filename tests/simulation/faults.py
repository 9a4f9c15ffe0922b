"""One era of faults, which stays within what the cluster promises to bear.

In a *storm*, one node is a victim whose data may be harmed, and all others may fail in every way
that loses nothing that they had synced. A write is accepted while it can lose one more node.
In a *siege*, m nodes are victims, the others answer, and the catalog may fail too.
"""

import asyncio
import contextlib
import math

from nacre_auditor.catalog.recovery import recover
from nacre_core.wire.errors import NacreError
from simulation.database import PAUSE_S_MAX
from simulation.liar import Liar
from simulation.loop import Process

KINDS = """
    power-cut kill-node crash hang partition full-disk failed-sync clock-jump rot bad-write
    bad-sector lie old-copy wipe rack-cut lost-commit rot-row roll-back lose-catalog
""".split()  # noqa: SIM905
OF_THE_CATALOG = {"rot-row", "roll-back", "lose-catalog"}
_RACK_NODES_MAX = 10
_ROTTING = [
    ("objects", "size = size + 1"),
    ("objects", "etag = 'x'"),
    ("versions", "size = size + 1"),
    ("extents", '"offset" = "offset" + 1'),
    ("extents", None),
    ("segments", "users = 0"),
    ("bodies", "state = 'retired'"),
    ("pages", "start = start + 1"),
    ("fragments", "generation = generation + 77"),
]


class Era:
    def __init__(self, world, rng):
        self._world, self._rng = world, rng
        only = set(world.shape.only)
        self.is_storm = (rng.random() < 0.5 or "rack-cut" in only) and not only & OF_THE_CATALOG
        # In a large cluster, most nodes hold nothing.
        holders = [it for it in world.nodes if it.disk.files()]
        self.victims = rng.sample(
            holders if len(holders) > world.m else world.nodes, 1 if self.is_storm else world.m
        )
        self._frail = world.nodes if self.is_storm else self.victims
        self._images = {it: it.disk.image() for it in self.victims}
        self._busy = set()
        self._tasks = []
        weights = {
            self._power_cut: 12, self._kill_node: 4, self._crash: 1.5, self._hang: 6,
            self._partition: 5, self._full_disk: 3, self._failed_sync: 6, self._clock_jump: 2,
            self._rot: 12, self._bad_write: 4, self._bad_sector: 2, self._lie: 3,
            self._old_copy: 0.7, self._wipe: 1, self._lost_commit: 3,
        }  # fmt: skip
        if self.is_storm:
            weights |= {self._rack_cut: 4}
        else:
            weights |= {self._rot_row: 2, self._roll_back: 2, self._lose_catalog: 0.7}
        # Each era leaves some kinds out, since one kind of fault can hide another.
        chosen = [it for it in weights if rng.random() < 0.7]
        if only:
            chosen = [it for it in weights if it.__name__[1:].replace("_", "-") in only]
        self._weights = {it: weights[it] for it in chosen or weights}

    async def run(self):
        world, rng, network = self._world, self._rng, self._world.network
        names = ", ".join(it.name for it in self.victims)
        world.tell(f"ERA: a {'storm' if self.is_storm else 'siege'} with the victims {names}")
        network.lossy = self._frail
        network.rates = {
            "delay": rng.choice([0.1, 0.4, 0.7]),
            "repeat": rng.choice([0, 0.05, 0.15]),
            "drop": rng.choice([0, 0.005, 0.03] if self.is_storm else [0, 0.05, 0.2]),
        }
        ends_at, rate = world.loop.now + world.shape.era_s, rng.choice([0.5, 2, 6, 12])
        rate *= max(len(world.nodes) / 100, 1)
        while world.loop.now < ends_at:
            await asyncio.sleep(rng.expovariate(rate))
            [fault] = rng.choices([*self._weights], self._weights.values())
            self._tasks.append(asyncio.create_task(fault()))
        while self._tasks:
            await self._tasks.pop()
        network.rates = {}
        for service in world.services:
            self._set_clock(service, 0.0)
        for node in world.nodes:
            node.disk.failing_syncs, node.disk.bad_writes = 0, []

    def _lasting(self):
        """One in ten outlasts the leases and the grace period."""
        is_long = self._rng.random() < 0.1
        return asyncio.sleep(self._rng.uniform(3, 16) if is_long else self._rng.uniform(0.01, 0.8))

    @contextlib.contextmanager
    def _one_of(self, services, aspect="process"):
        """Yields None if another fault has this aspect of it."""
        service = self._rng.choice(services)
        if (service, aspect) in self._busy or not service.running:
            yield None
            return
        self._busy.add((service, aspect))
        try:
            yield service
        finally:
            self._busy.remove((service, aspect))

    async def _die_soon(self, service):
        """At a random await, or for a node within a call to its disk."""
        timed = service.disk or service.process
        timed.fuse, timed.on_fuse = self._rng.randint(1, 12 if service.disk else 300), service.kill
        for _ in range(20):
            if service.running:
                await asyncio.sleep(0.1)
        timed.fuse = 0
        service.kill()

    async def _power_cut(self):
        with self._one_of(self._frail) as node:
            if node:
                await self._die_soon(node)
                node.disk.cut_power()
                await self._come_back(node, "node: power cut")

    async def _rack_cut(self):
        """So many nodes lose power that writes find few. The victim may then lose what it took."""
        world, [victim] = self._world, self.victims
        if ("rack", "power") in self._busy:
            return
        others = [it for it in world.nodes if it is not victim]
        most = min(len(others) - 1, _RACK_NODES_MAX)
        rack = self._rng.sample(others, self._rng.randint(min(world.m + 1, most), most))
        rack = [it for it in rack if (it, "process") not in self._busy]
        self._busy |= (taken := {("rack", "power"), *((it, "process") for it in rack)})
        for node in rack:
            node.kill()
            node.disk.cut_power()
        world.count("rack: power cut", " ".join(it.name for it in rack))
        await asyncio.sleep(self._rng.uniform(1, 4))
        if self._rng.random() < 0.5:
            await self._wipe()
        for node in rack:
            node.start()
        await asyncio.sleep(self._rng.uniform(1, 4))
        self._busy -= taken

    async def _lost_commit(self):
        """For a while, a service's link to the catalog breaks as transactions end."""
        with self._one_of(self._world.trusted, "link") as service:
            if service:
                (links := self._world.database.failing_links)[service.name] = self._rng.random() / 2
                await self._lasting()
                del links[service.name]

    async def _kill_node(self):
        with self._one_of(self._frail) as node:
            if node:
                await self._die_soon(node)
                await self._come_back(node, "node: crash")

    async def _crash(self):
        with self._one_of([*self._world.trusted, self._world.witness]) as service:
            if service:
                await self._die_soon(service)
                await self._come_back(service, f"{service.name.partition('-')[0]}: crash")

    async def _come_back(self, service, fault):
        self._world.count(fault, service.name)
        await self._lasting()
        service.start()

    async def _hang(self):
        # One that hangs may take sound nodes for absent, and write around them.
        with self._one_of(self._world.services if self.is_storm else self._frail) as service:
            if service:
                process, world = service.process, self._world
                process.is_paused = True
                world.count(f"{service.name.partition('-')[0]}: hang", service.name)
                timer = world.loop.call_later(PAUSE_S_MAX, world.database.end_sessions_of, process)
                await self._lasting()
                timer.cancel()
                process.resume()

    async def _partition(self):
        among = [*self._frail, *self._world.trusted] if self.is_storm else self._frail
        side = sorted(
            it.name for it in self._rng.sample(among, self._rng.randint(1, min(len(among), 4)))
        )
        self._world.network.cuts.append(side)
        self._world.count("network: partition", " ".join(side))
        await self._lasting()
        self._world.network.cuts.remove(side)

    async def _full_disk(self):
        with self._one_of(self._frail, "room") as node:
            if node:
                node.disk.is_full, self._world.undo_cut_at = True, math.inf
                self._world.count("disk: full", node.name)
                await self._lasting()
                node.disk.is_full = False

    async def _failed_sync(self):
        self._rng.choice(self._frail).disk.failing_syncs += 1

    async def _clock_jump(self):
        service = self._rng.choice([*self._world.trusted, self._rng.choice(self._world.nodes)])
        offset = self._rng.choice([0, 1, 30, 3600, 9 * 86400]) * self._rng.uniform(-1, 1)
        if offset != service.clock_offset:
            self._set_clock(service, offset)
            self._world.count("clock: jump", f"{service.name} to {offset:+.0f} s")

    def _set_clock(self, service, offset):
        self._world.clock_jumps += offset != service.clock_offset
        service.clock_offset = service.process.clock_offset = offset

    async def _rot(self):
        node = self._rng.choice(self.victims)
        rot(self._world, self._rng, node, self._rng.choice(["fragments"] * 5 + ["journal"]))

    async def _bad_write(self):
        self._rng.choice(self.victims).disk.bad_writes.append(
            self._rng.choice(["torn", "misdirected"])
        )

    async def _bad_sector(self):
        if files := (node := self._rng.choice(self.victims)).disk.files():
            node.disk.unreadable.add(str(path := self._rng.choice(files)))
            self._world.count("disk: bad sector", f"{node.name} {path.name}")

    async def _lie(self):
        with self._one_of(self.victims, "word") as node:
            if node:
                node.liar = Liar(self._rng, self._world.count)
                await self._lasting()
                node.liar = None

    async def _old_copy(self):
        with self._one_of(self.victims) as node:
            if node:
                node.kill()
                node.disk.restore(self._images[node])
                await self._come_back(node, "node: old copy")

    async def _wipe(self):
        node = self._rng.choice(self.victims)
        for path in (*node.disk.files(), *node.disk.files("journal")):
            path.unlink()
        self._world.count("disk: emptied", node.name)

    async def _rot_row(self):
        database, (table, change) = self._world.database, self._rng.choice(_ROTTING)
        if ("catalog", "file") in self._busy:
            return
        columns = [it[1] for it in database.run(f"PRAGMA table_info({table})") if it[5]]
        if found := database.run(f"SELECT {', '.join(columns)} FROM {table}"):
            where = " AND ".join(f'"{it}" = ?' for it in columns)
            statement = (
                f"UPDATE OR IGNORE {table} SET {change}" if change else f"DELETE FROM {table}"
            )
            database.run(f"{statement} WHERE {where}", *(key := self._rng.choice(found)))
            named = key[0].hex() if isinstance(key[0], bytes) else key[0]
            self._world.count("catalog: rot", f"{table} {named} {change or 'vanishes'}")
            if self._rng.random() < 0.3:
                await self._world.read_all_soon()

    @contextlib.asynccontextmanager
    async def _catalog_fault(self):
        """One at a time. Yields whether it may strike."""
        if ("catalog", "file") in self._busy:
            yield False
            return
        self._busy.add(("catalog", "file"))
        yield True
        self._busy.remove(("catalog", "file"))

    async def _roll_back(self):
        """As in a failover to a copy that lags, or a restore from a backup."""
        async with self._catalog_fault() as may_strike:
            if may_strike:
                backup = self._world.database.back_up()
                await self._lasting()
                async with self._outage("catalog: rolled back"):
                    self._world.database.roll_back(backup)

    async def _lose_catalog(self):
        async with self._catalog_fault() as may_strike:
            if may_strike:
                async with self._outage("catalog: lost"):
                    self._world.database.lose()
                    await self._recover()

    @contextlib.asynccontextmanager
    async def _outage(self, fault):
        """No gateway or auditor runs within its block."""
        world = self._world
        taken = {(it, "process") for it in world.trusted}
        await world.until(lambda: self._busy.isdisjoint(taken), "no service is in trouble")
        self._busy |= taken
        for service in world.trusted:
            service.kill()
        world.catalog_faults += 1
        world.count(fault, "")
        await self._maybe_black_out()
        yield
        self._busy -= taken
        for service in world.trusted:
            service.start()
        self._tasks.append(asyncio.create_task(world.read_all_soon()))

    async def _maybe_black_out(self):
        """The whole site loses power with the catalog, and the nodes come back first."""
        if self._rng.random() < 0.5:
            nodes = [it for it in self._world.nodes if (it, "process") not in self._busy]
            for node in nodes:
                node.kill()
                node.disk.cut_power()
                node.start()
            self._world.count("site: power cut", "")
            sound = [it for it in nodes if it not in self.victims]
            await self._world.until(lambda: all(it.running for it in sound), "the nodes are back")

    async def _recover(self):
        world, tool = self._world, Process("recover")
        try:
            done = await tool.call(
                lambda: recover(
                    world.layout.location, world.master, [*world.hosts], {}, forwarded=True
                )
            )
        except NacreError as error:
            world.require(False, f"the recovery failed: {error}")
        else:
            world.require(
                not (done.missing or done.objects_lost), f"the recovery lacks {done.missing}"
            )
        tool.die()


def rot(world, rng, node, folder):
    if not (files := node.disk.files(folder)):
        return
    content = (path := rng.choice(files)).read_bytes()
    at, how = rng.randrange(len(content) + 1), rng.choice(["bytes", "bytes", "tail", "file"])
    if how == "file":
        path.unlink()
    else:
        path.write_bytes(content[:at] + (rng.randbytes(9) + content[at + 9 :]) * (how == "bytes"))
    world.count("disk: rot", f"{node.name} {how} of {path.name}")
