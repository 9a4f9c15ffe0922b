"""Finds and reads segments by inventories alone. Only what opens under the key counts."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from pydantic import ValidationError

from nacre_core.coding import geometry
from nacre_core.coding.geometry import SEGMENT_BYTES_MAX
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import Sealer
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import FormatError, Segment, parse_header
from nacre_core.nodes.client import FragmentMissingError, NodeError, Records
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.errors import DataLostError, IntegrityError, SetupError
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.storage.segments import Fragment
from nacre_store.journal import index
from nacre_store.journal.index import Index
from nacre_store.journal.scratch import Scratch
from nacre_store.journal.sources import Source, Sources
from nacre_store.segments.assembly import Assembly

TABLES = "CREATE TABLE copies(segment_id, number, generation, node_id)"
_GENERATION_MAX = 9 * 10**8  # a node is not trusted to leave us numbers


@dataclass(frozen=True)
class Found:
    index: Index
    segment: Segment | None  # the index's own, if its header is as it was written


class Search:
    def __init__(self, sources: Sources, scratch: Scratch) -> None:
        self.sources = sources
        self._master = sources.master
        self._scratch = scratch
        self._index_ids: set[bytes] = set()

    async def take_inventory(self) -> None:
        def enter(source: Source, texts: list[str]) -> None:
            names = [it for it in FragmentName.among(texts) if it.generation < _GENERATION_MAX]
            self._index_ids.update(
                filter(self._master.is_index_id, (it.segment_id for it in names))
            )
            self._scratch.db.executemany(
                "INSERT INTO copies VALUES (?, ?, ?, ?)", [(*it, source.id) for it in names]
            )

        async def take(source: Source) -> None:
            async for texts in source.reader.inventory():
                await self._scratch.run(enter, source, texts)

        await together(self.sources.ask(it, take(it)) for it in [*self.sources.answering.values()])
        # Sorting once costs less than keeping the order.
        sort = "CREATE INDEX by_segment ON copies(segment_id, number, generation, node_id)"
        await self._scratch.run(lambda: self._scratch.db.execute(sort).close())

    def copies(self, segment_ids: Collection[bytes]) -> dict[bytes, list[Fragment]]:
        """By number, the newest generation first. It runs in the scratch database's thread."""
        query = (
            "SELECT DISTINCT * FROM copies WHERE segment_id = ? ORDER BY number, generation DESC"
        )
        found = defaultdict(list)
        for segment_id in segment_ids:
            for *name, node_id in self._scratch.db.execute(query, [segment_id]):
                if node_id in self.sources.answering:
                    found[segment_id].append(Fragment(FragmentName(*name), node_id, written=True))
        return found

    def counts(self) -> Iterator[tuple[bytes, int]]:
        """How many files there are of each segment. It runs in that thread too."""
        return self._scratch.db.execute("SELECT segment_id, count(*) FROM copies GROUP BY 1")

    async def copies_of(self, segment_id: bytes) -> list[Fragment]:
        return (await self._scratch.run(self.copies, [segment_id]))[segment_id]

    async def snapshots(self) -> list[Found]:
        """Newest first."""
        found = [it for segment_id in self._index_ids if (it := await self._read_index(segment_id))]
        if any(it.index.version > index.VERSION for it in found):
            raise SetupError("The last snapshot is from a newer Nacre. Upgrade to use it.")
        return sorted(found, key=lambda it: (-it.index.number, -it.index.sequence))

    async def read(self, segment: Segment, span: range | None = None) -> memoryview:
        """Tries every copy of every fragment, since nothing says which are the true ones."""
        span = span or range(segment.size)
        copies = [
            it for it in await self.copies_of(segment.id) if it.name.number < segment.geometry.n
        ]
        # Tags keep a false copy from spoiling a true one, but a block may outlast its own tags.
        for keys in (TagKeys.of(self._master, segment.key_ids), None):
            if (plaintext := await self._assemble(segment, span, copies, keys)) is not None:
                return plaintext
        raise DataLostError(f"Too little is left of segment {segment.id.hex()}.")

    async def true_records(
        self, segment: Segment, copy: Fragment, stripes: list[int], keys: TagKeys | None
    ) -> Records:
        """Those that pass their tags under `keys`, if it is given."""
        records: Records = {}
        if source := self.sources.answering.get(copy.node_id):
            with contextlib.suppress(FragmentMissingError):
                records = (
                    await self.sources.ask(
                        source, source.reader.records(copy.name, segment, stripes)
                    )
                    or {}
                )
        number = copy.name.number
        return {
            at: it for at, it in records.items() if not keys or keys.hold(segment, at, number, it)
        }

    async def _assemble(
        self, segment: Segment, span: range, copies: list[Fragment], keys: TagKeys | None
    ) -> memoryview | None:
        shape, size = segment.geometry, segment.geometry.block_bytes
        numbers = range(span.start // size, (span.stop - 1) // size + 1)
        plaintext = memoryview(bytearray(len(numbers) * size))
        wanted = {
            shape.position(it): plaintext[at * size :][:size] for at, it in enumerate(numbers)
        }
        assembly = Assembly(Sealer(segment, self._master), wanted)
        for copy in copies:
            records = await self.true_records(
                segment, copy, shape.stripes_of(assembly.unsolved), keys
            )
            await compute(assembly.receive, copy.name.number, records)
            if assembly.complete:
                return plaintext[span.start % size :][: len(span)]
        return None

    async def _read_index(self, segment_id: bytes) -> Found | None:
        headers: set[bytes] = set()
        for name, node_id, _ in await self.copies_of(segment_id):
            if source := self.sources.answering.get(node_id):
                with contextlib.suppress(NodeError):
                    headers.update(await source.reader.headers(name))
        found = None
        for header in headers:
            with contextlib.suppress(FormatError, IntegrityError, ValidationError):
                segment, _ = parse_header(header)
                if (
                    segment.id == segment_id
                    and segment.geometry.capacity_bytes <= SEGMENT_BYTES_MAX
                ):
                    read = Index.model_validate_json(bytes(await self.read(segment)))
                    if (
                        read.cluster_id == self.sources.cluster_id.hex()
                        or not self.sources.cluster_id
                    ):
                        found = Found(read, None)
                        if _is_as_written(segment, read.segments[0]):
                            return Found(read, segment)
        return found


def _is_as_written(index: Segment, part: Segment) -> bool:
    """Its blocks open under more than one geometry, so that is held against the snapshot's own.

    A repair under another would tag other parity with nonces that are spent.
    """
    profile = Profile(part.geometry.k, part.geometry.m)
    return (index.geometry, index.purpose) == (geometry.plan(index.size, profile), part.purpose)
