"""Routes for public reading, and for links."""

from fastapi import FastAPI, Request

from nacre_core.runtime.http.requests import read_json
from nacre_core.wire.sharing import Link, LinkRequest, PublicChange, Publicity
from nacre_gateway import links
from nacre_gateway.rest.buckets import BUCKET_PATH
from nacre_gateway.rest.parameters import BucketName, CallersStore, Key, json_body, takes
from nacre_store.api import Backend


def add_routes(app: FastAPI, backend: Backend) -> None:
    @app.get(f"{BUCKET_PATH}/public", dependencies=takes())
    async def get_public(store: CallersStore, bucket: BucketName) -> Publicity:
        return await store.publicity(bucket)

    @app.post(f"{BUCKET_PATH}/public", dependencies=takes(), openapi_extra=json_body(PublicChange))
    async def change_public(store: CallersStore, bucket: BucketName, request: Request) -> Publicity:
        """Only the administrator may open or unblock. What is open is read over S3, unsigned."""
        return await store.change_public(bucket, await read_json(request, PublicChange))

    @app.post(
        f"{BUCKET_PATH}/links/{{key:path}}",
        dependencies=takes(),
        openapi_extra=json_body(LinkRequest),
    )
    async def create_link(
        store: CallersStore, bucket: BucketName, key: Key, request: Request
    ) -> Link:
        """It ends early if its maker's key is revoked, or the administrator's token replaced."""
        asked = await read_json(request, LinkRequest)
        return await links.make(backend, request.scope, store, (bucket, key), asked)
