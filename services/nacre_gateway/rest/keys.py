"""Routes for access keys."""

from http import HTTPStatus

from fastapi import FastAPI, Request

from nacre_core.runtime.http.requests import read_json
from nacre_core.wire.access_keys import AccessKeyPage, AccessKeyRequest, NewAccessKey, RevokedKey
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_gateway.rest.parameters import After, Limit, json_body, takes
from nacre_store.api import AccessKeys


def add_routes(app: FastAPI, keys: AccessKeys) -> None:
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
