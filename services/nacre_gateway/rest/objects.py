"""Routes for one object."""

import re
from http import HTTPStatus
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Header, Query, Request, Response

from nacre_core.runtime.http.unheeded import CONDITIONS
from nacre_core.wire.api import ObjectDetail, ObjectInfo
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import DEFAULT_CONTENT_TYPE, METADATA_HEADER_PREFIX, VERSION_HEADER
from nacre_gateway import delivery
from nacre_gateway.content import Asked, Content
from nacre_gateway.rest.buckets import BUCKET_PATH, BUCKETS_PATH
from nacre_gateway.rest.parameters import (
    ANY_BYTES,
    Body,
    BucketName,
    CallersStore,
    Conditional,
    Key,
    OptionalHeader,
    Version,
    takes,
)
from nacre_store.api import Description, Stored, Target

OBJECT_PATH = f"{BUCKET_PATH}/objects/{{key:path}}"

_OF_AN_OBJECT = re.compile(f"{BUCKETS_PATH}/[^/]+/(objects|metadata)/")
_READ_STATUSES = {200: "The object.", 206: "The range.", 304: "The client's copy is current."}


def heeded_at(path: str) -> tuple[str, ...]:
    if not (match := _OF_AN_OBJECT.match(path)):
        return ()
    return (*CONDITIONS, "content-range") if match[1] == "objects" else CONDITIONS


def add_routes(app: FastAPI) -> None:
    @app.get(OBJECT_PATH, name="get_object", **_read_route(ANY_BYTES))
    @app.head(OBJECT_PATH, name="head_object", **_read_route({}))
    async def read_object(
        store: CallersStore,
        bucket: BucketName,
        key: Key,
        conditions: Conditional,
        byte_range: Annotated[str | None, Header(alias="range", examples=["bytes=0-99"])] = None,
        if_range: OptionalHeader = None,
        version: Version = None,
    ) -> Response:
        """Every byte is verified before it is sent. A reply that cannot go on is cut."""
        asked = Asked(bucket, key, conditions, byte_range, if_range, version=version)
        return Content(store, asked, _headers)

    @app.put(
        OBJECT_PATH,
        status_code=HTTPStatus.CREATED,
        responses={200: {"model": ObjectInfo, "description": "It replaced an object."}},
        dependencies=takes("trailer"),
        openapi_extra={"requestBody": ANY_BYTES},
    )
    async def put_object(
        store: CallersStore,
        bucket: BucketName,
        key: Key,
        conditions: Conditional,
        request: Request,
        response: Response,
        incoming: Body,
        trailer: Annotated[
            Literal["sha256"] | None, Query(description="The body ends in these 32 bytes.")
        ] = None,
    ) -> ObjectInfo:
        """Replies once the object is durable. Keeps Content-Type and X-Nacre-Meta-* headers.

        A digest in Content-Digest, Repr-Digest or Content-MD5 is verified.
        """
        incoming = delivery.with_trailer(incoming) if trailer else incoming
        if "content-range" in request.headers or "range" in request.headers:
            raise InvalidRequestError(
                "A PUT stores a whole object. To overwrite a range, use PATCH."
            )
        content_type = request.headers.get("content-type") or DEFAULT_CONTENT_TYPE
        description = Description.model_construct(
            content_type=content_type, metadata=_metadata(request)
        )
        (info, *_), new = await store.put(Target(bucket, key, conditions), description, incoming)
        response.status_code = HTTPStatus.CREATED if new else HTTPStatus.OK
        response.headers["ETag"] = info.etag
        return info

    @app.delete(
        OBJECT_PATH,
        status_code=HTTPStatus.NO_CONTENT,
        dependencies=takes("version", "bypass_governance"),
    )
    async def delete_object(
        store: CallersStore,
        bucket: BucketName,
        key: Key,
        conditions: Conditional,
        request: Request,
        version: Version = None,
        bypass_governance: bool = False,
    ) -> None:
        if "content-range" in request.headers or "range" in request.headers:
            raise InvalidRequestError(
                "A DELETE removes a whole object. To remove a range, use PATCH."
            )
        await store.delete(Target(bucket, key, conditions, version), bypass=bypass_governance)

    @app.get(f"{BUCKET_PATH}/info/{{key:path}}", dependencies=takes("version"))
    async def describe_object(
        store: CallersStore, bucket: BucketName, key: Key, version: Version = None
    ) -> ObjectDetail:
        """The object's attributes, where it is kept, and whether damage is known."""
        return await store.detail(bucket, key, version)


def _read_route(content: dict[str, Any]) -> dict[str, Any]:
    responses = {
        status: {"description": text, **(content if status < 300 else {})}
        for status, text in _READ_STATUSES.items()
    }
    return {"response_class": Response, "responses": responses, "dependencies": takes("version")}


def _headers(stored: Stored, _whole: bool) -> dict[str, str]:
    own = {METADATA_HEADER_PREFIX + name: text for name, text in stored.info.metadata.items()}
    if sha256 := stored.digests.get("SHA256"):
        own["repr-digest"] = f"sha-256=:{sha256}:"
    return own | {VERSION_HEADER: stored.info.version} if stored.info.version else own


def _metadata(request: Request) -> dict[str, str]:
    prefix = METADATA_HEADER_PREFIX.encode()
    return {
        # Bytes that are not UTF-8 become surrogates, which the store refuses by name.
        name.removeprefix(prefix).decode("latin-1"): value.decode(errors="surrogateescape")
        for name, value in request.headers.raw
        if name.startswith(prefix)
    }
