"""Routes for buckets, and for listing what they hold."""

from http import HTTPStatus
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response

from nacre_auditor.store.store import Store
from nacre_core.runtime.requests import read_json
from nacre_core.wire.api import PAGE_ENTRIES_MAX, Bucket, BucketPage, BucketSettings, ObjectPage
from nacre_gateway.rest.parameters import After, BucketName, Limit, json_body, takes

BUCKET_PATH = "/v1/buckets/{bucket}"


def add_routes(app: FastAPI, store: Store) -> None:
    @app.get("/v1/buckets", dependencies=takes("after", "limit"))
    async def list_buckets(after: After = "", limit: Limit = PAGE_ENTRIES_MAX) -> BucketPage:
        return await store.list_buckets(after, limit)

    @app.put(
        BUCKET_PATH,
        status_code=HTTPStatus.CREATED,
        responses={200: {"model": Bucket, "description": "It existed, with these settings."}},
        dependencies=takes(),
        openapi_extra=json_body(BucketSettings),
    )
    async def create_bucket(bucket: BucketName, request: Request, response: Response) -> Bucket:
        created, new = await store.create_bucket(bucket, await read_json(request, BucketSettings))
        response.status_code = HTTPStatus.CREATED if new else HTTPStatus.OK
        return created

    @app.get(BUCKET_PATH, dependencies=takes())
    async def get_bucket(bucket: BucketName) -> Bucket:
        return await store.bucket(bucket)

    @app.patch(BUCKET_PATH, dependencies=takes(), openapi_extra=json_body(BucketSettings))
    async def change_bucket(bucket: BucketName, request: Request) -> Bucket:
        """The new settings hold for later writes. Stored objects keep theirs."""
        return await store.change_bucket(bucket, await read_json(request, BucketSettings))

    @app.delete(BUCKET_PATH, status_code=HTTPStatus.NO_CONTENT, dependencies=takes())
    async def delete_bucket(bucket: BucketName) -> None:
        """Only an empty bucket can be deleted."""
        await store.delete_bucket(bucket)

    @app.get(f"{BUCKET_PATH}/objects", dependencies=takes("prefix", "delimiter", "after", "limit"))
    async def list_objects(
        bucket: BucketName,
        prefix: Annotated[str, Query(description="Only keys that begin so.")] = "",
        delimiter: Annotated[str, Query(description="Usually `/`, to list one level.")] = "",
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> ObjectPage:
        """In the byte order of the keys' UTF-8."""
        return await store.list_objects(bucket, prefix, delimiter, after, limit)
