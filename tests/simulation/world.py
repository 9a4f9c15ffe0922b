"""The services of one simulated cluster, and the story of what has happened to them."""

import asyncio
import contextlib
import contextvars
import random
import traceback
from collections import Counter, deque
from types import SimpleNamespace

import structlog

from nacre.local.directory import Layout, Setup
from nacre_auditor.duty import Duty
from nacre_auditor.outside.route import Route
from nacre_auditor.policy import Policy
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.service import Witness
from nacre_auditor.witness.state import State
from nacre_core.coding.profile import Profile
from nacre_core.crypto import authority
from nacre_core.wire.errors import SetupError, UnavailableError
from nacre_gateway.granted import granted_app
from nacre_node import identity
from nacre_node.service import Node
from nacre_store.api import Access, Settings, open_backend
from nacre_store.cluster import roster
from nacre_store.opening import open_cluster
from simulation import disk
from simulation.database import Database
from simulation.loop import CutError, Process
from simulation.network import Network

ADMINISTRATOR = Access(administrator=True, bypass_governance=True, has_master_key=True)
# What a caller must expect while there are faults.
REFUSALS = (UnavailableError, CutError)

_RESTART_GAP_S = 1.0
_STORY_LINES = 20_000


class Service:
    """`running` is what `opened` has made, once that has started."""

    def __init__(self, world, name, opened, own_disk=None):
        self._world, self._opened = world, opened
        self.name, self.disk = name, own_disk
        self.process = self.running = self.liar = None
        self.clock_offset = 0.0

    def start(self):
        if self.process is None or self.process.is_dead:
            self.process = Process(self.name, self.disk)
            self.process.clock_offset = self.clock_offset
            self.process.spawn(self._serve())

    def kill(self):
        self.running = None
        if self.process:
            self.process.die()

    async def _serve(self):
        process = self.process
        try:
            async with self._opened() as self.running:
                await asyncio.get_running_loop().create_future()
        except disk.Death:
            pass
        except (SetupError, UnavailableError, OSError) as error:  # a supervisor would try again
            self._world.tell(f"{self.name} cannot start: {error}")
            await asyncio.sleep(_RESTART_GAP_S)
            self._world.context.copy().run(self._restart, process)

    def _restart(self, process):
        if self.process is process:
            self.kill()
            self.start()


