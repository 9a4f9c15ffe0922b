"""Meets the nodes at some addresses, with no catalog to say who they are."""

import asyncio
import contextlib
import hmac
import secrets
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple
from urllib.parse import urlsplit

from nacre_core.crypto import authority
from nacre_core.crypto.keys import MasterKey
from nacre_core.nodes.client import NodeClient, NodeError
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.runtime.process.tasks import together
from nacre_core.wire.errors import SetupError
from nacre_core.wire.node import Introduction
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.cluster.roster import Node

_DEADLINE_S = 10.0


class Met(NamedTuple):
    cluster_id: bytes
    nodes: list[Node]
    notes: list[str]


async def meet(
    master: MasterKey,
    urls: Sequence[str],
    strangers: ConnectionPool,
    pool: ConnectionPool,
    *,
    forwarded: bool,
) -> Met:
    """Keeps the nodes that prove who they say they are. No other is sent a secret.

    Of two that are one node, the earlier in `urls` counts.
    """

    async def meet_one(url: str) -> None:
        call = partial(NodeClient, url=url, sequence=int, deadline_s=_DEADLINE_S)
        try:
            nonce = secrets.token_hex(16)
            said = await call(strangers, authorization="", tls_name="node").introduction(nonce)
            cluster_id, node_id = bytes.fromhex(said.cluster_id), bytes.fromhex(said.node_id)
            secret, name = (
                master.node_secret(cluster_id, node_id),
                authority.node_name(node_id),
            )
            if not url.startswith("https:"):  # where its certificate is the proof
                await _require_proof(said, secret, nonce, None if forwarded else url)
            client = call(pool, authorization=f"Bearer {secret}", tls_name=name)
            node = Node(NodeRecord(node_id, said.name, url, said.name), client)
            node.status = await client.status(_DEADLINE_S)
        except NodeError as error:
            notes.append(f"The node at {url} {error.detail}, or has another master key.")
        else:
            answered[url] = cluster_id, node

    notes: list[str] = []
    answered: dict[str, tuple[bytes, Node]] = {}
    await together(map(meet_one, urls))
    met: dict[bytes, dict[bytes, Node]] = defaultdict(dict)
    for cluster_id, node in (answered[url] for url in urls if url in answered):
        met[cluster_id].setdefault(node.record.id, node)
    if not met:
        raise SetupError(f"No node answered to this master key. {' '.join(notes[:1])}")
    cluster_id = max(met, key=lambda cluster_id: len(met[cluster_id]))
    nodes = sorted(met.pop(cluster_id).values(), key=lambda node: node.name)
    notes += [f"{it.name} is of another cluster." for own in met.values() for it in own.values()]

    return Met(cluster_id, nodes, notes)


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
