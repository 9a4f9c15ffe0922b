"""Watches the nodes: notes absences, has an absent node's data rebuilt, and hears scrubs."""

import math
import time

from sqlalchemy import Connection

from nacre_auditor.audit.reporter import Reporter
from nacre_auditor.policy import Policy
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.logs import log
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.admin import node_history
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE
from nacre_store.catalog.upkeep import monitor, repairs
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node

# A shorter absence, such as a restart, is not worth anyone's attention.
_ALERT_AFTER_S_MAX = 60.0


class NodeWatch:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._policy = policy
        self._reporter = Reporter(cluster, policy)
        self._catalog = cluster.catalog
        self._roster = cluster.roster
        self._evacuated: dict[bytes, tuple[float, frozenset[str]]] = {}

    async def note_absences(self) -> None:
        for node in self._roster.active:
            node.history = await self._catalog.read(node_history.of, node.record.id)
            if self._needs_note(node):
                await self._catalog.write(self._note, node)

    async def evacuate(self) -> None:
        """Queues what the nodes hold whose grace has run out. The repair then moves it."""
        online = frozenset(node.name for node in self._roster.nodes if not node.problem)
        for node in self._roster.active:  # the others have their jobs
            if node.problem and self._policy.has_given_up_on(node):
                # Once for each absence, and again if other nodes come or go: one may be a spare.
                situation = node.history.away_since or 0, online
                if self._evacuated.get(node.record.id) != situation:
                    await self._queue_all_of(node)
                    self._evacuated[node.record.id] = situation

    async def hear_scrubs(self) -> None:
        for node in self._roster.nodes:
            if node.status and node.status.scrub_findings and not node.problem:
                try:
                    texts = await node.client.take_scrub_findings()
                except NodeError as error:
                    node.failed(error)
                    continue
                if texts:
                    await self._catalog.write(_queue_findings, node.record.id, texts)

    def _needs_note(self, node: Node) -> bool:
        since = node.history.away_since
        if (since is None) == (node.problem is not None):
            return True
        wait_s = min(self._policy.grace_s, _ALERT_AFTER_S_MAX)
        return not node.history.alerted and time.time() - (since or math.inf) >= wait_s

    def _note(self, db: Connection, node: Node) -> None:
        history, problem = node_history.of(db, node.record.id), node.problem
        if problem is None:
            if history.alerted:
                self._reporter.alert(db, "node-back", f"{node.name} is back.", [node.name])
            repairs.bring_forward(db)  # what waited for it need wait no longer
            history = history._replace(away_since=None, alerted=False)
        elif history.away_since is None:
            history = history._replace(away_since=time.time())
        else:
            text = f"{node.name} {problem.detail}. Check its process, disk and address."
            self._reporter.alert(db, "node-away", text, [node.name])
            history = history._replace(alerted=True)
        node_history.save(db, node.record.id, history)
        node.history = history

    async def _queue_all_of(self, node: Node) -> None:
        log.warning("rebuilding elsewhere what an absent node holds", node=node.name)
        scope, after = segments.Scope(node_id=node.record.id), b""
        while node.problem and (
            page := await self._catalog.read(segments.page, scope, after, SEGMENTS_PER_PAGE)
        ):
            online = {each.record.id for each in self._roster.nodes if not each.problem}
            margins = {}
            for placed in page:
                holders = {fragment.node_id for fragment in placed.fragments}
                margin = placed.segment.geometry.margin(len(holders - online))
                if margin >= 0 and online - holders:
                    margins[placed.segment.id] = margin
            if margins:
                await self._catalog.write(_queue_now, margins)
            after = page[-1].segment.id


def _queue_now(db: Connection, margins: dict[bytes, int]) -> None:
    repairs.notice_all(db, margins)
    repairs.bring_forward(db, list(margins))


def _queue_findings(db: Connection, node_id: bytes, texts: list[str]) -> None:
    """A node is heard only about fragments that it is meant to hold."""
    names = set(FragmentName.among(texts))
    for placed in segments.needed(db, {name.segment_id for name in names}).values():
        if any(it.name in names and it.node_id == node_id for it in placed.fragments):
            _queue_now(db, {placed.segment.id: placed.segment.geometry.margin(0, 1)})
            monitor.add(db, "scrub_findings", 1)
