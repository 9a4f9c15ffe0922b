"""The state of the cluster, and of one object, as people ask for it."""

import shlex
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

import nacre_core
from nacre_core.coding.profile import Profile
from nacre_core.field import kernel
from nacre_core.wire import words
from nacre_core.wire.api import NodeInfo, ObjectDetail, Status
from nacre_core.wire.edits import MonitorState, in_force
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import Health
from nacre_core.wire.node import LACKS
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.sharing import Publicity
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.admin.nodes import Holding
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.namespace import buckets, deposits, public, usage
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import pages, segments
from nacre_store.catalog.upkeep import monitor, repairs
from nacre_store.cluster import placement
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.errors import DamagedRowError
from nacre_store.health import catalog, safety

_DEPOSITS_NAMED_MAX = 10
_NODE_WARNINGS_MAX = 8


class _Facts(NamedTuple):
    default_profile: str
    totals: buckets.Totals
    waiting: int
    lost: int
    queue_is_empty: bool
    checked_since: float | None
    period_s: float
    snapshot: snapshots.Record | None
    snapshot_is_lost: bool
    unfinished: list[jobs.JobRecord]
    undo_cut_at: float | None
    changed_deposits: list[str]
    public: list[Publicity]

    @classmethod
    def read(cls, db: Connection) -> "_Facts":
        return cls(
            cluster_table.default_profile(db),
            buckets.totals(db),
            *repairs.count(db),
            repairs.is_empty(db),
            segments.checked_since(db),
            monitor.pass_period_s(db),
            snapshot := snapshots.last(db),
            bool(snapshot and snapshots.is_lost(db, snapshot)),
            jobs.unfinished(db),
            cluster_table.state(db).undo_cut_at,
            deposits.changed(db, _DEPOSITS_NAMED_MAX),
            _public(db),
        )


def _public(db: Connection) -> list[Publicity]:
    try:
        return public.of_cluster(db)
    except DamagedRowError:  # which the status tells
        return []


async def of_nodes(cluster: Cluster) -> list[NodeInfo]:
    await cluster.roster.probe()
    held, unfinished = await cluster.catalog.peek(
        lambda db: (nodes.holdings(db), jobs.unfinished(db))
    )
    # A drain ends by copying the node's share of the journal.
    busy = {job.subject_id for job in unfinished}
    return [
        _node_info(it, held.get(it.record.id, Holding()), it.record.id in busy)
        for it in cluster.roster.nodes
    ]


async def of_cluster(cluster: Cluster, auditor_online: bool) -> Status:
    members = await of_nodes(cluster)
    safe = await assess(cluster)  # first, since it may meet a damaged row
    facts = await cluster.catalog.peek(_Facts.read)
    problems = await catalog.problems(cluster)
    advice = _node_warnings(members, cluster.roster.nodes)
    profile = Profile.parse(facts.default_profile)
    zones = [node.zone for node in members if node.state == "active"]
    whole = all(it.safe_to_switch_off or (it.online and it.state != "replaced") for it in members)
    whole &= not any(node.owes for node in cluster.roster.nodes)
    spread = not jobs.may_be_doubled(facts.unfinished)
    crowded = any(job.subject == jobs.OVER_ZONES for job in facts.unfinished)
    snapshot = None if facts.snapshot_is_lost else facts.snapshot
    return Status(
        cluster_id=cluster.id.hex(),
        version=nacre_core.__version__,
        kernel=kernel.active().name,
        default_profile=facts.default_profile,
        nodes_tolerated=profile.m,
        margin=safe.margin,
        zones_tolerated=0 if crowded else placement.zones_tolerated(zones, profile.n, profile.m),
        auditor_online=auditor_online,
        nodes=members,
        segments_awaiting_repair=facts.waiting,
        segments_lost=facts.lost,
        checked_since=_moment(facts.checked_since),
        pass_period_s=facts.period_s,
        warnings=[*problems, *_warnings(facts, auditor_online), *advice],
        healthy=whole and spread and facts.queue_is_empty and not problems,
        catalog_problems=problems,
        changed_deposits=facts.changed_deposits,
        public=facts.public,
        shared_disks=_shared_disks(cluster.roster.active),
        snapshot_at=snapshot.info.taken_at if snapshot else None,
        **facts.totals._asdict(),
    )


