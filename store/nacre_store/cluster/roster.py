"""The nodes, and what this process last saw of each."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field

from sqlalchemy import Connection

from nacre_core.crypto import authority
from nacre_core.crypto.keys import MasterKey
from nacre_core.nodes.client import NodeClient, NodeError
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, cancel, every, together
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import Standing
from nacre_core.wire.node import NodeStatus, digest_of, is_nearly_full
from nacre_store.catalog import schema
from nacre_store.catalog.admin import grants, node_history, nodes
from nacre_store.catalog.admin.node_history import History
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import debts
from nacre_store.cluster import rollback
from nacre_store.cluster import standing as scoring
from nacre_store.errors import DamagedRowError

OWING = "answers probes, but not the challenges for its data"

_PROBE_PERIOD_S = 5.0
_PROBE_GAP_S = 1.0
_PROBE_DEADLINE_S = 3.0
# So many are told of a commit at once, which is enough to vouch for it. The next probe tells all.
_TOLD_MAX = 16
# Longer than a probe period: a node may answer probes at once, and still drip its data.
_SHUN_S = 15.0


@dataclass(eq=False)
class Node:
    record: NodeRecord
    client: NodeClient
    status: NodeStatus | None = None
    problem: NodeError | None = None
    slow_until: float = 0.0
    failed_move_at: float = 0.0  # by the monotonic clock; 0 if the last move to it worked
    history: History = field(default_factory=History)
    checked_run: str = ""
    owes: bool = False  # answers to challenges
    refusal: str | None = None  # why it did not take the last entries that it was sent

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def score(self) -> float:
        return scoring.faded(self.history.score, self.history.fault_at, time.time())

    @property
    def standing(self) -> Standing:
        return scoring.of(self.score)

    @property
    def is_running(self) -> bool:
        """Whether its process answers, if only to say what is wrong."""
        return self.problem is None or self.problem.status is not None

    @property
    def absence(self) -> str | None:
        """Why it counts as away, if it does."""
        if self.problem:
            return self.problem.detail
        return OWING if self.owes and self.history.away_since is not None else None

    @property
    def is_nearly_full(self) -> bool:
        if self.status is None or self.status.lack == "writing":
            return False
        return is_nearly_full(self.status.free_bytes, self.status.total_bytes)

    @property
    def shunned(self) -> bool:
        """Whether others should be asked first. Only ever a preference."""
        return self.absence is not None or time.monotonic() < self.slow_until

    def was_slow(self) -> None:
        self.slow_until = time.monotonic() + _SHUN_S

    def failed(self, error: NodeError) -> None:
        if self.problem is None:
            log.warning("node is away", node=self.name, detail=error.detail)
        self.problem = error.kept()

    async def probe(self, deadline_s: float = _PROBE_DEADLINE_S) -> bool:
        try:
            self.status = await self.client.status(deadline_s)
        except NodeError as error:
            self.failed(error)
            return False
        if self.problem is not None:
            log.info("node is back", node=self.name)
        self.problem = None
        return True


class Roster:
    def __init__(
        self,
        catalog: Catalog,
        pool: ConnectionPool,
        master: MasterKey,
        cluster_id: bytes,
        deadline_s: float,
        on_answers: Callable[[Epoch], Awaitable[None]],
    ) -> None:
        self._on_answers = on_answers
        self._catalog = catalog
        self._pool = pool
        self._master = master
        self._cluster_id = cluster_id
        self._deadline_s = deadline_s
        self._nodes: dict[bytes, Node] = {}
        self._checks: dict[Node, asyncio.Task[None]] = {}
        self._news = asyncio.Event()
        self._probed_at = 0.0
        self._reloading = asyncio.Lock()
        # Without those that have been removed, which a placement read earlier may still name.
        self.nodes: list[Node] = []

    @property
    def active(self) -> list[Node]:
        return [node for node in self.nodes if node.record.state == "active"]

    async def holders(self, placed: PlacedSegment) -> list[Node]:
        """The node of each fragment, by number."""
        if any(fragment.node_id not in self._nodes for fragment in placed.fragments):
            await self.reload()
            if any(fragment.node_id not in self._nodes for fragment in placed.fragments):
                await self._catalog.read(rows.refuse, schema.fragments)
        return [self._nodes[fragment.node_id] for fragment in placed.fragments]

    async def probe(self) -> None:
        """Asks every node how it is, and has the catalog compared with the answers."""
        await self.reload()
        self._probed_at = time.monotonic()
        epoch, revoked = self._catalog.epoch, await self._catalog.peek(grants.revoked)
        await together(_probe_and_tell(node, revoked) for node in self.nodes)
        await self._on_answers(epoch)
        if not self._catalog.epoch.is_cleared:
            return
        if begun := [self._check(node) for node in self.nodes if self._is_unchecked(node)]:
            # A long check goes on in the background.
            await asyncio.wait(begun, timeout=_PROBE_DEADLINE_S)

    async def _tell_some(self) -> None:
        up = [node for node in self.nodes if not node.problem]
        await together(node.probe() for node in random.sample(up, min(len(up), _TOLD_MAX)))

    def _is_unchecked(self, node: Node) -> bool:
        return bool(node.status and not node.problem and node.status.run != node.checked_run)

    def _check(self, node: Node) -> asyncio.Task[None]:
        async def check(status: NodeStatus) -> None:
            with contextlib.suppress(NodeError, UnavailableError):  # then the next probe tries
                online = {it.record.id: it.client for it in self.nodes if not it.problem}
                online[node.record.id] = node.client
                await rollback.check(self._catalog, node.record, status, online)
                node.checked_run = status.run

        if node.status and (node not in self._checks or self._checks[node].done()):
            self._checks[node] = asyncio.create_task(check(node.status))
        return self._checks[node]

    def announce(self) -> None:
        """Has the nodes told of a commit soon, so that they would know a catalog without it."""
        self._news.set()

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        async def probe_when_due() -> None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _PROBE_PERIOD_S - _PROBE_GAP_S)
            had_news = self._news.is_set()
            self._news.clear()
            is_fresh = time.monotonic() - self._probed_at < _PROBE_PERIOD_S - _PROBE_GAP_S
            try:
                await (
                    self._tell_some() if is_fresh and len(self.nodes) > _TOLD_MAX else self.probe()
                )
            except asyncio.CancelledError:
                if had_news:  # it is still to be told, below
                    self._news.set()
                raise

        await self.probe()
        async with background(every(_PROBE_GAP_S, probe_when_due, "probing the nodes")):
            yield
        await cancel(self._checks.values())
        if self._news.is_set():
            await together(node.probe(_PROBE_GAP_S) for node in self.nodes)

    async def reload(self) -> None:
        def look_up(db: Connection) -> tuple[list[NodeRecord], dict[bytes, History], set[bytes]]:
            self._catalog.look_after(db)
            debtors = set()
            with contextlib.suppress(DamagedRowError):  # the nodes are needed to mend that
                debtors = debts.debtors(db)
            return nodes.every(db), node_history.of_all(db), debtors

        async with self._reloading:  # so that an older list never replaces a newer
            records, histories, debtors = await self._catalog.peek(look_up)
        for record in records:
            node = self._nodes.get(record.id)
            if node is None or node.record.url != record.url:
                node = self._nodes[record.id] = Node(record, self.client_for(record))
            node.record, node.history = record, histories.get(record.id, History())
            node.owes = record.id in debtors
        self.nodes = [self._nodes[record.id] for record in records]

    def client_for(self, record: NodeRecord, authorization: str | None = None) -> NodeClient:
        """By default, with the cluster's own rights."""
        return NodeClient(
            self._pool,
            record.url,
            authorization or f"Bearer {self._master.node_secret(self._cluster_id, record.id)}",
            sequence=lambda: self._catalog.sequence,
            deadline_s=self._deadline_s,
            tls_name=authority.node_name(record.id),
        )


async def _probe_and_tell(node: Node, revoked: list[str]) -> None:
    if await node.probe() and node.status and node.status.revocations != digest_of(revoked):
        try:
            await node.client.revoke(revoked, _PROBE_DEADLINE_S)
        except NodeError as error:
            node.failed(error)
