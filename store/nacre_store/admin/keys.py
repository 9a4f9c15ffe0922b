"""Making, listing and revoking access keys, and ending sign-ins."""

import base64
import secrets
from datetime import UTC, datetime

from nacre_core.wire.access_keys import AccessKeyPage, AccessKeyRequest, NewAccessKey, RevokedKey
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import check_bucket_name, check_prefix
from nacre_store.catalog.admin import access_keys, sign_outs
from nacre_store.cluster.context import Cluster


class AccessKeys:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def create(self, request: AccessKeyRequest) -> NewAccessKey:
        buckets = request.buckets and sorted(set(map(check_bucket_name, request.buckets)))
        access_key = "NACRE" + base64.b32encode(secrets.token_bytes(10)).decode()[:15]
        secret_key, token = self._cluster.master.access_secrets(access_key)
        _check(request)
        key = NewAccessKey(
            **request.model_dump(exclude={"buckets"}, exclude_none=True),
            access_key=access_key,
            buckets=buckets,
            created_at=datetime.now(UTC),
            revoked_at=None,
            secret_key=secret_key,
            token=token,
            url=self._cluster.public_url,
        )
        await self._catalog.write(access_keys.add, key)
        return key

    async def page(self, after: str, limit: int) -> AccessKeyPage:
        return await self._catalog.read(access_keys.page, after, limit)

    async def revoke(self, access_key: str) -> RevokedKey:
        key, journalled = await self._catalog.insist(access_keys.revoke, access_key)
        return RevokedKey(**dict(key), journalled=journalled)


class SignOuts:
    def __init__(self, cluster: Cluster) -> None:
        self._catalog = cluster.catalog

    async def add(self, sign_in_id: bytes, life_s: float) -> None:
        await self._catalog.insist(sign_outs.add, sign_in_id, life_s)

    async def has(self, sign_in_id: bytes) -> bool:
        return await self._catalog.peek(sign_outs.has, sign_in_id)


def _check(request: AccessKeyRequest) -> None:
    check_prefix(request.prefix or "")
    if request.read_only + request.add_only + request.bypass_governance > 1:
        raise InvalidRequestError(
            "A key may be read-only, or add-only, or may bypass governance. Choose one."
        )
    if request.expires_at and request.expires_at <= datetime.now(UTC):
        raise InvalidRequestError("The key would have expired already. Give a later time.")