class World:
    def __init__(self, loop, directory, seed, shape):
        self.loop, self.seed, self.shape = loop, seed, shape
        self.context = contextvars.Context()
        self.story = deque(maxlen=_STORY_LINES)
        self.faults, self.requests = Counter(), Counter()
        self.failure = loop.create_future()
        self.layout = Layout(directory)
        self.m = Profile.parse(shape.profile).m
        self.catalog_faults = self.clock_jumps = 0
        self.undo_cut_at = 0.0  # up to when undo may have been given up
        self.witness = self.grant = self.read_all_soon = None
        self.witnessed = []
        self._hear_logs()
        disk.install(loop)
        roster.Node.__hash__ = lambda node: hash(node.record.id)
        self.database = Database(self.layout.catalog, loop, self.rng("database"), self.count)
        self.network = Network(self, self.rng("network"))
        self.hosts = {}  # the nodes, by address
        self.settings = Settings(self.layout.location, self.layout.master_key, 48, 12.0, 2.0)
        self.policy = Policy(False, shape.pass_period_s, 15, 10, 0, 3600, 20, 8, 50, None)
        self.gateways = [Service(self, f"gateway-{at}", self._gateway) for at in (1, 2)]
        self.auditors = [
            Service(self, name := f"auditor-{at + 1}", lambda name=name: self._auditor(name))
            for at in range(shape.auditors)
        ]
        self._found()

    def rng(self, purpose):
        return random.Random(f"{self.seed}/{purpose}")

    @property
    def nodes(self):
        return [*self.hosts.values()]

    @property
    def trusted(self):
        """Those that use the catalog."""
        return [*self.gateways, *self.auditors]

    @property
    def services(self):
        return [*self.nodes, *self.trusted, *filter(None, [self.witness])]

    def tell(self, text):
        self.story.append(f"{self.loop.now:9.3f}  {text}")

    def count(self, fault, subject=None):
        self.faults[fault] += 1
        if subject or not fault.startswith("network"):
            self.tell(f"FAULT {fault} {subject or self.loop.process.name}")

    def require(self, condition, problem):
        """Not by raising, which the code under test might catch."""
        if not condition and not self.failure.done():
            self.tell(f"FAILED: {problem}")
            self.failure.set_result(problem)

    async def until(self, is_so, what, patience_s=120):
        give_up_at = self.loop.now + patience_s
        while not is_so():
            self.require(self.loop.now < give_up_at, f"it never came to pass that {what}")
            await asyncio.sleep(0.1)

    async def start_all(self):
        for wave in (self.nodes, self.services):
            for service in wave:
                service.start()
            await self.until(lambda wave=wave: all(it.running for it in wave), "all have started")

    async def at_gateway(self, rng, work, *arguments):
        """`work` is given the gateway's backend, with `own` as the administrator's store."""
        if not (gateway := rng.choice(self.gateways)).running:
            raise CutError
        return await gateway.process.call(work, gateway.running, *arguments)

    async def at_auditor(self, work):
        """`work` is given the workers of the auditor on duty."""

        async def run(duty):
            with duty.workers() as workers:
                return await work(workers)

        for auditor in self.auditors:
            if auditor.running and auditor.running.is_on and not auditor.process.is_paused:
                return await auditor.process.call(run, auditor.running)
        raise CutError

    def enlist_witness(self, grant):
        self.grant, self.witness = grant, Service(self, "witness", self._witness)
        self.witness.start()

    def meet_new_nodes(self):
        """As an operator who sets up the disk of each node that the catalog has."""
        for node_id, name, url in self.database.run(
            "SELECT id, name, url FROM nodes ORDER BY name"
        ):
            if url not in self.hosts:
                directory = self.layout.nodes / url.removeprefix("http://")
                identity.save(
                    directory, authority.identity(self.master, self._id, node_id, name, url)
                )
                self._add_host(name, url, directory).start()

    def _found(self):
        names = [f"node-{at + 1}" for at in range(self.shape.nodes)]
        places = {
            name: (f"http://{name}", f"z{at % self.shape.zones}") for at, name in enumerate(names)
        }
        with contextlib.closing(Setup(self.layout, Profile.parse(self.shape.profile))) as setup:
            setup.enrol(places)
            self.master, self._id = setup.master, setup.record.id
        for name, (url, _) in places.items():
            self._add_host(name, url, self.layout.nodes / name)

    def _add_host(self, name, url, directory):
        @contextlib.asynccontextmanager
        async def opened():
            node = Node(directory, identity.load(directory), self.shape.scrub_period_s)
            self.loop.process.spawn(_unless_dead(node.upkeep()))
            yield node

        own = disk.Disk(directory, self.loop, self.rng(url), self.count)
        host = self.hosts[url] = Service(self, url.removeprefix("http://"), opened, own)
        host.url, host.node_name = url, name
        host.node_id = bytes.fromhex(identity.load(directory).node_id)
        return host

    @contextlib.asynccontextmanager
    async def _gateway(self):
        async with open_backend(self.settings) as backend:
            backend.own, backend.granted = (
                backend.store(ADMINISTRATOR),
                granted_app(backend.outsiders),
            )
            yield backend

    @contextlib.asynccontextmanager
    async def _auditor(self, name):
        async with (
            open_cluster(self.settings) as cluster,
            (duty := Duty(cluster, self.policy, name)).served(),
        ):
            yield duty

    @contextlib.asynccontextmanager
    async def _witness(self):
        async def keep_watching():
            while True:
                await asyncio.sleep(self.shape.witness_period_s)
                await one_round()

        async def one_round():
            async with turn:
                self.witnessed.append(report := await witness.one_round())
            return report

        plan = Plan(self.grant, Route(self.grant.url, False, is_direct=False), 60, 1e9, 1, None)
        witness, turn = (
            Witness(plan, State(self.layout.root / "witness", self.grant)),
            asyncio.Lock(),
        )
        self.loop.process.spawn(keep_watching())
        yield SimpleNamespace(one_round=one_round)

    def _hear_logs(self):
        def hear(_logger, level, event):
            error = event.pop("exc_info", None)
            self.tell(
                f"{self.loop.process.name} {level}: {' '.join(map(str, event.values()))}"[:400]
            )
            is_the_disk_s = isinstance(error, OSError) and self.loop.process.disk
            if error and not is_the_disk_s:
                self.crashed(error)
            raise structlog.DropEvent

        structlog.configure(processors=[hear])
        self.loop.set_exception_handler(
            lambda _loop, context: self.crashed(context.get("exception") or RuntimeError(context))
        )

    def crashed(self, error):
        if not isinstance(error, disk.Death):
            self.tell("".join(traceback.format_exception(error)[-12:]))
            self.require(False, f"{self.loop.process.name} met an unexpected {error!r}"[:300])


async def _unless_dead(work):
    with contextlib.suppress(disk.Death):
        await work
