"""Making, listing and revoking access keys."""

import base64
import secrets
from datetime import UTC, datetime

from nacre_core.wire.access_keys import AccessKeyPage, AccessKeyRequest, NewAccessKey, RevokedKey
from nacre_core.wire.names import check_bucket_name
from nacre_store.catalog.admin import access_keys
from nacre_store.cluster.context import Cluster


class AccessKeys:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def create(self, request: AccessKeyRequest) -> NewAccessKey:
        buckets = request.buckets and sorted(set(map(check_bucket_name, request.buckets)))
        access_key = "NACRE" + base64.b32encode(secrets.token_bytes(10)).decode()[:15]
        secret_key, token = self._cluster.master.access_secrets(access_key)
        key = NewAccessKey(
            access_key=access_key,
            label=request.label,
            read_only=request.read_only,
            buckets=buckets,
            created_at=datetime.now(UTC),
            revoked_at=None,
            secret_key=secret_key,
            token=token,
        )
        await self._catalog.write(access_keys.add, key)
        return key

    async def page(self, after: str, limit: int) -> AccessKeyPage:
        return await self._catalog.read(access_keys.page, after, limit)

    async def revoke(self, access_key: str) -> RevokedKey:
        key, journalled = await self._catalog.insist(access_keys.revoke, access_key)
        return RevokedKey(**dict(key), journalled=journalled)
