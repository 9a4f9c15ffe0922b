"""What a gateway does for the holder of a grant. It never lends them the cluster's own rights."""

import contextlib
import json
import math
import time
from collections.abc import Sequence

from cryptography.hazmat.primitives.keywrap import aes_key_wrap
from sqlalchemy import Connection

from nacre_core.buffers import MIB, Buffer
from nacre_core.nodes import rights
from nacre_core.nodes.client import NodeError
from nacre_core.reports.chain import Link
from nacre_core.runtime.http.client import Reply
from nacre_core.wire.errors import ForbiddenError, NotFoundError
from nacre_core.wire.grants import GrantInfo, WitnessVerdict
from nacre_core.wire.manifests import (
    FINGERPRINT_BYTES,
    PAGE_SEGMENTS_MAX,
    ListedSegment,
    Manifest,
    ManifestRequest,
    Successors,
    WrappedKey,
)
from nacre_core.wire.node import GRANTED_PATHS, NodeAwayError
from nacre_core.wire.reports import ChainHead
from nacre_store.admin.grants import granted_nodes
from nacre_store.catalog.admin import grants, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.namespace import buckets, folders, manifest
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.storage import segments, successions
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import reports
from nacre_store.cluster.context import Cluster

_RELAYED_BYTES_MAX = 8 * MIB
# A stretch of the manifest ends once so many have been read, so that no call takes long.
_PAGE_EXTENTS = 20_000


class Outsiders:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._key = cluster.master.signing_key()

    async def admit(self, right: str) -> GrantInfo:
        return await self._catalog.look_up(self._admit, right, self._cluster.id)

    async def admit_to_node(self, right: str, name: str) -> tuple[GrantInfo, NodeRecord]:
        def admit(db: Connection) -> tuple[GrantInfo, NodeRecord]:
            try:
                node = nodes.get(db, name)
            except NotFoundError:
                raise ForbiddenError(rights.NOT_FOR_HERE) from None
            return self._admit(db, right, node.id), node

        return await self._catalog.look_up(admit)

    async def relay(self, node: NodeRecord, right: str, path: str, body: Buffer) -> Reply:
        """Under the outsider's own right, so that the node checks it too, and every ticket."""
        if path not in GRANTED_PATHS:
            raise ForbiddenError("A grant allows challenges and reads, and nothing else.")
        client = self._cluster.roster.client_for(node, f"{rights.SCHEME} {right}")
        try:
            return await client.relay(path, body, _RELAYED_BYTES_MAX)
        except NodeError:
            raise NodeAwayError(f"{node.name} gave the gateway no answer. Retry later.") from None

    async def hear(self, grant: GrantInfo, said: WitnessVerdict) -> None:
        await self._catalog.record(grants.set_witness, grant.id, said)

    async def manifest(self, grant: GrantInfo, asked: ManifestRequest) -> Manifest:
        return await self._catalog.read(self._manifest, grant, asked)

    def _admit(self, db: Connection, right: str, subject_id: bytes) -> GrantInfo:
        info = grants.find(db, rights.check_right(self._key.public, subject_id, right, ()))
        if info is None or info.revoked_at:
            raise ForbiddenError(rights.REVOKED)
        return info

    def _manifest(self, db: Connection, grant: GrantInfo, asked: ManifestRequest) -> Manifest:
        self._require_valid(db, grant)
        members, part = nodes.every(db), _Part(db, buckets.find(db, grant.bucket))
        names = {node.id: node.name for node in members}
        fields = part.stretch(asked, names) if asked.ids is None else part.look_up(asked, names)
        if asked.ids is None and not asked.after:
            fields |= part.totals() | self._of_chain(db, asked.report_number)
        master = self._cluster.master
        keys = [
            WrappedKey(
                id=key_id.hex(),
                key=aes_key_wrap(master.grant_secret(grant.id), master.grant_key(key_id)).hex(),
                ticket=rights.ticket(self._key, grant.id, key_id).hex(),
            )
            for key_id in sorted(part.key_ids)
        ]
        own = {"grant_id": grant.id, "nonce": asked.nonce, "keys": keys}
        found = Manifest.model_validate(
            fields | own | {"nodes": granted_nodes(self._cluster, grant, members)}
        )
        return Manifest.model_validate(self._key.signed("manifest", found.model_dump(mode="json")))

    def _require_valid(self, db: Connection, grant: GrantInfo) -> None:
        """Again in this snapshot, whose keys may be newer than the grant's admission."""
        now = grants.find(db, grant.id)
        if now is None or now.revoked_at:
            raise ForbiddenError(rights.REVOKED)
        if now.expires_at.timestamp() <= time.time():
            raise ForbiddenError(rights.EXPIRED)

    def _of_chain(self, db: Connection, number: int) -> dict[str, object]:
        said = {"cluster_id": self._cluster.id.hex(), **reports.last_link(db)._asdict()}
        found: dict[str, object] = {
            "head": ChainHead.model_validate(self._key.signed("head", said))
        }
        with contextlib.suppress(NotFoundError):
            found["report_digest"] = Link.of(json.loads(reports.text(db, str(number)))).digest
        return found


