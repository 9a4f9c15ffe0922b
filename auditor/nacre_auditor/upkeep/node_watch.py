"""Watches the nodes: notes absences, has an absent node's data rebuilt, and hears scrubs."""

import time
from functools import partial

from sqlalchemy import Connection

from nacre_auditor.audit.queue import audit_and_repair
from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.policy import Policy
from nacre_core.coding.profile import Profile
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.logs import log
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import node_history
from nacre_store.catalog.admin.node_history import History
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE
from nacre_store.catalog.upkeep import debts, monitor, repairs
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import OWING, Node

# A shorter absence, such as a restart, is not worth anyone's attention.
_ALERT_AFTER_S_MAX = 60.0
_CLOCK_STEP_S = 5.0
_DEBTS_AT_ONCE = 32
_RETRY_S_MAX = 30.0


class NodeWatch:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster = cluster
        self._policy = policy
        self._reporter = Reporter(cluster, policy)
        self._catalog = cluster.catalog
        self._roster = cluster.roster
        # Since when each was away, and the nodes whose return would change nothing.
        self._evacuated: dict[bytes, tuple[float | None, set[bytes]]] = {}
        self._gone: set[bytes] = set()
        self._left_at: dict[bytes, float] = {}  # by the monotonic clock
        self._retries: dict[bytes, tuple[float, float]] = {}  # when, and the wait after that

    async def note_absences(self) -> None:
        histories, debtors = await self._catalog.read(
            lambda db: (node_history.of_all(db), debts.debtors(db))
        )
        for node in self._roster.active:
            node.history = histories.get(node.record.id, History())
            node.owes = node.record.id in debtors
            if (noted := self._noted(node)) != node.history:
                await self._catalog.record(self._save, node, noted)

    async def ask_debtors(self) -> None:
        """Challenges a node that answers probes for what it owes, so that its absence can end."""
        for node in self._roster.active:
            node_id = node.record.id
            if not node.owes:
                self._retries.pop(node_id, None)
            retry_at, wait_s = self._retries.get(node_id, (0.0, 1.0))
            if node.owes and not node.problem and retry_at <= time.monotonic():
                asked = None
                read = partial(self._catalog.read, debts.of, node_id, _DEBTS_AT_ONCE)
                while (owed := await read()) and owed != asked:
                    asked = owed
                    await audit_and_repair(self._cluster, self._policy, owed)
                self._retries[node_id] = time.monotonic() + wait_s, min(2 * wait_s, _RETRY_S_MAX)

    async def evacuate(self) -> None:
        """Queues what the nodes hold whose grace has run out. The repair then moves it."""
        online = {node.record.id for node in self._roster.nodes if not node.absence}
        for node in self._roster.active:  # the others have their jobs
            if node.absence and self._policy.has_given_up_on(node):
                since, needless = self._evacuated.get(node.record.id, (None, set()))
                # Once for each absence, and again only for a node that lets it queue or move more.
                if since != node.history.away_since or online - needless:
                    since, known = (
                        node.history.away_since,
                        {it.record.id for it in self._roster.nodes},
                    )
                    awaited = await self._queue_all_of(node, online)
                    self._evacuated[node.record.id] = since, known - awaited

    async def copy_journal(self) -> None:
        """Once for each node whose grace runs out."""
        gone = {
            it.record.id
            for it in self._roster.active
            if it.absence and self._policy.has_given_up_on(it)
        }
        if gone - self._gone:
            await self._catalog.write_aside(partial(cluster_table.set_state, lacks_copies=True))
        self._gone = gone

    async def hear_scrubs(self) -> None:
        for node in self._roster.nodes:
            if node.status and node.status.scrub_findings and not node.problem:
                try:
                    texts = await node.client.take_scrub_findings()
                except NodeError as error:
                    node.failed(error)
                    continue
                if texts:
                    await self._catalog.record(queue_findings, node.record.id, texts)

    def _noted(self, node: Node) -> History:
        """Its history as it should be now."""
        history, node_id, now = node.history, node.record.id, time.time()
        if not (node.problem or node.owes):
            self._left_at.pop(node_id, None)
            return history._replace(away_since=None, alerted=False)
        since = now if history.away_since is None else history.away_since
        left_at = self._left_at.setdefault(node_id, time.monotonic() - max(now - since, 0))
        away_s = time.monotonic() - left_at
        if abs(now - away_s - since) > _CLOCK_STEP_S:  # the wall clock has jumped
            since = now - away_s
        is_long = away_s >= min(self._policy.grace_s, _ALERT_AFTER_S_MAX)
        return history._replace(away_since=since, alerted=history.alerted or is_long)

    def _save(self, db: Connection, node: Node, noted: History) -> None:
        history = node_history.of(db, node.record.id)
        if noted.away_since is None:
            if history.alerted:
                self._reporter.alert(db, "node-back", f"{node.name} is back.", [node.name])
            # What waited for it need wait no longer.
            if self._has_spares(db, node):
                repairs.bring_forward_on(db, node.record.id)
            else:
                repairs.bring_forward(db)
            debts.forget_lapsed(db, [node.record.id])  # if it holds nothing any more
        elif noted.alerted and not history.alerted:
            text = f"{node.name} {node.absence or OWING}. Check its process, disk and address."
            self._reporter.alert(db, "node-away", text, [node.name])
        node.history = history._replace(away_since=noted.away_since, alerted=noted.alerted)
        node_history.save(db, node.record.id, node.history)

    async def _queue_all_of(self, node: Node, online: set[bytes]) -> set[bytes]:
        """Returns the absent nodes for want of which it has left some out."""
        log.warning("rebuilding elsewhere what an absent node holds", node=node.name)
        scope, after, awaited = segments.Scope(node_id=node.record.id), b"", set[bytes]()
        absent = {it.record.id for it in self._roster.nodes} - online
        while node.absence and (
            page := await self._catalog.read(segments.page, scope, after, SEGMENTS_PER_PAGE)
        ):
            margins = {}
            for placed in page:
                holders = {fragment.node_id for fragment in placed.fragments}
                if not online - holders:  # there is no spare
                    awaited |= absent
                elif (margin := placed.segment.geometry.margin(len(holders - online))) < 0:
                    awaited |= holders - online
                else:
                    margins[placed.segment.id] = margin
            if margins:
                await self._catalog.record(_queue_now, margins)
            after = page[-1].segment.id
        return awaited

    def _has_spares(self, db: Connection, returned: Node) -> bool:
        """Whether every repair has had a spare with room, also without that node."""
        others = (it for it in self._roster.active if it is not returned)
        able = sum(not (it.absence or it.is_nearly_full) for it in others)
        return all(able > Profile.parse(it).n for it in buckets.profiles(db))


def _queue_now(db: Connection, margins: dict[bytes, int]) -> None:
    repairs.notice_all(db, margins)
    repairs.bring_forward(db, list(margins))


def queue_findings(db: Connection, node_id: bytes, texts: list[str]) -> None:
    """A node is heard only about fragments that it is meant to hold."""
    names = set(FragmentName.among(texts))
    for placed in segments.needed(db, {name.segment_id for name in names}).values():
        own = {it.name for it in placed.fragments if it.node_id == node_id}
        if rotted := {name.number for name in own & names}:
            others = repairs.known(db, placed.segment.id).damaged(placed) - rotted
            _queue_now(db, {placed.segment.id: placed.segment.geometry.margin(len(others), 1)})
            monitor.add(db, "scrub_findings", 1)
