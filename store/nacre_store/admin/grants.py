"""Making and revoking grants."""

import math
import time
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_core.crypto import authority
from nacre_core.nodes import rights
from nacre_core.wire.grants import (
    GRANT_SEGMENTS_MAX,
    Grant,
    GrantedNode,
    GrantedSegment,
    GrantInfo,
    GrantRequest,
    Revocation,
)
from nacre_core.wire.names import check_bucket_name
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import grants, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.namespace import buckets, folders
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage import segments
from nacre_store.cluster.context import Cluster

_SEGMENTS_PER_LOOKUP = 1000


async def create_grant(cluster: Cluster, request: GrantRequest, own_url: str) -> Grant:
    info = GrantInfo(
        id=cluster_table.new_id().hex(),
        bucket=check_bucket_name(request.bucket),
        label=request.label,
        # Before the manifest is read: whatever that lists was meant to be there at this time.
        created_at=datetime.now(UTC),
        expires_at=moment(math.ceil(time.time() + request.days * 24 * 3600)),
        revoked_at=None,
    )

    def add(db: Connection) -> None:
        buckets.again(db, bucket)
        grants.add(db, info)

    bucket = await cluster.catalog.read(buckets.get, info.bucket)
    grant = await cluster.catalog.read(_compose, cluster, info, cluster.public_url or own_url)
    await cluster.catalog.write(add)
    await cluster.roster.probe()  # so that a node which has just started is ready for it
    return grant


async def revoke_grant(cluster: Cluster, grant_id: str) -> Revocation:
    info, journalled = await cluster.catalog.insist(grants.revoke, grant_id)
    await cluster.roster.probe()
    untold = [node.name for node in cluster.roster.nodes if node.problem]
    return Revocation(**dict(info), nodes_untold=untold, journalled=journalled)


def granted_nodes(
    cluster: Cluster, info: GrantInfo, members: list[NodeRecord]
) -> list[GrantedNode]:
    key, expires_at = cluster.master.signing_key(), int(info.expires_at.timestamp())
    return [
        GrantedNode(
            name=node.name,
            url=node.url,
            right=rights.right(key, info.id, expires_at, node.id),
            tls_name=authority.node_name(node.id),
        )
        for node in members
    ]


def _compose(db: Connection, cluster: Cluster, info: GrantInfo, url: str) -> Grant:
    key, expires_at = cluster.master.signing_key(), int(info.expires_at.timestamp())
    scope, members = segments.Scope(buckets.get(db, info.bucket).id), nodes.every(db)
    places = {node.id: at for at, node in enumerate(members)}
    manifest: list[GrantedSegment] = []
    key_ids, after = set(), b""
    while page := segments.page(db, scope, after, _SEGMENTS_PER_LOOKUP):
        for segment, _, fragments in page:
            key_ids.add(segment.key_ids.grant)
            entry = GrantedSegment(
                header=segment.header(0).hex(),
                ticket=rights.ticket(key, info.id, segment.id).hex(),
                fragments=[(name.generation, places[node_id]) for name, node_id, _ in fragments],
                unwritten=[name.number for name, _, written in fragments if not written],
            )
            manifest.append(entry)
        if len(manifest) > GRANT_SEGMENTS_MAX:
            manifest, key_ids = [], set()  # its holder gets them from a gateway
            break
        after = page[-1].segment.id
    totals = folders.totals(db, scope.bucket_id, folders.KeyRange())
    grant = Grant(
        file_count=totals.file_count,
        file_bytes=totals.size,
        **info.model_dump(include={"id", "bucket", "created_at", "expires_at"}),
        cluster_id=cluster.id.hex(),
        keys={key_id.hex(): cluster.master.grant_key(key_id).hex() for key_id in key_ids},
        nodes=granted_nodes(cluster, info, members),
        authority=authority.root(cluster.master),
        segments=manifest,
        url=url,
        right=rights.right(key, info.id, expires_at, cluster.id),
        secret=cluster.master.grant_secret(info.id).hex(),
        signer=key.public.hex(),
    )
    signature = key.signed("grant", grant.model_dump(mode="json"))["signature"]
    return grant.model_copy(update={"signature": signature})
