"""Taking a segment in: fetching its ciphertext once, checking it, and keeping only hashes."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Mapping

from nacre_auditor.witness import hashes
from nacre_auditor.witness.hashes import WitnessAccess
from nacre_core.buffers import MIB, Buffer
from nacre_core.field.gf128 import WORD
from nacre_core.format.record import block_of
from nacre_core.format.segment import Segment
from nacre_core.nodes.client import FragmentMissingError, NodeError, Records
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.cluster.roster import Node

_READ_BYTES = 2 * MIB
_SILENCE_S = 120  # for which a node that has failed is not asked


class Intake:
    def __init__(self, access: WitnessAccess, bytes_per_s: float) -> None:
        self._access = access
        self._bytes_per_s = bytes_per_s
        self._rest_until = 0.0
        self._silent_until = defaultdict[Node, float](float)

    async def take(self, placed: PlacedSegment) -> bytes | None:
        """Its hashes. None unless each group has enough blocks with valid tags, and they agree."""
        segment, shape = placed.segment, placed.segment.geometry
        holders = await self._access.holders(placed)
        words = bytearray(WORD * shape.n * shape.stripes)
        count = max(_READ_BYTES // (shape.depth * segment.record_bytes), 1)
        for first in range(0, shape.groups, count):
            groups = range(first, min(first + count, shape.groups))
            stripes = shape.stripes_of(groups)
            await self._pace(shape.n * len(stripes) * segment.record_bytes)
            fetched = await together(
                self._fetch(node, it.name, segment, stripes)
                for node, it in zip(holders, placed.fragments, strict=True)
            )
            if not await compute(self._hash, segment, groups, fetched, words):
                return None
        return bytes(words)

    async def _pace(self, size: int) -> None:
        start = max(self._rest_until, now := time.monotonic())
        self._rest_until = start + size / self._bytes_per_s
        await asyncio.sleep(start - now)

    async def _fetch(
        self, node: Node, name: FragmentName, segment: Segment, stripes: list[int]
    ) -> Records:
        """Whatever is wrong here is for the audit to find."""
        if time.monotonic() < self._silent_until[node]:
            return {}
        try:
            return await node.client.records(name, segment, stripes)
        except FragmentMissingError:
            return {}
        except NodeError:
            self._silent_until[node] = time.monotonic() + _SILENCE_S
            return {}

    def _hash(
        self, segment: Segment, groups: range, fetched: list[Records], words: bytearray
    ) -> bool:
        shape, keys = segment.geometry, self._access.keys(segment.key_ids)
        for group in groups:
            places = [shape.place(group, index) for index in range(shape.k + shape.m)]
            valid = {
                index: block_of(record)
                for index, (stripe, number) in enumerate(places)
                if (record := fetched[number].get(stripe))
                and keys.hold(segment, stripe, number, record)
            }
            if (blocks := _whole_group(segment, valid)) is None:
                return False
            for index, block in blocks.items():
                words[hashes.place(segment, *places[index])] = self._access.hasher.hash(block)
        return True


def _whole_group(segment: Segment, valid: Mapping[int, Buffer]) -> Mapping[int, Buffer] | None:
    """The witness works out the parity itself, so its hashes are those of a group that decodes."""
    shape = segment.geometry
    if len(valid) < shape.k:
        return None
    sources = {index: valid[index] for index in sorted(valid)[: shape.k]}
    rest = [index for index in range(shape.k + shape.m) if index not in sources]
    derived = dict(zip(rest, shape.code.derive(sources, rest), strict=True))
    is_coherent = all(derived[it] == bytes(valid[it]) for it in rest if it in valid)
    return {**sources, **derived} if is_coherent else None
