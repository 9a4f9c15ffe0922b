"""What each kind of job does with the segments that it walks over."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.audit.queue import audit_and_repair
from nacre_auditor.challenge.examiner import ClusterAccess, Examiner
from nacre_auditor.jobs.balance import Balance, Member
from nacre_auditor.policy import Policy
from nacre_auditor.repair import relocation
from nacre_core.coding import geometry
from nacre_core.coding.profile import Profile
from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.admin.jobs import JobRecord
from nacre_store.catalog.admin.nodes import Holding
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import garbage
from nacre_store.catalog.storage.packs import COPIED_BYTES_MAX
from nacre_store.catalog.storage.segments import PlacedSegment, Scope
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster import placement
from nacre_store.cluster.chooser import choose_spares
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.journal import copies
from nacre_store.segments.reader import read_segment


class Task(NamedTuple):
    size: int
    run: Callable[[], Awaitable[bool]]


class Plan(NamedTuple):
    tasks: list[Task]  # each runs only after those before it have worked
    is_enough: bool = True  # else the segment is left for another round


class Work:
    """Whatever keeps it from going on, it raises as an UnavailableError."""

    scope = Scope()
    is_urgent = False

    def __init__(self, cluster: Cluster, policy: Policy, job: JobRecord) -> None:
        self._cluster = cluster
        self._policy = policy
        self._catalog = cluster.catalog
        self._subject_id = job.subject_id

    async def prepare(self) -> int | None:
        """Before each step. Returns the bytes that are left to move, if that is known."""
        raise NotImplementedError

    async def plan(self, placed: PlacedSegment) -> Plan:
        raise NotImplementedError

    async def mend(self, failed: list[PlacedSegment]) -> int:
        """Damage may be what stopped a task. Returns the bytes that the repair has moved."""
        await audit_and_repair(
            self._cluster, self._policy, [placed.segment.id for placed in failed]
        )
        return 0

    async def conclude(self, left_out: int) -> None:
        """At the end of a round."""
        if left_out:
            raise UnavailableError(
                f"Segments left out: {left_out}. It needs nodes that are up, have room, and are "
                "not failing."
                f"{await self._about_losses()}"
            )

    async def _about_losses(self) -> str:
        _, lost = await self._catalog.read(repairs.count)
        hint = " A lost object stays where it is until it is deleted; see `nacre audit`."
        return hint if lost else ""


class Drain(Work):
    async def prepare(self) -> int:
        self.scope = Scope(node_id=self._subject_id)
        own = [node for node in self._cluster.roster.nodes if node.record.id == self._subject_id]
        self.is_urgent = any(node.absence for node in own)  # then it is a repair
        return (await self._holding()).held_bytes

    async def plan(self, placed: PlacedSegment) -> Plan:
        holders, size = await self._cluster.roster.holders(placed), placed.segment.fragment_bytes
        number = [node.record.id for node in holders].index(self._subject_id)
        free = [it for it in self._cluster.roster.active if it not in holders and not it.absence]
        sets = await self._cluster.chooser.sets(len(holders))
        targets = choose_spares(sets, free, 1, size, holders[:number] + holders[number + 1 :])
        copy = partial(relocation.copy_fragment, self._cluster, placed, number)
        return Plan([Task(size, partial(copy, target)) for target in targets])

    async def mend(self, failed: list[PlacedSegment]) -> int:
        before = await self._holding()
        await super().mend(failed)
        return max(before.held_bytes - (await self._holding()).held_bytes, 0)

    async def conclude(self, left_out: int) -> None:
        while await self._catalog.read(garbage.has_work):
            await self._catalog.record(garbage.sweep)
        if count := (await self._holding()).fragment_count:
            raise UnavailableError(
                f"Fragments left: {count}. Each needs a node that is up, has room, and holds none "
                "of its segment. Data of a wider profile needs `nacre mb --change --recode`, and "
                "then `nacre snapshot`; or `nacre gc`, if it was deleted and only undo keeps it."
                f"{await self._about_losses()}"
            )
        await copies.move_off_inactive(self._cluster)
        while not await self._catalog.record(self._forget_if_replaced):
            pass

    async def _holding(self) -> Holding:
        return (await self._catalog.read(nodes.holdings)).get(self._subject_id, Holding())

    def _forget_if_replaced(self, db: Connection) -> bool:
        for node in nodes.every(db):
            if (node.id, node.state) == (self._subject_id, "replaced"):
                jobs.ask_for(db, "rebalance")  # others took some of the new node's share
                return nodes.remove(db, node)
        return True


class Rebalance(Work):
    def __init__(self, cluster: Cluster, policy: Policy, job: JobRecord) -> None:
        super().__init__(cluster, policy, job)
        self._subject = job.subject
        self._zones: list[str] = []
        self._filling: set[bytes] = set()
        self._balance = Balance({}, set())
        self._sets: dict[int, list[list[bytes]]] = {}  # for this step

    async def prepare(self) -> int:
        held, members = await self._catalog.read(nodes.holdings), {}
        for node in self._cluster.roster.active:
            held_bytes = held.get(node.record.id, Holding()).held_bytes
            if node.status and not node.absence and node.standing != "failing":
                room = held_bytes + node.status.free_bytes
                # By the disk's size, unless other things have taken most of that.
                capacity = min(node.status.total_bytes, 4 * room)
                is_full = node.is_nearly_full or not node.status.free_bytes
                members[node.record.id] = Member(
                    node.record.zone, capacity, held_bytes, is_full, node.failed_move_at
                )
            elif not held_bytes and not node.status:
                raise UnavailableError(
                    f"{node.name} has never answered at {node.record.url}. "
                    "Start it there, or remove it."
                )
            elif node.problem and self._subject == jobs.OVER_ZONES:
                raise UnavailableError(f"It needs {node.name}. Start that, or drain it.")
        self._zones = [node.record.zone for node in self._cluster.roster.active]
        self._balance, self._sets = Balance(members, self._filling, self._zones), {}
        return self._balance.bytes_wanted

    async def plan(self, placed: PlacedSegment) -> Plan:
        holders, size = await self._cluster.roster.holders(placed), placed.segment.fragment_bytes
        ids, zones = [it.record.id for it in holders], [it.record.zone for it in holders]
        by_id = {node.record.id: node for node in self._cluster.roster.nodes}
        copy = partial(relocation.copy_fragment, self._cluster, placed)
        sets, m = await self._sets_for(len(holders)), placed.segment.geometry.tolerance
        after, tasks = [*holders], []
        for number, target in self._balance.plan(ids, zones, size, m, sets):
            if target not in by_id:  # it has just been removed
                break
            after[number] = by_id[target]
            tasks.append(Task(size, partial(copy, number, after[number])))
        return Plan(tasks, self._is_done_with(after, m))

    def _is_done_with(self, holders: list[Node], m: int) -> bool:
        """Status goes by the end of these two jobs, so they must leave nothing undone."""
        if self._subject == jobs.OVER_ZONES:
            return not placement.is_crowded([it.record.zone for it in holders], self._zones, m)
        return self._subject != jobs.AFTER_RECOVERY or len(set(holders)) == len(holders)

    async def _sets_for(self, count: int) -> list[list[bytes]]:
        """By the nodes' ids."""
        if count not in self._sets:
            named = await self._cluster.chooser.sets(count)
            ids = {node.name: node.record.id for node in self._cluster.roster.active}
            self._sets[count] = [[ids[it] for it in own if it in ids] for own in named]
        return self._sets[count]


