"""Links that expire. Each holds all that it grants, sealed, so the catalog keeps nothing of it."""

import base64
import secrets
import time
from typing import NamedTuple

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import Connection

from nacre_core.wire.errors import ForbiddenError, ObjectNotFoundError
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.cluster.access import Access, Authenticator
from nacre_store.cluster.context import Cluster

_NONCE_BYTES = 12


class Shared(NamedTuple):
    bucket: str
    key: str
    version: str
    expires_at: int
    access_key: str | None  # its maker's
    salt: bytes  # of the administrator's token, if it is theirs


class Links:
    """A link has its maker's rights as they are when it is used."""

    def __init__(self, cluster: Cluster, authenticator: Authenticator) -> None:
        self._cipher = AESGCM(cluster.master.link_key())
        self._cluster = cluster
        self._authenticator = authenticator

    async def seal(self, access: Access, record: ObjectRecord, life_s: float) -> tuple[str, Shared]:
        salt = b"" if access.access_key else (await self._cluster.keyring.current()).salt
        name = record.info.bucket, record.info.key, record.id
        shared = Shared(*name, round(time.time() + life_s), access.access_key, salt)
        nonce = secrets.token_bytes(_NONCE_BYTES)
        sealed = nonce + self._cipher.encrypt(nonce, msgpack.packb(shared), None)
        return base64.urlsafe_b64encode(sealed).decode().rstrip("="), shared

    async def open(self, token: str) -> tuple[Shared, Access]:
        try:
            sealed = base64.urlsafe_b64decode(token + "==")
            packed = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)
        except (ValueError, InvalidTag):
            raise ForbiddenError("This link is not whole. Copy all of it.") from None
        if (shared := Shared(*msgpack.unpackb(packed))).expires_at <= time.time():
            raise ForbiddenError("This link has expired. Ask its sender for a new one.")
        if shared.access_key:
            access = await self._authenticator.access_of(shared.access_key)
        else:
            is_current = shared.salt == (await self._cluster.keyring.current()).salt
            access = Access(read_only=True, buckets=[shared.bucket]) if is_current else None
        if access is None:
            raise ForbiddenError("This link has been withdrawn. Ask its sender for a new one.")
        if not await self._cluster.catalog.look_up(_is_there, shared, access.viewer):
            raise ObjectNotFoundError("The file that was shared is gone. Ask its sender for it.")
        return shared, access


def _is_there(db: Connection, shared: Shared, viewer: float) -> bool:
    """Undo serves a version that was replaced, but not a file that its owner has deleted."""
    if (bucket := buckets.find(db, shared.bucket)) is None or bucket.info.deleted_at:
        return False
    record = objects.find_version(db, bucket, shared.key, shared.version, viewer)
    if record is None or record.state != "undo":
        return record is not None
    if record.info.version or bucket.info.versioning == "enabled":  # which keeps what is replaced
        return False
    current = objects.find_in(db, bucket, shared.key)
    return current is not None and current.stored.key_since <= record.info.modified_at.timestamp()
