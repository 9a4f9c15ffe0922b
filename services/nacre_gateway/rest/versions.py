"""Routes for a bucket's past."""

from typing import Annotated

from fastapi import FastAPI, Query, Request

from nacre_core.runtime.http.requests import read_json
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import check_key
from nacre_core.wire.versions import RestoreRequest, RestoreStep, VersionPage
from nacre_gateway.rest.buckets import BUCKET_PATH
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


def add_routes(app: FastAPI) -> None:
    @app.get(
        f"{BUCKET_PATH}/versions",
        dependencies=takes("key", "prefix", "delimiter", "deleted", "after", "limit"),
    )
    async def list_versions(
        store: CallersStore,
        bucket: BucketName,
        key: Annotated[str | None, Query(description="Only this one.")] = None,
        prefix: Prefix = "",
        delimiter: Delimiter = "",
        deleted: Annotated[bool, Query(description="The last of each key that is gone.")] = False,
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> VersionPage:
        """With those that only undo keeps. It also works on a bucket that was deleted."""
        if key is not None and (prefix or delimiter or deleted):
            raise InvalidRequestError("`key` takes no `prefix`, `delimiter` or `deleted`.")
        query = ListingQuery(prefix if key is None else check_key(key), delimiter, after, limit)
        return await store.version_page(bucket, query, only_key=key is not None, deleted=deleted)

    @app.post(
        f"{BUCKET_PATH}/restore", dependencies=takes(), openapi_extra=json_body(RestoreRequest)
    )
    async def restore(store: CallersStore, bucket: BucketName, request: Request) -> RestoreStep:
        """One step of putting files, and a deleted bucket, back as they were. No data moves."""
        return await store.restore(bucket, await read_json(request, RestoreRequest))