async def assess(cluster: Cluster) -> safety.Safety:
    away = {node.record.id for node in cluster.roster.nodes if node.absence or node.owes}
    try:
        return await cluster.catalog.peek(safety.assess, away)
    except DamagedRowError:  # which the status tells
        return safety.Safety(None, [], [])


async def require_ready(cluster: Cluster) -> None:
    """Ready means that a write would find its catalog and enough nodes with room."""
    if obstacle := await catalog.why_unwritable(cluster):
        raise UnavailableError(obstacle)
    profile = Profile.parse(await cluster.catalog.peek(cluster_table.default_profile))
    online = [node for node in cluster.roster.active if node.problem is None]
    if len(online) < (needed := min(profile.k + 1, len(cluster.roster.active))):
        raise UnavailableError(f"Writes need {needed} nodes, and {len(online)} are up. Start more.")
    if (roomy := sum(bool(it.status and it.status.free_bytes) for it in online)) < needed:
        raise UnavailableError(
            f"Writes need {needed} nodes, and {roomy} have room. See `nacre status`."
        )


def _shared_disks(members: list[Node]) -> list[list[str]]:
    by_disk = defaultdict(list)
    for node in members:
        if node.status and node.status.disk:
            by_disk[node.status.disk].append(node.name)
    return [names for names in by_disk.values() if len(names) > 1]


def _warnings(facts: _Facts, auditor_online: bool) -> Iterator[str]:
    if facts.lost:
        yield "Some data is lost. Run `nacre audit`, which names the files."
    for folder in facts.changed_deposits:
        yield (
            f"The deposit {folder} is not as it was delivered. To see what has changed, run "
            f"`nacre deposit check {shlex.quote(folder)}`."
        )
    if facts.checked_since == 0:
        yield (
            "Some data is recorded as checked in the future, so the audits may be behind. Set "
            "the clocks of the gateways and auditors right, and run `nacre audit`."
        )
    elif facts.checked_since is not None and time.time() - facts.checked_since > facts.period_s:
        yield (
            f"The scheduled audit is behind: some data has gone unchecked since "
            f"{moment(facts.checked_since):%Y-%m-%d %H:%M} UTC. Bring back any absent node, and "
            "run `nacre audit`."
        )
    if isinstance(facts.undo_cut_at, float) and 0 <= time.time() - facts.undo_cut_at < DAY_S:
        yield (
            f"At {moment(facts.undo_cut_at):%Y-%m-%d %H:%M} UTC the disks were nearly full, so the "
            "oldest changes can no longer be undone. Delete objects, or add a node."
        )
    if not auditor_online:
        yield "The auditor is away, so nothing is audited or repaired. Start it again."
    yield from _job_warnings(facts)
    if kernel.active().name == "numpy":
        yield "Coding runs slowly, on numpy. Install a C compiler and reinstall Nacre."


def _job_warnings(facts: _Facts) -> Iterator[str]:
    if jobs.may_be_doubled(facts.unfinished):
        yield safety.DOUBLED
    for job in facts.unfinished:
        if job.waiting_for:
            yield f"The job to {f'{job.kind} {job.subject}'.strip()} waits. {job.waiting_for}"


def _node_warnings(members: list[NodeInfo], own: list[Node]) -> list[str]:
    found = {
        it.name: text
        for it, node in zip(members, own, strict=False)
        if (text := _node_warning(it, node))
    }
    if len(found) <= _NODE_WARNINGS_MAX:
        return [*found.values()]
    fullest_first = sorted(members, key=lambda it: -it.held_bytes)
    names = [it.name for it in fullest_first if it.name in found]
    lead = f"{len(names)} of {len(members)} nodes need attention: {words.some(names)}."
    return [f"{lead} See `nacre nodes ls`.", found[names[0]]]


