"""Routes for access keys, and for the administrator's token."""

from http import HTTPStatus

from fastapi import FastAPI, Request

from nacre_core.runtime.http.requests import read_json
from nacre_core.wire.access_keys import (
    AccessKeyPage,
    AccessKeyRequest,
    AdminSecrets,
    NewAccessKey,
    RevokedKey,
)
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.errors import ForbiddenError
from nacre_gateway.rest.parameters import After, CallersStore, Limit, json_body, takes
from nacre_store.api import AccessKeys, Keyring


def add_routes(app: FastAPI, keys: AccessKeys, keyring: Keyring) -> None:
    @app.post(
        "/v1/keys",
        status_code=HTTPStatus.CREATED,
        dependencies=takes(),
        openapi_extra=json_body(AccessKeyRequest),
    )
    async def create_key(request: Request) -> NewAccessKey:
        """Only this reply shows the key's secrets."""
        return await keys.create(await read_json(request, AccessKeyRequest))

    @app.get("/v1/keys", dependencies=takes("after", "limit"))
    async def list_keys(after: After = "", limit: Limit = PAGE_ENTRIES_MAX) -> AccessKeyPage:
        return await keys.page(after, limit)

    @app.delete("/v1/keys/{access_key}", dependencies=takes())
    async def revoke_key(access_key: str) -> RevokedKey:
        return await keys.revoke(access_key)

    @app.get("/v1/token", dependencies=takes())
    async def show_token(store: CallersStore) -> AdminSecrets:
        """For the master key's holder, whose proof of that stands in for the token."""
        if not store.access.has_master_key:
            raise ForbiddenError("This needs the master key. Run `nacre token show` where that is.")
        return (await keyring.current()).secrets

    @app.post("/v1/token/rotation", dependencies=takes())
    async def rotate_token(store: CallersStore, request: Request) -> AdminSecrets:
        """Replaces the administrator's token and S3 keys everywhere, and ends all sign-ins."""
        await read_json(request, Document)
        return await keyring.rotate(store.access.salt)
