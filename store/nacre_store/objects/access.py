"""Who is calling, and what they may do. S3 and REST are held to the same rights."""

import hmac
import re
from collections.abc import Collection
from dataclasses import dataclass

from nacre_core.coding.profile import Profile
from nacre_core.wire.api import Bucket
from nacre_core.wire.errors import ForbiddenError
from nacre_store.catalog.admin import access_keys
from nacre_store.cluster.context import Cluster

_ACCESS_KEY = re.compile(r"NACRE[A-Z2-7]{15}")
_ADVICE = "Ask the administrator for another, from `nacre key create`."


@dataclass(frozen=True)
class Access:
    administrator: bool = False
    read_only: bool = False
    buckets: Collection[str] | None = None  # None for all

    def require_read(self, bucket: str) -> None:
        if self.buckets is not None and bucket not in self.buckets:
            raise ForbiddenError(f"This access key is not for the bucket {bucket}. {_ADVICE}")

    def require_write(self, bucket: str) -> None:
        self.require_read(bucket)
        if self.read_only:
            raise ForbiddenError(f"This access key may only read. {_ADVICE}")

    # Together, these two keep a key from weakening a bucket by deleting it and making it anew.

    def require_may_create(self, bucket: Bucket, default_profile: str) -> None:
        is_weaker = Profile.parse(bucket.profile).m < Profile.parse(default_profile).m
        if not self.administrator and (is_weaker or bucket.grouping != "shell"):
            raise ForbiddenError(
                f"An access key may not make a bucket that is less safe than the default, "
                f"{default_profile} with shell grouping. Leave the settings out, or ask the "
                "administrator to make it."
            )

    def require_may_delete(self, bucket: Bucket, default_profile: str) -> None:
        is_safer = Profile.parse(bucket.profile).m > Profile.parse(default_profile).m
        if not self.administrator and is_safer:
            raise ForbiddenError(
                f"Bucket {bucket.name} has {bucket.profile}, which is safer than the default, so "
                "an access key may not delete it. Ask the administrator to."
            )

    def require_administrator(self) -> None:
        if not self.administrator:
            raise ForbiddenError(
                "An access key reaches only buckets and objects. Use the administrator's token. "
                "If NACRE_TOKEN holds this key's, unset it."
            )


ADMINISTRATOR = Access(administrator=True)


class Authenticator:
    """Asks the catalog each time, so a key that is revoked stops at once on every gateway."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog

    async def secret_of(self, access_key: str) -> tuple[str, Access] | None:
        own_key, own_secret = self._cluster.admin_access_key
        if access_key == own_key:
            return own_secret, ADMINISTRATOR
        access = await self._access_of(access_key)
        return (self._cluster.master.access_secrets(access_key)[0], access) if access else None

    async def access_for(self, token: str) -> Access | None:
        if hmac.compare_digest(token.encode(), self._cluster.token.encode()):
            return ADMINISTRATOR
        access_key = token.removeprefix("nacre_").partition("_")[0]
        _, expected = self._cluster.master.access_secrets(access_key)
        if not hmac.compare_digest(token.encode(), expected.encode()):
            return None
        return await self._access_of(access_key)

    async def _access_of(self, access_key: str) -> Access | None:
        if not _ACCESS_KEY.fullmatch(access_key):
            return None
        key = await self._catalog.look_up(access_keys.find, access_key)
        if key is None or key.revoked_at:
            return None
        return Access(read_only=key.read_only, buckets=key.buckets)
