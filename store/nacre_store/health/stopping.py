"""Whether a node may be stopped for a while, as for an upgrade, without anyone noticing."""

from collections.abc import AsyncIterator, Iterator

from sqlalchemy import Connection

from nacre_core.coding.profile import Profile
from nacre_core.wire import words
from nacre_core.wire.operations import StopAdvice
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.namespace import buckets, usage
from nacre_store.catalog.storage import segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE, PlacedSegment, Scope
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.health.safety import DOUBLED


async def advise(cluster: Cluster, name: str) -> StopAdvice:
    await cluster.roster.probe()
    own = (await cluster.catalog.read(nodes.get, name)).id
    found = (node for node in cluster.roster.nodes if node.record.id == own)
    silence = next((node.problem for node in found if not node.is_running), None)
    if silence and silence.nobody_listens:
        return StopAdvice(node=name, may_stop=True, is_stopped=True, reasons=[])
    others = [node for node in cluster.roster.nodes if node.record.id != own]
    away = {node.record.id: node.name for node in others if node.absence or node.owes}
    reasons = await cluster.catalog.read(lambda db: [*_about_writes(db, cluster, others)])
    if jobs.may_be_doubled(await cluster.catalog.read(jobs.unfinished)):
        reasons.append(DOUBLED)
    async for page in _weakened(cluster, own, away):
        if reason := await cluster.catalog.read(_about_data, page, own, away):
            reasons.append(reason)
            break
    if reasons and silence:
        reasons.append(
            f"It {silence.detail}, but may still serve others. If you find that it hangs, restart "
            "it in spite of this."
        )
    return StopAdvice(node=name, may_stop=not reasons, reasons=reasons)


def _about_writes(db: Connection, cluster: Cluster, others: list[Node]) -> Iterator[str]:
    active = [node for node in others if node.record.state == "active"]
    able = sum(bool(it.status and it.status.free_bytes and not it.absence) for it in active)
    in_use = buckets.profiles(db) or {cluster_table.default_profile(db)}
    widest = max(map(Profile.parse, sorted(in_use)), key=lambda profile: profile.k)
    if able <= widest.k:
        yield (
            f"Writes at {widest} need {widest.k + 1} nodes with room, and {able} would be left. "
            "Start or add another node, or pause the writers."
        )
    absent = [node.name for node in active if node.absence]
    if absent and len(absent) + 1 >= cluster.shipper.copies:
        yield (
            f"If it were away as well as {words.some(absent)}, the catalog's latest changes might "
            "not be recoverable. First start or drain the nodes that are away."
        )
    state = cluster_table.state(db)
    if state.hold or state.is_damaged:
        yield "The catalog needs the nodes to be mended. See `nacre status`."
    elif state.lacks_copies:
        yield "The journal may be short of copies. Wait for the auditor to make them."


async def _weakened(
    cluster: Cluster, node_id: bytes, away: dict[bytes, str]
) -> AsyncIterator[list[PlacedSegment]]:
    """Among them is every segment on that node which is not whole."""
    read, after = cluster.catalog.read, b""
    while queued := await read(repairs.page_on, node_id, after, SEGMENTS_PER_PAGE):
        yield [*(await read(segments.needed, queued)).values()]
        after = queued[-1]
    for scope in (Scope(node_id=it, partner_id=node_id) for it in away):
        after = b""
        while page := await read(segments.page, scope, after, SEGMENTS_PER_PAGE):
            yield page
            after = page[-1].segment.id


def _about_data(
    db: Connection, page: list[PlacedSegment], node_id: bytes, away: dict[bytes, str]
) -> str | None:
    """Each must still bear one more failure, if it would were it whole. The lost are left out."""
    queued = repairs.margins(db, [it.segment.id for it in page])
    for placed in page:
        own = {it.name.number for it in placed.fragments if it.node_id == node_id}
        if not own or (known := repairs.known(db, placed.segment.id)).lost:
            continue
        damaged = known.damaged(placed)
        bad = damaged | {it.name.number for it in placed.fragments if it.node_id in away}
        shape = placed.segment.geometry
        # Damage that a read or a scrub has met shows only in the margin that was noted.
        noted = queued.get(placed.segment.id, shape.tolerance)
        margin = shape.margin(len(bad)) - max(shape.margin(len(damaged)) - noted, 0)
        if margin - len(own - bad) < min(shape.margin(1), 1):
            what = next(iter(usage.using(db, placed.segment.id, 1)), "a snapshot")
            holders = {it.node_id for it in placed.fragments}
            if absent := [name for holder, name in away.items() if holder in holders]:
                return (
                    f"Some of its data, such as {what}, already lacks {words.some(absent)}. Start "
                    "the nodes that are away, or wait until their data is rebuilt."
                )
            return f"Some of its data waits for repair, such as {what}. Wait, or run `nacre audit`."
    return None
