"""Finds the newest snapshot on the nodes, with no catalog. Only what opens under the key counts."""

import asyncio
import contextlib
import hmac
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from pydantic import ValidationError

from nacre_auditor.snapshots.index import Index
from nacre_core.coding import geometry
from nacre_core.coding.geometry import SEGMENT_BYTES_MAX
from nacre_core.coding.profile import Profile
from nacre_core.crypto import authority
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import FormatError, Segment, parse_header
from nacre_core.nodes.client import FragmentMissingError, NodeClient, NodeError
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.errors import DataLostError, IntegrityError, SetupError
from nacre_core.wire.node import FragmentName, Introduction
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.cluster.roster import Node
from nacre_store.segments.assembly import Assembly


@dataclass(frozen=True)
class Found:
    index: Index
    segment: Segment | None  # the index's own, if its header is as it was written

    @property
    def parts(self) -> list[Segment]:
        return [parse_header(bytes.fromhex(header))[0] for header in self.index.parts]


class Search:
    def __init__(self, master: MasterKey, deadline_s: float) -> None:
        self._master = master
        self._deadline_s = deadline_s
        self._copies: dict[bytes, list[tuple[FragmentName, Node]]] = defaultdict(list)
        self.nodes: list[Node] = []
        self.cluster_id = b""
        self.notes: list[str] = []

    async def meet(
        self,
        urls: Sequence[str],
        strangers: ConnectionPool,
        pool: ConnectionPool,
        *,
        forwarded: bool,
    ) -> None:
        """Keeps the nodes that prove who they say they are. No other is sent a secret.

        Of two that are one node, the earlier in `urls` counts.
        """

        async def meet_one(url: str) -> None:
            call = partial(NodeClient, url=url, sequence=int, deadline_s=self._deadline_s)
            try:
                nonce = secrets.token_hex(16)
                said = await call(strangers, authorization="", tls_name="node").introduction(nonce)
                cluster_id, node_id = bytes.fromhex(said.cluster_id), bytes.fromhex(said.node_id)
                secret, name = (
                    self._master.node_secret(cluster_id, node_id),
                    authority.node_name(node_id),
                )
                if not url.startswith("https:"):  # where its certificate is the proof
                    await _require_proof(said, secret, nonce, None if forwarded else url)
                client = call(pool, authorization=f"Bearer {secret}", tls_name=name)
                node = Node(NodeRecord(node_id, said.name, url, said.name), client)
                node.status = await client.status(self._deadline_s)
            except NodeError as error:
                self.notes.append(f"The node at {url} {error.detail}, or has another master key.")
            else:
                answered[url] = cluster_id, node

        answered: dict[str, tuple[bytes, Node]] = {}
        await together(map(meet_one, urls))
        met: dict[bytes, dict[bytes, Node]] = defaultdict(dict)
        for cluster_id, node in (answered[url] for url in urls if url in answered):
            met[cluster_id].setdefault(node.record.id, node)
        if not met:
            raise SetupError(f"No node answered to this master key. {' '.join(self.notes[:1])}")
        self.cluster_id = max(met, key=lambda cluster_id: len(met[cluster_id]))
        self.nodes = sorted(met.pop(self.cluster_id).values(), key=lambda node: node.name)
        self.notes += [
            f"{it.name} is of another cluster." for nodes in met.values() for it in nodes.values()
        ]

    def leave_out(self, node: Node, why: str) -> None:
        self.nodes.remove(node)
        for copies in self._copies.values():
            copies[:] = [copy for copy in copies if copy[1] is not node]
        self.notes.append(f"The node {node.name} at {node.record.url} is left out: {why}.")

    async def inventory(self, node: Node) -> AsyncIterator[list[FragmentName]]:
        try:
            async for texts in node.client.inventory():
                yield FragmentName.among(texts)
        except NodeError as error:
            raise SetupError(
                f"{node.name} {error.detail}. Run this again; if need be, without that node."
            ) from None

    async def snapshots(self) -> list[Found]:
        """Newest first."""
        await self._locate(self._master.is_index_id)
        found = []
        for segment_id in list(self._copies):
            if newer := await self._read_index(segment_id):
                found.append(newer)
        parts = {part.id for snapshot in found for part in snapshot.parts}
        await self._locate(parts.__contains__)
        return sorted(found, key=lambda snapshot: -snapshot.index.sequence)

    def copies_of(self, segment: Segment) -> list[tuple[FragmentName, Node]]:
        return [it for it in self._copies[segment.id] if it[0].number < segment.geometry.n]

    async def read(self, segment: Segment) -> memoryview:
        """Tries every copy of every fragment, since nothing says which are the true ones."""
        shape, size = segment.geometry, segment.geometry.block_bytes
        plaintext = memoryview(bytearray(shape.capacity_bytes))
        places = range(shape.capacity_bytes // size)
        wanted = {shape.position(number): plaintext[number * size :][:size] for number in places}
        assembly = Assembly(Sealer(segment, self._master), wanted)
        keys = TagKeys.of(self._master, segment.key_ids)
        for name, node in sorted(self.copies_of(segment), key=lambda copy: copy[0].number):
            with contextlib.suppress(NodeError, FragmentMissingError):
                records = await node.client.records(
                    name, segment, shape.stripes_of(assembly.unsolved)
                )
                true = {
                    at: it for at, it in records.items() if keys.hold(segment, at, name.number, it)
                }
                assembly.receive(name.number, true)
            if assembly.complete:
                return plaintext[: segment.size]
        raise DataLostError(f"Too little is left of segment {segment.id.hex()}.")

    async def _locate(self, is_wanted: Callable[[bytes], bool]) -> None:
        async def search(node: Node) -> None:
            async for names in self.inventory(node):
                for name in names:
                    if is_wanted(name.segment_id):
                        self._copies[name.segment_id].append((name, node))

        await together(map(search, self.nodes))

    async def _read_index(self, segment_id: bytes) -> Found | None:
        headers: set[bytes] = set()
        for name, node in self._copies[segment_id]:
            with contextlib.suppress(NodeError):
                headers.update(await node.client.headers(name))
        found = None
        for header in headers:
            with contextlib.suppress(FormatError, IntegrityError, ValidationError):
                segment, _ = parse_header(header)
                if (
                    segment.id == segment_id
                    and segment.geometry.capacity_bytes <= SEGMENT_BYTES_MAX
                ):
                    index = Index.model_validate_json(bytes(await self.read(segment)))
                    if index.cluster_id == self.cluster_id.hex():
                        found = Found(index, None)
                        if _is_as_written(segment, found.parts[0]):
                            return Found(index, segment)
        if found is None:
            self.notes.append("What is left of one snapshot cannot be read. It may be a newer one.")
        return found


def _is_as_written(index: Segment, part: Segment) -> bool:
    """Its blocks open under more than one geometry, so that is held against the snapshot's own.

    A repair under another would tag other parity with nonces that are spent.
    """
    profile = Profile(part.geometry.k, part.geometry.m)
    return (index.geometry, index.purpose) == (geometry.plan(index.size, profile), part.purpose)


async def _require_proof(said: Introduction, secret: str, nonce: str, url: str | None) -> None:
    """With `url`, the node must itself be at that address, and not behind whoever is."""
    if not hmac.compare_digest(said.proof, said.proof_for(secret, nonce)):
        raise NodeError("offline", f"cannot prove that it is {said.name}: it may need an upgrade")
    if url:
        asked, addresses = urlsplit(url), set()
        with contextlib.suppress(OSError):
            found = await asyncio.get_running_loop().getaddrinfo(asked.hostname, asked.port or 80)
            addresses = {address[:2] for *_, address in found}
        if (said.host, said.port) not in addresses:
            raise NodeError(
                "offline",
                f"passes calls on to {said.name}, which is at another address (if you forward "
                "that port yourself, give --forwarded)",
            )
