"""Routes for comparing files by their digests, and for uploads that can be resumed."""

from http import HTTPStatus
from typing import Annotated

from fastapi import FastAPI, Query, Request

from nacre_core.runtime.http.requests import read_json, while_connected
from nacre_core.wire.api import PAGE_ENTRIES_MAX, ObjectInfo
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.files import (
    PARTS_MAX,
    DigestRequest,
    FileInfo,
    FilePage,
    MetadataChange,
    Upload,
    UploadPage,
    UploadParts,
    UploadRequest,
)
from nacre_core.wire.names import DEFAULT_CONTENT_TYPE
from nacre_gateway.rest.buckets import BUCKET_PATH
from nacre_gateway.rest.parameters import (
    ANY_BYTES,
    After,
    Body,
    BucketName,
    CallersStore,
    Conditional,
    Key,
    Limit,
    Prefix,
    json_body,
    takes,
)
from nacre_store.api import Conditions, Description, Target, UploadPlan, UploadRecord
from nacre_store.api import Query as ListingQuery

_UPLOAD_PATH = f"{BUCKET_PATH}/uploads/{{key:path}}"

UploadId = Annotated[str, Query(pattern=r"^[0-9a-f]{1,64}$", description="Its id.")]


def add_routes(app: FastAPI) -> None:
    @app.get(f"{BUCKET_PATH}/files", dependencies=takes("prefix", "after", "limit"))
    async def list_files(
        store: CallersStore,
        bucket: BucketName,
        prefix: Prefix = "",
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> FilePage:
        """Objects with the digests that are on record. It reads no object."""
        return await store.file_page(bucket, ListingQuery(prefix, "", after, limit))

    @app.post(
        f"{BUCKET_PATH}/digests/{{key:path}}",
        dependencies=takes(),
        openapi_extra=json_body(DigestRequest),
    )
    async def digest_object(
        store: CallersStore, bucket: BucketName, key: Key, request: Request
    ) -> FileInfo:
        """Computes those that are not on record from the stored bytes, and records them."""
        asked = await read_json(request, DigestRequest)
        return await while_connected(request.scope, store.digest(bucket, key, asked))

    @app.put(
        f"{BUCKET_PATH}/metadata/{{key:path}}",
        dependencies=takes(),
        openapi_extra=json_body(MetadataChange),
    )
    async def set_metadata(
        store: CallersStore, bucket: BucketName, key: Key, conditions: Conditional, request: Request
    ) -> ObjectInfo:
        """Makes a new version with the same bytes, and moves none of them."""
        metadata = (await read_json(request, MetadataChange)).metadata
        return (await store.set_metadata(Target(bucket, key, conditions), metadata)).info

    _add_upload_routes(app)


def _add_upload_routes(app: FastAPI) -> None:
    @app.post(
        f"{BUCKET_PATH}/uploads",
        status_code=HTTPStatus.CREATED,
        dependencies=takes(),
        openapi_extra=json_body(UploadRequest),
    )
    async def begin_upload(store: CallersStore, bucket: BucketName, request: Request) -> Upload:
        """Of one object in parts. Each but the last needs 5 MiB or more."""
        asked = await read_json(request, UploadRequest)
        content_type = asked.content_type or DEFAULT_CONTENT_TYPE
        description = Description(content_type=content_type, metadata=asked.metadata)
        plan = UploadPlan(description=description, sha256=asked.sha256, origin=asked.origin)
        return _described(await store.begin_multipart(bucket, asked.key, plan))

    @app.get(f"{BUCKET_PATH}/uploads", dependencies=takes("prefix", "after", "limit"))
    async def list_uploads(
        store: CallersStore,
        bucket: BucketName,
        prefix: Prefix = "",
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> UploadPage:
        after_id, _, key = after.partition(":")
        found = await store.list_uploads(bucket, ListingQuery(prefix, "", key, limit), after_id)
        following = found.next and f"{found.entries[-1].id}:{found.entries[-1].key}"
        return UploadPage(uploads=[*map(_described, found.entries)], next=following)

    @app.get(_UPLOAD_PATH, dependencies=takes("upload"))
    async def list_parts(
        store: CallersStore, bucket: BucketName, key: Key, upload: UploadId
    ) -> UploadParts:
        _, parts = await store.multipart(bucket, key, upload).parts(0, PARTS_MAX)
        return UploadParts(sizes={part.number: part.size for part in parts})

    @app.put(
        _UPLOAD_PATH,
        status_code=HTTPStatus.NO_CONTENT,
        dependencies=takes("upload", "part"),
        openapi_extra={"requestBody": ANY_BYTES},
    )
    async def put_part(
        store: CallersStore,
        bucket: BucketName,
        key: Key,
        upload: UploadId,
        part: Annotated[int, Query(ge=1, le=PARTS_MAX)],
        incoming: Body,
    ) -> None:
        await store.multipart(bucket, key, upload).put_part(part, incoming)

    @app.post(_UPLOAD_PATH, dependencies=takes("upload"))
    async def complete_upload(
        store: CallersStore, bucket: BucketName, key: Key, upload: UploadId, request: Request
    ) -> ObjectInfo:
        """Reads all its parts back, and joins them only if they have the SHA-256 that was given."""
        await read_json(request, Document)
        completing = store.multipart(bucket, key, upload).complete_verified(Conditions())
        return (await while_connected(request.scope, completing)).info

    @app.delete(_UPLOAD_PATH, status_code=HTTPStatus.NO_CONTENT, dependencies=takes("upload"))
    async def abort_upload(
        store: CallersStore, bucket: BucketName, key: Key, upload: UploadId
    ) -> None:
        await store.multipart(bucket, key, upload).abort(Conditions())


def _described(upload: UploadRecord) -> Upload:
    plan = upload.plan
    metadata = plan.description.metadata
    return Upload(
        id=upload.id, key=upload.key, sha256=plan.sha256, metadata=metadata, origin=plan.origin
    )
