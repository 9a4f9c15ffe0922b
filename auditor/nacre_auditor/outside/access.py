"""What a grant opens: the nodes, directly or through a gateway, and the keys for their tags."""

from collections.abc import Iterable, Mapping
from urllib.parse import quote

from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap

from nacre_core.buffers import MIB
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import FormatError, KeyIds, Segment, parse_header
from nacre_core.nodes import rights
from nacre_core.nodes.client import Caller, NodeClient
from nacre_core.runtime.process.budget import Budget
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.grants import Grant, GrantedNode
from nacre_core.wire.manifests import RELAY_PATH, ListedSegment, Manifest
from nacre_core.wire.node import FragmentName
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.storage.segments import Fragment, PlacedSegment
from nacre_store.cluster.roster import Node

_DEADLINE_S = 10.0
_MEMORY_BYTES = 128 * MIB
_GENERATIONS = range(10**9)


def malformed(what: str) -> IntegrityError:
    return IntegrityError(f"The owner's manifest {what}. Tell the owner.")


def segment_of(entry: ListedSegment) -> Segment:
    try:
        segment, _ = parse_header(bytes.fromhex(entry.header))
    except FormatError as error:
        raise malformed(f"has an entry that cannot be read: {error}") from None
    fits = len(entry.fragments) == segment.geometry.n and entry.used_bytes <= segment.size
    if not (fits and all(generation in _GENERATIONS for generation, _ in entry.fragments)):
        raise malformed(f"contradicts itself about segment {segment.id.hex()}")
    return segment


class GrantAccess:
    proof_bytes = 2 * MIB

    def __init__(self, grant: Grant, caller: Caller, relay_url: str | None) -> None:
        """With `relay_url`, every call goes to that gateway."""
        self.memory = Budget(_MEMORY_BYTES)
        self._grant = grant
        self._caller = caller
        self._relay_url = relay_url
        self._keys: dict[bytes, TagKeys] = {}
        self._tickets: dict[bytes, bytes] = {}
        # By its right, since a node that is replaced may keep its name.
        self._nodes: dict[bytes, Node] = {}
        self._named: dict[str, bytes] = {}

    def learn(self, manifest: Manifest) -> None:
        secret = bytes.fromhex(self._grant.secret or "")
        try:
            keys = {
                it.id: aes_key_unwrap(secret, bytes.fromhex(it.key)).hex() for it in manifest.keys
            }
            self.add(manifest.nodes, keys, {it.id: it.ticket for it in manifest.keys})
        except (InvalidUnwrap, ValueError):
            raise malformed("has a key that does not fit this grant") from None

    def add(
        self, nodes: Iterable[GrantedNode], keys: Mapping[str, str], tickets: Mapping[str, str]
    ) -> None:
        """Keys and tickets by their subjects' ids, and all in hex."""
        for node in nodes:
            self._named[node.name] = node_id = f"{node.right} {node.url}".encode()
            if node_id not in self._nodes:
                self._nodes[node_id] = Node(
                    NodeRecord(node_id, node.name, "", ""), self._client(node)
                )
        for key_id, key in keys.items():
            if bytes.fromhex(key_id) not in self._keys:
                self._keys[bytes.fromhex(key_id)] = TagKeys(None, bytes.fromhex(key))
        self._tickets |= {bytes.fromhex(name): bytes.fromhex(it) for name, it in tickets.items()}

    def placed(self, entry: ListedSegment) -> PlacedSegment:
        segment = segment_of(entry)
        if segment.key_ids.grant not in self._keys:
            raise malformed(f"lacks the key for segment {segment.id.hex()}")
        if any(name not in self._named for _, name in entry.fragments):
            raise malformed(f"puts segment {segment.id.hex()} on a node that it does not list")
        fragments = [
            Fragment(
                FragmentName(segment.id, at, generation),
                self._named[name],
                at not in entry.unwritten,
            )
            for at, (generation, name) in enumerate(entry.fragments)
        ]
        return PlacedSegment(segment, b"", fragments)

    async def holders(self, placed: PlacedSegment) -> list[Node]:
        return [self._nodes[fragment.node_id] for fragment in placed.fragments]

    def keys(self, key_ids: KeyIds) -> TagKeys:
        return self._keys[key_ids.grant]

    def _client(self, node: GrantedNode) -> NodeClient:
        url, scheme = node.url, rights.SCHEME
        if self._relay_url:
            url, scheme = f"{self._relay_url}{RELAY_PATH}{quote(node.name, safe='')}", "Bearer"
        return NodeClient(
            self._caller,
            url,
            f"{scheme} {node.right}",
            sequence=lambda: 0,
            deadline_s=_DEADLINE_S,
            tls_name=node.tls_name,
            tickets=self._tickets,
        )