class Recode(Work):
    _bucket: BucketRecord | None = None

    async def prepare(self) -> None:
        self.scope = Scope(bucket_id=self._subject_id)
        self._bucket = await self._catalog.read(buckets.by_id, self._subject_id)
        online = sum(not node.problem for node in self._cluster.roster.active)
        if self._bucket and online < (needed := Profile.parse(self._bucket.info.profile).n):
            raise UnavailableError(f"It needs {needed} nodes, and {online} are up. Start more.")

    async def plan(self, placed: PlacedSegment) -> Plan:
        bucket, segment = self._bucket, placed.segment
        if bucket is None:
            return Plan([])
        profile, size = Profile.parse(bucket.info.profile), segment.size
        due = [geometry.plan(size, profile, bucket.info.grouping)]
        due += [geometry.plan_pack(size, profile)] if size <= COPIED_BYTES_MAX else []

        async def recode() -> bool:
            with await self._cluster.upload_memory.reserve(segment.size):
                [plaintext] = await read_segment(self._cluster, placed, [range(segment.size)])
                examiner = Examiner(ClusterAccess(self._cluster))
                return await relocation.rewrite(
                    self._cluster, examiner, bucket, segment.id, plaintext
                )

        return Plan([] if segment.geometry in due else [Task(segment.stored_bytes, recode)])

    async def conclude(self, left_out: int) -> None:
        await super().conclude(left_out)
        await self._catalog.record(buckets.set_recoded, self._subject_id)