def _node_warning(info: NodeInfo, node: Node) -> str | None:
    name, lack = info.name, node.status.lack if node.status else "bytes"
    replace = (
        f"stop `nacre up` and start it with `--replace {name}`"
        if node.record.is_local
        else f"run `nacre nodes replace {name} DIR`"
    )
    if info.safe_to_switch_off:
        return None
    if info.state != "active" and info.problem:
        return f"What {name} held is being rebuilt on others. See `nacre jobs`."
    if info.problem:
        check = "Check its process, disk and address."
        return f"{name} {info.problem}. {check} For a new disk, {replace}."
    if node.owes:
        return f"{name} did not answer an audit. Check it, and run `nacre audit`."
    if info.standing == "failing":
        return (
            f"{name} is failing, so it gets new data only if no other can. Give it a new disk, "
            f"and {replace}."
        )
    if lack != "bytes":
        return f"{name}'s disk {LACKS[lack]}"
    if node.is_nearly_full:
        return f"{name}'s disk is full, or nearly. Delete objects, or add a node."
    return None


async def of_object(cluster: Cluster, find: Callable[[Connection], ObjectRecord]) -> ObjectDetail:
    def look_up(db: Connection) -> tuple[ObjectRecord, usage.Storage, int, bool]:
        record = find(db)
        pending = pages.pending_count(db, record.body_id) if record.state == "current" else 0
        sharing = buckets.get(db, record.info.bucket, or_deleted=True).extras.sharing
        is_public = public.is_open(sharing, record, by_id=record.state != "current")
        return record, usage.storage(db, record.body_id), pending, is_public

    record, storage, pending_pages, is_public = await cluster.catalog.read(look_up)
    holders = [node for node in cluster.roster.nodes if node.record.id in storage.node_ids]
    health: Health = "ok"
    if storage.lost or record.row.broken:
        health = "lost"
    elif storage.awaits_repair or any(node.absence for node in holders):
        health = "damaged"
    return ObjectDetail(
        **dict(record.info),
        health=health,
        checked_at=_moment(storage.checked_at),
        segment_count=storage.segment_count,
        stored_bytes=storage.stored_bytes,
        pending_pages=pending_pages,
        lock=record.stored.lock,
        sha256=record.stored.sha256,
        checksums=record.stored.checksums,
        expiry=record.stored.outlook.expiry,
        nodes=[node.name for node in holders],
        is_public=is_public,
    )


def of_monitor(db: Connection) -> MonitorState:
    history, pins, backlog = monitor.history(db), monitor.pins(db), pages.backlog(db)
    return MonitorState(
        **in_force(history, pins).model_dump(exclude={"pending_pages", "pending_bytes"}),
        **monitor.counts(db)._asdict(),
        period_pinned=pins.period_s is not None,
        threshold_pinned=pins.threshold_bytes is not None,
        pending_objects=backlog.object_count,
        pending_pages=backlog.page_count,
        pending_bytes=backlog.page_bytes,
        oldest_page_at=_moment(backlog.oldest_at),
        history=history,
    )


def _node_info(node: Node, holding: Holding, has_job: bool) -> NodeInfo:
    status = None if node.absence else node.status
    return NodeInfo(
        name=node.name,
        zone=node.record.zone,
        url=node.record.url,
        online=status is not None,
        problem=node.absence,
        free_bytes=status.free_bytes if status else None,
        total_bytes=status.total_bytes if status else None,
        kernel=status.kernel if status else None,
        version=(status and status.version) or None,
        standing=node.standing,
        fault_count=node.history.fault_count,
        away_since=_moment(node.history.away_since) if node.absence else None,
        scrubbed_at=_moment(status.scrubbed_at) if status else None,
        state=node.record.state,
        safe_to_switch_off=node.record.state != "active"
        and not holding.fragment_count
        and not has_job,
        **holding._asdict(),
    )


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else moment(seconds)
