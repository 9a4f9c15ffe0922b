"""The one write path: places a segment, seals it, and makes its fragments durable."""

from functools import partial

from sqlalchemy import Connection

from nacre_core.buffers import MIB, Rope
from nacre_core.coding import geometry
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import Sealer
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import CORES, compute, together
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import bodies, moves, quotas, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster import placement, room
from nacre_store.cluster.chooser import choose_freely, choose_spares
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.leases import Intent
from nacre_store.cluster.roster import Node
from nacre_store.cluster.spreading import Spread

# A node that was away gets this long to show that it is back, if it is needed at all.
_SECOND_CHANCE_S = 1.0
# Other writes may take the room that was made for this one.
_ATTEMPTS_FOR_ROOM = 8
_BYTES_PER_THREAD_MIN = 2 * MIB
# Sealing this much takes less time than handing it to a thread.
_INLINE_BYTES_MAX = MIB // 2


class SegmentWrite:
    """`place`, then `send`. The segment belongs to the intent's body until that is committed."""

    def __init__(self, cluster: Cluster, intent: Intent, placed: PlacedSegment) -> None:
        self._cluster = cluster
        self._intent = intent
        self.segment = placed.segment
        self._placed = placed
        self._holders: list[Node] = []
        self._failures: dict[Node, str] = {}
        self._refusing: set[Node] = set()
        self.may_use_reserve = False  # of a full disk, since it frees more than it takes

    @classmethod
    async def place(
        cls,
        cluster: Cluster,
        intent: Intent,
        bucket: BucketRecord,
        start: int,
        size: int,
        segment_id: bytes | None = None,
        *,
        as_copies: bool = False,
        profile: Profile | None = None,
    ) -> "SegmentWrite":
        """Records a segment for `size` bytes at `start` in the body, before any byte is sent."""
        profile = profile or Profile.parse(bucket.info.profile)
        shape = geometry.plan(size, profile, bucket.info.grouping)
        if as_copies:
            shape = geometry.plan_pack(size, profile)
        owner, share = bucket if bucket.id else None, size * shape.depth // shape.k
        # Before the transaction, for which every other writer waits.
        chosen = [node.record.id for node in await cluster.chooser.for_segment(shape.n, share)]

        def create(db: Connection) -> PlacedSegment:
            # Asked here, so that a node which has been drained stays empty.
            active, node_ids = nodes.active(db), chosen
            profile.require_nodes(len(active))
            if len(active.intersection(chosen)) < shape.n:
                able = [node for node in cluster.roster.nodes if node.record.id in active]
                node_ids = [node.record.id for node in choose_freely(able, shape.n, share)]
                node_ids += sorted(active - set(node_ids))[: shape.n - len(node_ids)]  # just added
            placed = segments.create(
                db, owner, cluster.master.id, size, shape, node_ids, segment_id, users=1
            )
            bodies.add_uncounted(db, intent.id, Extent(start, placed.segment.id, 0, size))
            if intent.is_a_client_s:
                quotas.require_room(db, bucket, size)
            return placed

        return cls(cluster, intent, await intent.record(create))

    async def send(self, plaintext: Rope, tolerance_min: int) -> None:
        """Returns once the segment can lose `tolerance_min` more nodes, and all tried have it."""
        shape = self.segment.geometry
        self._holders = await self._cluster.roster.holders(self._placed)
        with await self._cluster.coding_memory.reserve(self.segment.stored_bytes):
            files = await _seal(Sealer(self.segment, self._cluster.master), plaintext)
            outcomes = await together(
                self._store(it.name, file)
                for it, file in zip(self._placed.fragments, files, strict=True)
            )
            unwritten = [name for name in outcomes if name is not None]
            for _ in range(_ATTEMPTS_FOR_ROOM):
                if not await self._gets_room(tolerance_min - shape.margin(len(unwritten))):
                    break
                again = await together(self._store(it, files[it.number]) for it in unwritten)
                unwritten = [name for name in again if name is not None]
        margin = shape.margin(len(unwritten))
        if margin < tolerance_min:
            least = shape.n - shape.tolerance
            causes = "; ".join(f"{node.name} {cause}" for node, cause in self._failures.items())
            raise UnavailableError(
                f"Nothing was stored: a safe write needs {least + tolerance_min} nodes, and "
                f"{least + margin} took it. {causes}. See `nacre status`, then retry.",
                headers={"Retry-After": "5"},
            )

        def note_unwritten(db: Connection) -> None:
            segments.set_written(db, unwritten, written=False)
            repairs.notice(db, self.segment.id, margin)

        if unwritten:
            await self._intent.record(note_unwritten)
        node_ids = frozenset(node.record.id for node in self._holders)
        self._intent.spreads.add(Spread(node_ids, shape.tolerance))

    async def is_crowded(self) -> bool:
        """As it is placed now."""
        holders = self._holders or await self._cluster.roster.holders(self._placed)
        held, zones = (
            [it.record.zone for it in own] for own in (holders, self._cluster.roster.active)
        )
        return placement.is_crowded(held, zones, self.segment.geometry.tolerance)

    async def _gets_room(self, lacking: int) -> bool:
        """Only if that could save the write, which lacks so many nodes."""
        if not (self._intent.is_a_client_s and 0 < lacking <= len(self._refusing)):
            return False
        if has_room := await room.ask(self._cluster, self.segment.fragment_bytes):
            for node in self._refusing:
                del self._failures[node]
            self._refusing.clear()
        return has_room

    async def _store(self, name: FragmentName, content: memoryview) -> FragmentName | None:
        """Tries the holder, then spares. Returns the fragment's name if it stays unwritten."""
        number = name.number
        while not await self._put(self._holders[number], name, content):
            sets = await self._cluster.chooser.sets(len(self._holders))
            taken = [node for node in self._holders if node not in self._failures]
            tried = {*self._holders, *self._failures}
            untried = [node for node in self._cluster.roster.active if node not in tried]
            for spare in choose_spares(sets, untried, 1, len(content), taken):
                holder, self._holders[number] = self._holders[number], spare
                if moved := await self._intent.record(partial(_move, name, spare)):
                    name = moved
                    break
                self._holders[number] = holder
            else:
                return name
        return None

    async def _put(self, node: Node, name: FragmentName, content: memoryview) -> bool:
        failure = node.problem
        if failure is None or await node.probe(_SECOND_CHANCE_S):
            try:
                await node.client.put(name, content, in_reserve=self.may_use_reserve)
            except NodeError as error:
                if not (failure := error.kept()).is_refusal:  # a full disk still serves reads
                    node.failed(error)
                else:
                    self._refusing.add(node)
            else:
                return True
        self._failures[node] = failure.detail if failure else "failed"
        return False


def _move(name: FragmentName, spare: Node, db: Connection) -> FragmentName | None:
    moved = moves.begin(db, name, spare.record.id)
    return moved if moved and moves.finish(db, name, moved) else None


async def _seal(sealer: Sealer, plaintext: Rope) -> list[memoryview]:
    """The segment's fragment files. Threads share the groups between them."""
    segment = sealer.segment
    if segment.size <= _INLINE_BYTES_MAX:
        return sealer.sealed(plaintext)
    files = sealer.empty_files()
    threads = max(1, min(CORES, segment.size // _BYTES_PER_THREAD_MIN))
    shares = [range(first, segment.geometry.groups, threads) for first in range(threads)]
    await together(compute(sealer.seal, plaintext, files, share) for share in shares)
    return files
