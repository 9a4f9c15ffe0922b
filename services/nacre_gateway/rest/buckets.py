"""Routes for buckets, and for listing what they hold."""

from http import HTTPStatus
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response

from nacre_core.runtime.http.requests import read_json
from nacre_core.wire.api import PAGE_ENTRIES_MAX, Bucket, BucketPage, BucketSettings, ObjectPage
from nacre_gateway.rest.parameters import (
    After,
    BucketName,
    CallersStore,
    Delimiter,
    Limit,
    Prefix,
    json_body,
    takes,
)
from nacre_store.api import Query as ListingQuery

BUCKETS_PATH = "/v1/buckets"
BUCKET_PATH = f"{BUCKETS_PATH}/{{bucket}}"


def add_routes(app: FastAPI) -> None:
    @app.get(BUCKETS_PATH, dependencies=takes("after", "limit", "deleted"))
    async def list_buckets(
        store: CallersStore,
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
        deleted: Annotated[bool, Query(description="Those that can be restored.")] = False,
    ) -> BucketPage:
        found = await store.list_buckets(after, limit, deleted=deleted)
        return BucketPage(buckets=[record.info for record in found.entries], next=found.next)

    @app.put(
        BUCKET_PATH,
        status_code=HTTPStatus.CREATED,
        responses={200: {"model": Bucket, "description": "It existed, with these settings."}},
        dependencies=takes(),
        openapi_extra=json_body(BucketSettings),
    )
    async def create_bucket(
        store: CallersStore, bucket: BucketName, request: Request, response: Response
    ) -> Bucket:
        created, new = await store.create_bucket(bucket, await read_json(request, BucketSettings))
        response.status_code = HTTPStatus.CREATED if new else HTTPStatus.OK
        return created

    @app.get(BUCKET_PATH, dependencies=takes())
    async def get_bucket(store: CallersStore, bucket: BucketName) -> Bucket:
        return (await store.bucket(bucket)).info

    @app.patch(BUCKET_PATH, dependencies=takes(), openapi_extra=json_body(BucketSettings))
    async def change_bucket(store: CallersStore, bucket: BucketName, request: Request) -> Bucket:
        """A new profile holds for later writes. Stored objects keep theirs."""
        return await store.change_bucket(bucket, await read_json(request, BucketSettings))

    @app.delete(BUCKET_PATH, status_code=HTTPStatus.NO_CONTENT, dependencies=takes())
    async def delete_bucket(store: CallersStore, bucket: BucketName) -> None:
        """Only an empty bucket can be deleted."""
        await store.delete_bucket(bucket)

    @app.get(f"{BUCKET_PATH}/objects", dependencies=takes("prefix", "delimiter", "after", "limit"))
    async def list_objects(
        store: CallersStore,
        bucket: BucketName,
        prefix: Prefix = "",
        delimiter: Delimiter = "",
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> ObjectPage:
        """In the byte order of the keys' UTF-8."""
        found = await store.list_objects(bucket, ListingQuery(prefix, delimiter, after, limit))
        infos = [stored.info for stored in found.entries]
        is_empty = not (infos or found.prefixes or after)
        similar = await store.similar(bucket, prefix, is_prefix=True) if is_empty else None
        return ObjectPage(objects=infos, prefixes=found.prefixes, next=found.next, similar=similar)
