"""Restores what an audit found damaged, from blocks that open under the data key.

No file is overwritten in a segment that has any group beyond repair: what is left of it may be all
that a rescue has to work with.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping

from nacre_auditor.challenge.examiner import Case, Examiner, confirm
from nacre_auditor.policy import Policy
from nacre_auditor.repair import relocation
from nacre_core.buffers import Writable
from nacre_core.coding.geometry import Position
from nacre_core.crypto.sealing import Sealer
from nacre_core.nodes.client import NodeError
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from nacre_store.cluster.chooser import choose_spares
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.segments import strays
from nacre_store.segments.assembly import Assembly
from nacre_store.segments.reader import assemble


class Repair:
    """Each method raises DataLostError or UnavailableError if too few good blocks can be had."""

    def __init__(
        self, cluster: Cluster, policy: Policy, examiner: Examiner, case: Case, *, may_move: bool
    ) -> None:
        self._cluster = cluster
        self._policy = policy
        self._may_move = may_move
        self._examiner = examiner
        self._case = case
        self._evidence = case.evidence
        self._segment = case.placed.segment
        self._sealer = Sealer(self._segment, cluster.master)
        self._spares: dict[int, Node] = {}
        self._refused: set[int] = set()
        self._decoded = Assembly(self._sealer, {})

    async def can_move(self) -> bool:
        return bool(await self._choose_spares())

    async def rehearse(self) -> None:
        """Proves that the segment could be repaired, and writes nothing."""
        if self._evidence.margin < 0:
            await self._decode_bad_groups()

    async def carry_out(self) -> None:
        """Marks each fault that it has mended and seen to be mended."""
        self._spares = await self._choose_spares()
        for number in self._spares:
            absence = self._examiner.absences[self._case.holders[number]]
            self._evidence.write_off(number, absence.error.kind)
        if not self._evidence.faults:
            return
        with await self._cluster.upload_memory.reserve(self._segment.stored_bytes):
            try:
                await self._decode_bad_groups()
            except DataLostError:
                await self._refill_what_can_be()
                raise
            if self._evidence.incoherent:
                await self._rewrite()
                return
            rebuilt = await compute(self._rebuild, self._writable())
            await together(
                (self._move if number in self._spares else self._mend)(number, records)
                for number, records in rebuilt.items()
            )
            await self._move_refused()

    def _writable(self) -> dict[int, set[int]]:
        return {
            number: fault.stripes
            for number, fault in self._evidence.faults.items()
            if (number not in self._evidence.away or number in self._spares)
            and (fault.is_mendable or fault.stripes)
        }

    async def _refill_what_can_be(self) -> None:
        """Makes absent files anew, with holes, so that one lost group endangers no other."""
        hopeless = set(self._segment.geometry.stripes_of(self._decoded.unsolved))
        absent = {
            number: stripes - hopeless
            for number, stripes in self._writable().items()
            if self._evidence.faults[number].kind == "missing" and stripes - hopeless
        }
        for number, records in (await compute(self._rebuild, absent)).items():
            node, name = self._case.holders[number], self._case.placed.fragments[number].name
            with contextlib.suppress(NodeError):
                await node.client.mend(name, self._segment, list(records.values()), holes=True)
                detail = f" It was made anew, without the {len(hopeless)} blocks that are lost."
                self._evidence.faults[number].detail += detail

    async def _move_refused(self) -> None:
        """A disk that is full or read-only cannot be repaired in place."""
        self._spares = await self._spares_for(sorted(self._refused))
        if self._spares:
            await self._decode(range(self._segment.geometry.groups))
            everything = set(range(self._segment.geometry.stripes))
            rebuilt = await compute(self._rebuild, dict.fromkeys(self._spares, everything))
            await together(self._move(number, records) for number, records in rebuilt.items())

    async def _choose_spares(self) -> dict[int, Node]:
        """A node for each absent fragment that was never written, or whose grace has run out."""
        evidence, holders = self._evidence, self._case.holders
        if not (self._may_move and evidence.away and evidence.complete):
            return {}
        leaving = [
            number
            for number in sorted(evidence.away)
            if self._policy.has_given_up_on(holders[number])
            or not self._case.placed.fragments[number].written
        ]
        spares = await self._spares_for(leaving)
        if spares and evidence.margin < 0:
            found = await strays.find(self._cluster, self._case.placed)
            stand_ins = {name.number for name, _ in found} & {*evidence.away, *evidence.faults}
            return spares if evidence.margin + len(stand_ins) >= 0 else {}
        return spares

    async def _spares_for(self, leaving: list[int]) -> dict[int, Node]:
        sets = await self._cluster.chooser.sets(self._segment.geometry.n)
        holders = (
            [*self._case.holders, *self._spares.values()] if self._refused else self._case.holders
        )
        free = [it for it in self._cluster.roster.active if it not in holders and not it.absence]
        staying = [node for number, node in enumerate(holders) if number not in leaving]
        spares = choose_spares(sets, free, len(leaving), self._segment.fragment_bytes, staying)
        return dict(zip(leaving, spares, strict=False))

    async def _decode(self, groups: Iterable[int]) -> None:
        data = range(self._segment.geometry.k)
        self._decoded = self._assembly({(group, index): None for group in groups for index in data})
        await assemble(self._cluster, self._case.placed, self._decoded)

    async def _decode_bad_groups(self, *, may_look_again: bool = True) -> None:
        known, failure = self._evidence.bad_blocks, None
        try:
            await self._decode({group for group, _ in known})
        except (DataLostError, UnavailableError) as error:
            failure = error
        if may_look_again and (self._decoded.damaged - known or self._decoded.wrong_parity):
            # The answers hid something, so only tags can say what else is wrong.
            self._evidence.distrust()
            await self._examiner.settle(self._case)
            await self._decode_bad_groups(may_look_again=False)
        elif failure:
            raise failure

    def _assembly(self, wanted: Mapping[Position, Writable | None]) -> Assembly:
        assembly = Assembly(self._sealer, wanted, suspected=self._evidence.bad_blocks)
        for number in range(self._segment.geometry.n):
            if self._examiner.is_away(self._case, number):
                assembly.away(number, self._segment.geometry.stripes_of(assembly.unsolved))
        return assembly

    def _rebuild(self, wanted: Mapping[int, set[int]]) -> dict[int, dict[int, memoryview]]:
        """The records to write, by fragment and stripe."""
        shape, by_group = self._segment.geometry, defaultdict(list)
        for number, stripes in wanted.items():
            for group, index in (shape.block_at(stripe, number) for stripe in stripes):
                by_group[group].append(index)
        rebuilt: dict[int, dict[int, memoryview]] = {number: {} for number in wanted}
        for group, indices in by_group.items():
            records = self._sealer.rebuild(group, self._decoded.sealed_data(group), indices)
            for index, record in records.items():
                stripe, number = shape.place(group, index)
                rebuilt[number][stripe] = record
        return rebuilt

    async def _mend(self, number: int, records: Mapping[int, memoryview]) -> None:
        fault = self._evidence.faults[number]
        node, fragment = self._case.holders[number], self._case.placed.fragments[number]
        try:
            await node.client.mend(fragment.name, self._segment, list(records.values()))
            passed = await confirm(node, fragment.name, self._segment, records)
            fault.repaired = passed and fault.is_mendable
        except NodeError as error:
            fault.detail += f" Asked to repair it, the node {error.detail}."
            if error.status is None:  # silence must cost the audit one deadline, not one for each
                self._examiner.went_away(self._case, node, error)
            elif error.is_refusal:
                self._refused.add(number)
            return
        if not fault.repaired:
            fault.detail += " The node took the repair, but then did not pass a challenge."
        elif not fragment.written:
            await self._cluster.catalog.record(segments.set_written, [fragment.name], True)

    async def _move(self, number: int, records: Mapping[int, memoryview]) -> None:
        fault, spare = self._evidence.faults[number], self._spares[number]
        fault.repaired = await relocation.move(
            self._cluster, self._case.placed, number, records, spare
        )
        outcome = "was" if fault.repaired else "could not be"
        fault.detail += f" Its fragment {outcome} rebuilt on {spare.name}."

    async def _rewrite(self) -> None:
        """Writes a new segment, since a block with a valid tag has used up its nonce."""
        cluster, shape = self._cluster, self._segment.geometry
        bucket = await cluster.catalog.read(buckets.by_id, self._case.placed.bucket_id)
        if bucket is None:
            return
        plaintext = memoryview(bytearray(shape.capacity_bytes))
        starts = range(0, shape.capacity_bytes, shape.block_bytes)
        wanted = {
            shape.position(number): plaintext[start : start + shape.block_bytes]
            for number, start in enumerate(starts)
        }
        await assemble(cluster, self._case.placed, self._assembly(wanted))
        content, old_id = plaintext[: self._segment.size], self._segment.id
        if await relocation.rewrite(cluster, self._examiner, bucket, old_id, content):
            for fault in self._evidence.faults.values():
                fault.repaired = True
