"""The administrator's token and S3 keys, which derive from a salt in the catalog."""

import asyncio
import contextlib
import time
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.crypto.keys import MasterKey
from nacre_core.wire.access_keys import AdminSecrets
from nacre_core.wire.errors import AuthenticationError, UnavailableError
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.engine.database import Catalog

# No process uses a salt that it read longer ago, so a rotation that waits this long holds on all.
_FRESH_S = 0.5


class Admin(NamedTuple):
    salt: bytes
    secrets: AdminSecrets

    @classmethod
    def of(cls, master: MasterKey, salt: bytes) -> "Admin":
        access_key, secret_key = master.admin_access_key(salt)
        token = master.admin_token(salt)
        return cls(salt, AdminSecrets(token=token, access_key=access_key, secret_key=secret_key))


class Keyring:
    def __init__(self, catalog: Catalog, master: MasterKey, salt: bytes) -> None:
        self._catalog = catalog
        self._master = master
        self._admin = Admin.of(master, salt)
        self._read_at = -_FRESH_S
        self._turn = asyncio.Lock()

    async def current(self) -> Admin:
        """Or the last that was seen, since the administrator is needed to mend the catalog."""
        asked_at = time.monotonic()
        if asked_at - self._read_at >= _FRESH_S:
            async with self._turn:
                if asked_at - self._read_at >= _FRESH_S:
                    await self._read()
        return self._admin

    async def token(self) -> str:
        return (await self.current()).secrets.token

    async def rotate(self, seen: bytes | None) -> AdminSecrets:
        """With `seen`, only from that salt, so that a thief's request cannot follow the owner's."""

        def change(db: Connection) -> bytes:
            if seen not in (None, cluster.get(db).token_salt):
                raise AuthenticationError("This token has just been replaced. Use the new one.")
            return cluster.renew_salt(db)

        salt, journalled = await self._catalog.insist(change)
        await asyncio.sleep(_FRESH_S)
        return Admin.of(self._master, salt).secrets.model_copy(update={"journalled": journalled})

    async def _read(self) -> None:
        catalog = self._catalog
        with contextlib.suppress(UnavailableError):
            # A catalog that is behind may have the salt of a token that was replaced.
            if catalog.keeper and not catalog.epoch.is_cleared:
                await catalog.keeper.compare()
        began = time.monotonic()
        with contextlib.suppress(UnavailableError):
            if (salt := (await catalog.peek(cluster.get)).token_salt) != self._admin.salt:
                self._admin = Admin.of(self._master, salt)
        self._read_at = began
