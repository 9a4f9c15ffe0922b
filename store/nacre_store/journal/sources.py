"""The nodes, or their disks, as something to read the catalog from. None of them is trusted."""

from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from nacre_core.crypto import entries
from nacre_core.crypto.entries import Entry
from nacre_core.crypto.keys import MasterKey
from nacre_core.format import entry as framing
from nacre_core.format.segment import Segment
from nacre_core.nodes.client import NodeError, Records
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.node import FragmentName
from nacre_store.cluster.context import Cluster

T = TypeVar("T")

# A node is not trusted to end its list of volumes.
_USELESS_VOLUMES_MAX = 64


class Reader(Protocol):
    """What is needed of a `NodeClient`."""

    def inventory(self) -> AsyncIterator[list[str]]: ...
    async def headers(self, name: FragmentName) -> tuple[bytes, bytes]: ...
    def records(
        self, name: FragmentName, segment: Segment, stripes: Sequence[int]
    ) -> Awaitable[Records]: ...
    async def volumes(self) -> list[int]: ...
    async def volume(self, number: int) -> bytes: ...


class Source(NamedTuple):
    id: bytes
    name: str
    reader: Reader


class Held(NamedTuple):
    stored: bytes
    entry: Entry
    holders: set[bytes]  # by id


class Sources:
    def __init__(self, master: MasterKey, cluster_id: bytes, sources: Iterable[Source]) -> None:
        self.master = master
        self.cluster_id = cluster_id
        self.answering = {source.id: source for source in sources}
        self.notes: list[str] = []

    @classmethod
    def of(cls, cluster: Cluster) -> "Sources":
        up = (node for node in cluster.roster.nodes if node.status and not node.problem)
        return cls(
            cluster.master, cluster.id, (Source(it.record.id, it.name, it.client) for it in up)
        )

    def give_up(self, source: Source, why: str) -> None:
        if self.answering.pop(source.id, None):
            self.notes.append(f"{source.name} {why}, so the rest was done without it.")

    async def ask(self, source: Source, call: Awaitable[T]) -> T | None:
        try:
            return await call
        except NodeError as error:
            self.give_up(source, error.detail)
            return None

    async def volumes(self, first: int, last: int | None = None) -> AsyncIterator[list[Held]]:
        """The true entries of each volume, from the one with the number `first` on."""
        listed: dict[int, list[Source]] = defaultdict(list)
        useless = dict.fromkeys(asked := [*self.answering.values()], 0)
        lists = await together(self.ask(it, it.reader.volumes()) for it in asked)
        for source, numbers in zip(asked, lists, strict=True):
            for number in set(numbers or ()):
                if number >= framing.volume_of(first) and (
                    last is None or number <= framing.volume_of(last)
                ):
                    listed[number].append(source)
        for number in sorted(listed):
            found: dict[bytes, Held] = {}

            async def fetch(
                source: Source, number: int = number, found: dict[bytes, Held] = found
            ) -> None:
                content = await self.ask(source, source.reader.volume(number))
                is_of_use = await compute(self._take, source, number, content or b"", found)
                useless[source] += not is_of_use
                if useless[source] > _USELESS_VOLUMES_MAX:
                    self.give_up(source, "lists volumes of the journal that it does not have")

            await together(fetch(it) for it in listed[number] if it.id in self.answering)
            if found:
                yield sorted(found.values(), key=lambda held: held.entry.number)

    def _take(self, source: Source, volume: int, content: bytes, found: dict[bytes, Held]) -> bool:
        is_of_use = False
        for stored in framing.scan(content):
            if stored not in found:
                entry = entries.unseal(self.master, self.cluster_id, stored)
                if entry is None or framing.volume_of(entry.number) != volume:
                    continue
                found.setdefault(stored, Held(stored, entry, set()))
            found[stored].holders.add(source.id)
            is_of_use = True
        return is_of_use
