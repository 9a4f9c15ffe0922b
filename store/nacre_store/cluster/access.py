"""Who is calling, and what they may do. S3 and REST are held to the same rights."""

import hmac
import re
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from nacre_core.coding.profile import Profile
from nacre_core.crypto.keys import PROOF_LIFE_S, PROOF_PREFIX
from nacre_core.wire.api import Bucket
from nacre_core.wire.errors import ForbiddenError
from nacre_core.wire.events import ADMINISTRATOR
from nacre_store.catalog.admin import access_keys
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.objects import WITHOUT_UNDO
from nacre_store.cluster.context import Cluster

_ACCESS_KEY = re.compile(r"NACRE[A-Z2-7]{15}")
_PROOF = re.compile(f"{PROOF_PREFIX}([0-9]{{1,12}})_")
_ADVICE = "Ask the administrator for another, from `nacre key create`."


@dataclass(frozen=True)
class Access:
    administrator: bool = False
    read_only: bool = False
    buckets: Collection[str] | None = None  # None for all
    add_only: bool = False
    prefix: str = ""
    bypass_governance: bool = False
    access_key: str | None = None
    viewer: float = 0.0  # see `namespace.objects`
    salt: bytes | None = None  # of the administrator's token that was shown
    has_master_key: bool = False
    is_anonymous: bool = False  # then it has no bucket, and only what asks for this lets it in

    def without_undo(self) -> "Access":
        """As S3 sees things."""
        return replace(self, viewer=WITHOUT_UNDO)

    @property
    def actor(self) -> str:
        """As the log names it."""
        return self.access_key or ADMINISTRATOR

    @property
    def may_change(self) -> bool:
        return not (self.read_only or self.add_only)

    def require_read(self, bucket: str, key: str | None = None) -> None:
        if self.buckets is not None and bucket not in self.buckets:
            raise ForbiddenError(f"This access key is not for the bucket {bucket}. {_ADVICE}")
        if key is not None and not key.startswith(self.prefix):
            raise self._outside()

    def require_list(self, bucket: str, prefix: str) -> None:
        """A listing above the key's own prefix is narrowed to it."""
        self.require_read(bucket, None if self.prefix.startswith(prefix) else prefix)

    def require_write(self, bucket: str, key: str | None = None) -> None:
        """Enough to make a new object."""
        self.require_read(bucket, key)
        if self.read_only:
            raise ForbiddenError(f"This access key may only read. {_ADVICE}")

    def require_change(self, bucket: str, key: str | None = None) -> None:
        self.require_write(bucket, key)
        if self.add_only:
            raise ForbiddenError(f"This access key may only add objects. {_ADVICE}")

    def require_manage(self, bucket: str) -> None:
        """For what touches the whole bucket."""
        self.require_change(bucket, "")

    def require_bypass(self, what: str) -> None:
        if not self.bypass_governance:
            raise ForbiddenError(
                f"This access key may not {what}. That needs the administrator, or a key that was "
                "made with --bypass-governance."
            )

    def require_may_publish(self, does: bool) -> None:
        if does:
            self.require_administrator("make anything public")

    def require_master_key(self, locked: BucketRecord | None, what: str) -> None:
        """Else a stolen token could move locked data to where it can be destroyed."""
        if locked and not self.has_master_key:
            raise ForbiddenError(
                f"Bucket {locked.info.name} has versions under a compliance lock, so {what} needs "
                "the master key too. Add --master-key FILE."
            )

    def _outside(self) -> ForbiddenError:
        return ForbiddenError(
            f"This access key reaches only the keys that begin with {self.prefix!r}. {_ADVICE}"
        )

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

    def require_administrator(self, what: str = "") -> None:
        if not self.administrator:
            why = f"may not {what}" if what else "reaches only buckets and objects"
            raise ForbiddenError(
                f"An access key {why}. Use the administrator's token. "
                "If NACRE_TOKEN holds this key's, unset it."
            )


_ADMINISTRATOR = Access(administrator=True, bypass_governance=True)
_ADMINISTRATOR_IN_S3 = _ADMINISTRATOR.without_undo()
ANONYMOUS = Access(read_only=True, buckets=(), viewer=WITHOUT_UNDO, is_anonymous=True)


class Authenticator:
    """Asks the catalog each time, so a key that is revoked stops at once on every gateway."""

    def __init__(self, cluster: Cluster) -> None:
        self._keyring = cluster.keyring
        self._master = cluster.master
        self._catalog = cluster.catalog

    async def secret_of(self, access_key: str) -> tuple[str, Access] | None:
        admin = (await self._keyring.current()).secrets
        if access_key == admin.access_key:
            return admin.secret_key, _ADMINISTRATOR_IN_S3
        if access := await self.access_of(access_key):
            return self._master.access_secrets(access_key)[0], access.without_undo()
        return None

    async def access_for(self, token: str) -> Access | None:
        admin = await self._keyring.current()
        if _is_same(token, admin.secrets.token):
            return replace(_ADMINISTRATOR, salt=admin.salt)
        if proof := _PROOF.match(token):
            is_recent = abs(time.time() - int(proof[1])) <= PROOF_LIFE_S
            is_true = is_recent and _is_same(token, self._master.proof(int(proof[1])))
            return replace(_ADMINISTRATOR, has_master_key=True) if is_true else None
        access_key = token.removeprefix("nacre_").partition("_")[0]
        if not _is_same(token, self._master.access_secrets(access_key)[1]):
            return None
        return await self.access_of(access_key)

    async def access_of(self, access_key: str) -> Access | None:
        if not _ACCESS_KEY.fullmatch(access_key):
            return None
        key = await self._catalog.look_up(access_keys.find, access_key)
        if key is None or key.revoked_at or (key.expires_at and key.expires_at < datetime.now(UTC)):
            return None
        return Access(
            read_only=key.read_only,
            buckets=key.buckets,
            add_only=key.add_only,
            prefix=key.prefix,
            bypass_governance=key.bypass_governance,
            access_key=access_key,
            viewer=key.created_at.timestamp(),
        )


def _is_same(given: str, true: str) -> bool:
    return hmac.compare_digest(given.encode(), true.encode())
