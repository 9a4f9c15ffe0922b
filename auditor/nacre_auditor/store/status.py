"""The state of the cluster, and of one object, as people ask for it."""

import time
from datetime import datetime

from sqlalchemy import Connection

import nacre_core
from nacre_auditor.edits import tuning
from nacre_auditor.store import placement
from nacre_auditor.store.cluster import Cluster
from nacre_auditor.store.roster import Node
from nacre_core.catalog import buckets, monitor, objects, pages, repairs, segments
from nacre_core.catalog import cluster as cluster_table
from nacre_core.catalog.schema import moment
from nacre_core.coding.profile import Profile
from nacre_core.field import kernel
from nacre_core.wire.api import NodeInfo, ObjectDetail, Status
from nacre_core.wire.edits import MonitorState
from nacre_core.wire.names import Health


async def of_cluster(cluster: Cluster, auditor_online: bool) -> Status:
    await cluster.roster.probe()
    record = await cluster.catalog.read(cluster_table.get)
    totals = await cluster.catalog.read(buckets.totals)
    waiting, lost = await cluster.catalog.read(repairs.count)
    checked_since = await cluster.catalog.read(segments.checked_since)
    period_s = await cluster.catalog.read(monitor.pass_period_s)
    nodes = cluster.roster.nodes
    profile = Profile.parse(record.default_profile)
    warnings = [record.hold] if record.hold else []
    if lost:
        warnings.append(f"Segments that are lost: {lost}. `nacre audit` names their objects.")
    warnings += [
        f"{node.name} {node.problem.detail}. Check its process, disk and address."
        for node in nodes
        if node.problem
    ]
    warnings += [
        f"{node.name} is failing, so it gets new data only if no other can. Replace its disk."
        for node in nodes
        if node.standing == "failing"
    ]
    if checked_since is not None and time.time() - checked_since > period_s:
        warnings.append(
            f"The full pass is behind: some data has gone unchecked since "
            f"{moment(checked_since):%Y-%m-%d %H:%M} UTC. Bring back any absent node, and run "
            "`nacre audit`."
        )
    if not auditor_online:
        warnings.append("The auditor is away, so nothing is audited or repaired. Start it again.")
    if kernel.active().name == "numpy":
        warnings.append("Coding runs slowly, on numpy. Install a C compiler and reinstall Nacre.")
    zones = [node.record.zone for node in nodes]
    return Status(
        cluster_id=cluster.id.hex(),
        version=nacre_core.__version__,
        kernel=kernel.active().name,
        default_profile=record.default_profile,
        nodes_tolerated=profile.m,
        zones_tolerated=placement.zones_tolerated(zones, profile.n, profile.m),
        auditor_online=auditor_online,
        nodes=[_node_info(node) for node in nodes],
        segments_awaiting_repair=waiting,
        segments_lost=lost,
        checked_since=_moment(checked_since),
        pass_period_s=period_s,
        warnings=warnings,
        **totals._asdict(),
    )


async def of_object(cluster: Cluster, bucket: str, key: str) -> ObjectDetail:
    def look_up(db: Connection) -> tuple[objects.ObjectRecord, objects.Storage]:
        record = objects.get(db, bucket, key)
        return record, objects.storage(db, record.body_id)

    record, storage = await cluster.catalog.read(look_up)
    holders = [node for node in cluster.roster.nodes if node.record.id in storage.node_ids]
    health: Health = "ok"
    if storage.lost:
        health = "lost"
    elif storage.awaits_repair or any(node.problem for node in holders):
        health = "damaged"
    return ObjectDetail(
        **dict(record.info),
        health=health,
        checked_at=_moment(storage.checked_at),
        segment_count=storage.segment_count,
        stored_bytes=storage.stored_bytes,
        pending_pages=record.log.page_count,
        nodes=[node.name for node in holders],
    )


def of_monitor(db: Connection) -> MonitorState:
    history, pins, backlog = monitor.history(db), monitor.pins(db), pages.backlog(db)
    return MonitorState(
        **dict(tuning.in_force(history, pins)),
        **monitor.counts(db)._asdict(),
        period_pinned=pins.period_s is not None,
        threshold_pinned=pins.threshold_bytes is not None,
        pending_objects=backlog.object_count,
        pending_pages=backlog.page_count,
        pending_bytes=backlog.page_bytes,
        oldest_page_at=_moment(backlog.oldest_at),
        history=history,
    )


def _node_info(node: Node) -> NodeInfo:
    status = None if node.problem else node.status
    return NodeInfo(
        name=node.name,
        zone=node.record.zone,
        url=node.record.url,
        online=status is not None,
        problem=node.problem.detail if node.problem else None,
        free_bytes=status.free_bytes if status else None,
        total_bytes=status.total_bytes if status else None,
        kernel=status.kernel if status else None,
        standing=node.standing,
        fault_count=node.history.fault_count,
        away_since=_moment(node.history.away_since) if node.problem else None,
        scrubbed_at=_moment(status.scrubbed_at) if status else None,
    )


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else moment(seconds)