class _Part:
    """Of a bucket's manifest. That of a bucket which is gone is empty."""

    def __init__(self, db: Connection, bucket: BucketRecord | None) -> None:
        self._db = db
        self._bucket = bucket
        self.key_ids = set[bytes]()

    def totals(self) -> dict[str, object]:
        if self._bucket is None:
            return {"file_count": 0, "file_bytes": 0}
        found = folders.totals(self._db, self._bucket.id, folders.KeyRange())
        return {"file_count": found.file_count, "file_bytes": found.size}

    def stretch(self, asked: ManifestRequest, names: dict[bytes, str]) -> dict[str, object]:
        page, until = list[PlacedSegment](), asked.until
        if self._bucket:
            scope, after = segments.Scope(self._bucket.id), bytes.fromhex(asked.after)
            page = segments.page(self._db, scope, after, PAGE_SEGMENTS_MAX + 1)
        page = [it for it in page if until is None or it.segment.id.hex() <= until]
        entries = self._listed(page[:PAGE_SEGMENTS_MAX], names, _PAGE_EXTENTS)
        if len(entries) < len(page):
            until = page[len(entries) - 1].segment.id.hex()
        joined, size = bytes.fromhex(asked.known), FINGERPRINT_BYTES
        known = {joined[at : at + size]: at // size for at in range(0, len(joined), size)}
        changed = [it for it in entries if known.pop(it.fingerprint, None) is None]
        return {"segments": changed, "until": until, "unmatched": sorted(known.values())}

    def look_up(self, asked: ManifestRequest, names: dict[bytes, str]) -> dict[str, object]:
        ids = list(map(bytes.fromhex, asked.ids or ()))
        if not asked.with_successors:
            return {"segments": self._listed(list(self._own(ids).values()), names)}
        heirs = {it: self._own(successions.heirs(self._db, it)) for it in ids}
        every = {new_id: it for own in heirs.values() for new_id, it in own.items()}
        return {
            "segments": self._listed(list(every.values()), names),
            "successors": {
                old.hex(): Successors(
                    size=successions.moved_bytes(self._db, old), ids=[it.hex() for it in own]
                )
                for old, own in heirs.items()
                if own
            },
        }

    def _own(self, ids: Sequence[bytes]) -> dict[bytes, PlacedSegment]:
        found = segments.needed(self._db, ids) if self._bucket and ids else {}
        return {
            at: it for at, it in found.items() if self._bucket and it.bucket_id == self._bucket.id
        }

    def _listed(
        self,
        placed: Sequence[PlacedSegment],
        names: dict[bytes, str],
        extents_max: float = math.inf,
    ) -> list[ListedSegment]:
        found = list[ListedSegment]()
        for entry, cost in (
            manifest.listed(self._db, self._bucket, placed, names) if self._bucket else ()
        ):
            self.key_ids.add(placed[len(found)].segment.key_ids.grant)
            found.append(entry)
            if (extents_max := extents_max - cost) <= 0:
                break
        return found
