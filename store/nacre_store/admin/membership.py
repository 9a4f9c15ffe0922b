"""Adding, draining, replacing and removing nodes, and asking the auditor for jobs."""

from collections.abc import Callable
from typing import TypeVar

from pydantic import BaseModel
from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.crypto import authority
from nacre_core.wire.api import NodeInfo
from nacre_core.wire.errors import ConflictError, InvalidRequestError
from nacre_core.wire.events import ADMINISTRATOR, Action
from nacre_core.wire.names import check_bucket_name
from nacre_core.wire.operations import (
    Identity,
    Job,
    JobList,
    JobRequest,
    NodeChange,
    NodeList,
    NodeRequest,
    Placing,
    StopAdvice,
)
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets, locks
from nacre_store.cluster import spreading
from nacre_store.cluster.access import Access
from nacre_store.cluster.context import Cluster
from nacre_store.health import status, stopping
from nacre_store.journal import copies

T = TypeVar("T")


class Membership:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def nodes(self) -> NodeList:
        return NodeList(nodes=await status.of_nodes(self._cluster))

    async def may_stop(self, name: str) -> StopAdvice:
        return await stopping.advise(self._cluster, name)

    async def add(self, access: Access, asked: NodeRequest) -> Identity:
        node = NodeRecord(cluster_table.new_id(), asked.name, asked.url, asked.zone or asked.name)

        def add(db: Connection) -> None:
            _require_may_change(db, access)
            _save_if_unique(db, node)
            jobs.ask_for(db, "rebalance")
            _log(db, "node-added", node.name, asked)

        await self._write(add)
        return await self._identity(node)

    async def change(self, access: Access, name: str, asked: NodeChange) -> NodeInfo:
        def change(db: Connection) -> None:
            if asked != NodeChange():
                _require_may_change(db, access)
                _log(db, "node-changed", name, asked)
            node = _placed(_current(db, name), asked)
            if asked.draining and node.state == "active":
                _require_enough_without(db, node)
                jobs.ask_for(db, "drain", node.id, node.name)
                node = node._replace(state="draining")
            elif asked.draining is False and node.state == "draining":
                jobs.call_off(db, "drain", node.id)
                node = node._replace(state="active")
            if asked.zone or asked.draining is False:
                jobs.ask_for(db, "rebalance")
            _save_if_unique(db, node)

        await self._write(change)
        return next(info for info in await status.of_nodes(self._cluster) if info.name == name)

    async def replace(self, access: Access, name: str, asked: Placing) -> Identity:
        """The name goes to a new node. The old one is drained, or rebuilt, and then forgotten.

        So nothing that is written to the old disk meanwhile is taken to be on the new.
        """

        def replace(db: Connection) -> NodeRecord:
            _require_may_change(db, access)
            running = {it.record.id for it in self._cluster.roster.nodes if it.is_running}
            node = _current(db, name)
            if node.is_local and node.id in running and asked.url in (None, node.url):
                raise ConflictError(
                    f"`nacre up` runs {name}, so no other node can start at its address. Stop "
                    f"`nacre up`, mount the new disk, and start it with `--replace {name}`."
                )
            old = nodes.set_aside(db, node)
            new = _placed(node, asked)._replace(
                id=cluster_table.new_id(), state="active", is_local=False
            )
            _save_if_unique(db, new)
            jobs.ask_for(db, "drain", old.id, old.name)
            _log(db, "node-replaced", name, asked)
            return new

        return await self._identity(await self._write(replace))

    async def remove(self, access: Access, name: str) -> None:
        def retire(db: Connection) -> None:
            _require_may_change(db, access)
            node = nodes.get(db, name)
            if node.state == "active" and not nodes.holdings(db)[node.id].fragment_count:
                _require_enough_without(db, node)
                nodes.save(db, node._replace(state="draining"))
            nodes.require_unused(db, node)

        def remove(db: Connection) -> bool:
            if is_gone := nodes.remove(db, nodes.get(db, name)):
                _log(db, "node-removed", name)
            return is_gone

        await self._catalog.write(retire)
        await copies.move_off_inactive(self._cluster)
        while not await self._catalog.write(remove):
            pass
        await self._cluster.roster.reload()

    async def jobs(self) -> JobList:
        return JobList(jobs=[job.info for job in await self._catalog.read(jobs.every)])

    async def start_job(self, asked: JobRequest) -> Job:
        if (asked.kind == "recode") != (asked.bucket is not None):
            raise InvalidRequestError("Give `bucket` with `recode`, and only with that.")

        def start(db: Connection) -> Job:
            events.note(db, ADMINISTRATOR, "job-started", asked.bucket, detail=asked.kind)
            if asked.bucket is None:
                return jobs.ask_for(db, asked.kind)
            bucket = buckets.get(db, check_bucket_name(asked.bucket))
            return jobs.ask_for(db, asked.kind, bucket.id, asked.bucket)

        return await self._catalog.write(start)

    async def _write(self, change: Callable[[Connection], T]) -> T:
        """If too few nodes are up it does not wait for the journal: it may be how they return."""

        def step(db: Connection) -> T:
            with spreading.changing_nodes(db):
                return change(db)

        await self._cluster.roster.probe()
        if self._cluster.shipper.has_nodes:
            return await self._catalog.write(step)
        return (await self._catalog.insist(step))[0]

    async def _identity(self, node: NodeRecord) -> Identity:
        await self._cluster.roster.reload()
        return authority.identity(self._cluster.master, self._cluster.id, *node[:3])


def _log(db: Connection, action: Action, name: str, asked: BaseModel | None = None) -> None:
    events.note(db, ADMINISTRATOR, action, detail=f"{name} {events.detail_of(asked)}".strip())


def _require_may_change(db: Connection, access: Access) -> None:
    access.require_master_key(locks.any_in_compliance(db), "changing the nodes")


def _current(db: Connection, name: str) -> NodeRecord:
    if (node := nodes.get(db, name)).state == "replaced":
        raise ConflictError(f"{name} has been replaced, and goes by itself. See `nacre jobs`.")
    return node


def _placed(node: NodeRecord, asked: Placing) -> NodeRecord:
    return node._replace(url=asked.url or node.url, zone=asked.zone or node.zone)


def _save_if_unique(db: Connection, node: NodeRecord) -> None:
    for other in nodes.every(db):
        same_url = other.url == node.url and other.state != "replaced"
        if other.id != node.id and (other.name == node.name or same_url):
            what = "address" if same_url else "name"
            raise ConflictError(
                f"The node {other.name} already has that {what}. Choose another, or for a new disk "
                f"use `nacre nodes replace {other.name} DIR`."
            )
    nodes.save(db, node)


def _require_enough_without(db: Connection, node: NodeRecord) -> None:
    left = len(nodes.active(db)) - 1
    in_use = buckets.profiles(db) or {cluster_table.get(db).default_profile}
    widest = max(map(Profile.parse, in_use), key=lambda profile: profile.n)
    if widest.n > left:
        raise ConflictError(
            f"Without {node.name}, {left} nodes are left, and {widest} needs {widest.n}. Add a "
            "node first, or narrow the buckets with `nacre mb --change --recode`."
        )
