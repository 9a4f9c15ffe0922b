"""Routes for edits, and for the monitor that patches them in."""

import re
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import FastAPI, Query, Request, Response

from nacre_core.buffers import Buffer
from nacre_core.runtime.http import requests
from nacre_core.runtime.process.budget import Budget
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.edits import BATCH_BYTES_MAX, Batch, MonitorState, Operation, Patching, Pins
from nacre_core.wire.errors import InvalidRequestError
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.rest.objects import OBJECT_PATH
from nacre_gateway.rest.parameters import (
    ANY_BYTES,
    Body,
    BucketName,
    CallersStore,
    Conditional,
    Key,
    OptionalHeader,
    WholeNumber,
    json_body,
    takes,
)
from nacre_store.api import Administration, Edit, Incoming, Target

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,20})-([0-9]{1,20})/(\*|[0-9]{1,20})", re.IGNORECASE)
_BODY = {"content": ANY_BYTES["content"] | json_body(Batch)["requestBody"]["content"]}


def add_routes(app: FastAPI, administration: Administration, auditor: AuditorLink) -> None:
    # A batch is read whole, so only a few are taken in at once.
    batch_memory = Budget(4 * BATCH_BYTES_MAX)

    @app.patch(
        OBJECT_PATH,
        dependencies=takes("op", "offset", "length"),
        openapi_extra={"requestBody": _BODY},
    )
    async def edit_object(
        bucket: BucketName,
        key: Key,
        conditions: Conditional,
        store: CallersStore,
        incoming: Body,
        request: Request,
        response: Response,
        op: Annotated[Literal[Operation, "batch"] | None, Query()] = None,
        offset: WholeNumber = None,
        length: WholeNumber = None,
        content_range: OptionalHeader = None,
        idempotency_key: OptionalHeader = None,
    ) -> ObjectInfo:
        """The body is the new bytes, or for `batch` JSON. `Content-Range` may stand for `op`."""
        store.access.require_change(bucket, key)
        declared = incoming.length
        if (op is None) == (content_range is None) or "range" in request.headers:
            raise InvalidRequestError(
                "Say what to do in one way: with `op` (insert, replace, delete, append, truncate "
                "or batch), or with Content-Range."
            )
        if op in (None, "batch") and (offset, length) != (None, None):
            raise InvalidRequestError("`offset` and `length` have no place here. Leave them out.")
        batch_bytes = min(declared or BATCH_BYTES_MAX, BATCH_BYTES_MAX) if op == "batch" else 0
        with await batch_memory.reserve(batch_bytes):
            if op == "batch":
                batch = await requests.parse_json(await incoming.whole(BATCH_BYTES_MAX), Batch)
                edits = [Edit(it.op, it.offset, it.length, len(it.data)) for it in batch.edits]
                incoming = Incoming(_data_of(batch), None)
            elif op is None:
                edit, size = _overwrite(content_range or "")
                edits, conditions = [edit], replace(conditions, size=size)
            else:
                edits = [Edit(op, offset, length, declared)]
            target = Target(bucket, key, conditions)
            info = await store.edit(target, edits, incoming, idempotency_key)
        response.headers["ETag"] = info.etag
        return info

    @app.get("/v1/monitor", dependencies=takes())
    async def get_monitor() -> MonitorState:
        return await administration.monitor()

    @app.put("/v1/monitor/pins", dependencies=takes(), openapi_extra=json_body(Pins))
    async def pin_monitor(request: Request) -> MonitorState:
        """Fixes α, β or both. An empty body lets both adapt again."""
        return await administration.pin_monitor(await requests.read_json(request, Pins))

    @app.post("/v1/monitor/patch", response_model=Patching, dependencies=takes())
    async def patch(request: Request) -> Response:
        """Patches all pending pages now, and answers when done."""
        asked = await requests.read_json(request, Document)
        forwarded = auditor.post("/v1/monitor/patch", asked)
        return await requests.while_connected(request.scope, forwarded)


async def _data_of(batch: Batch) -> AsyncIterator[Buffer]:
    for edit in batch.edits:
        yield edit.data


def _overwrite(content_range: str) -> tuple[Edit, int | None]:
    """The edit, and the size that the header says the object has."""
    match = _CONTENT_RANGE.fullmatch(content_range)
    if not match or int(match[2]) < int(match[1]):
        raise InvalidRequestError(
            "Write Content-Range as `bytes FIRST-LAST/*`, or with the object's size for the `*`."
        )
    length = int(match[2]) - int(match[1]) + 1
    size = None if match[3] == "*" else int(match[3])
    return Edit("replace", int(match[1]), length, length), size
