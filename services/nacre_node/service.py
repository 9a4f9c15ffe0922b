"""The node's HTTP routes."""

import asyncio
import contextlib
import math
import re
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from nacre_core.buffers import MIB, Rope
from nacre_core.coding.geometry import SEGMENT_BYTES_MAX
from nacre_core.field import kernel
from nacre_core.runtime import files, http, requests
from nacre_core.runtime.budget import Budget
from nacre_core.runtime.tasks import background
from nacre_core.wire import node as wire
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.names import READY_PATH
from nacre_core.wire.node import FragmentName
from nacre_core.wire.operations import Identity
from nacre_node import answering, receiving
from nacre_node.disk import Disk
from nacre_node.grants import Grants
from nacre_node.scrub import Scrub
from nacre_node.sequence import SequenceMark

T = TypeVar("T")

_FRAGMENT_BYTES_MAX = SEGMENT_BYTES_MAX + 2 * MIB
_DOCUMENT_BYTES_MAX = 8 * MIB
_MEMORY_BYTES = 128 * MIB
# Syncs overlap well, so there are more threads than cores.
_DISK_THREADS = 16


@contextlib.asynccontextmanager
async def service(
    directory: Path, identity: Identity, scrub_period_s: float | None, disk_type: type[Disk] = Disk
) -> AsyncIterator[ASGIApp]:
    """Without a period, the node does not scrub."""
    files.lock(directory / "lock", "`nacre node`")
    disk, grants = disk_type(directory), Grants(identity)
    scrub = Scrub(directory, disk, scrub_period_s or math.inf)
    node = _Node(disk, SequenceMark(directory), grants, scrub)
    introduction = wire.Introduction.model_validate(dict(identity))

    async def introduce(_request: Request) -> Response:
        return http.json_response(introduction)

    async def ready(request: Request) -> Response:
        await asyncio.to_thread(disk.space)
        return await http.health(request)

    fragment = "/v1/fragments/{name}"
    routes = [
        Route(fragment, node.put, methods=["PUT"]),
        Route(fragment, node.mend, methods=["PATCH"]),
        Route("/v1/reads", node.read, methods=["POST"]),
        Route("/v1/challenges", node.challenge, methods=["POST"]),
        Route("/v1/maps", node.maps, methods=["POST"]),
        Route("/v1/scrub-findings", node.scrub_findings, methods=["POST"]),
        Route("/v1/revocations", node.revoke, methods=["POST"]),
        Route("/v1/sizes", node.sizes, methods=["POST"]),
        Route("/v1/deletions", node.delete, methods=["POST"]),
        Route("/v1/inventory", node.inventory),
        Route("/v1/status", node.status),
        Route("/v1/headers", node.headers, methods=["POST"]),
        Route(wire.INTRODUCTION_PATH, introduce),
        Route(READY_PATH, ready),
    ]
    advice = "A node answers only its own cluster's gateways and auditors."
    async with background(scrub.run()) if scrub_period_s else contextlib.nullcontext():
        yield http.Guard.around(
            routes,
            identity.secret,
            advice=advice,
            admit_grant=grants.admit,
            open_paths=[wire.INTRODUCTION_PATH],
        )


class _Pieces(Response):
    """Sends buffers one after another, where joining them would copy."""

    def __init__(self, pieces: list[bytes]) -> None:
        super().__init__(headers={"content-length": str(sum(map(len, pieces)))})
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        for number, piece in enumerate(self._pieces, 1):
            more = number < len(self._pieces)
            await send({"type": "http.response.body", "body": piece, "more_body": more})


class _Node:
    def __init__(self, disk: Disk, mark: SequenceMark, grants: Grants, scrub: Scrub) -> None:
        self._disk = disk
        self._mark = mark
        self._grants = grants
        self._scrub = scrub
        self._budget = Budget(_MEMORY_BYTES)
        self._threads = ThreadPoolExecutor(_DISK_THREADS, thread_name_prefix="disk")

    async def status(self, request: Request) -> Response:
        def measure() -> tuple[int, int]:
            with contextlib.suppress(OSError):  # a full disk must still report
                self._mark.sync()
            return self._disk.space()

        free, total = await self._run(request, measure)
        revoked = self._grants.revoked
        status = wire.NodeStatus(
            free_bytes=free,
            total_bytes=total,
            sequence=self._mark.highest,
            kernel=kernel.active().name,
            revocations=None if revoked is None else wire.digest_of(revoked),
            scrub_findings=len(self._scrub.findings),
            scrubbed_at=self._scrub.finished_at,
        )
        return http.json_response(status)

    async def put(self, request: Request) -> Response:
        return await self._receive(request, receiving.store)

    async def mend(self, request: Request) -> Response:
        return await self._receive(
            request, partial(receiving.mend, holes="holes" in request.query_params)
        )

    async def read(self, request: Request) -> Response:
        asked = await requests.read_json(request, wire.Reads, _DOCUMENT_BYTES_MAX)
        selected = [answering.selected(each) for each in asked.fragments]
        total = sum(len(stripes) * segment.record_bytes for _, segment, stripes in selected)
        requests.require_within(total, _FRAGMENT_BYTES_MAX)

        def work() -> list[bytes]:
            self._grants.require_tickets(request.scope, asked.fragments)
            return answering.read(self._disk, selected)

        with await self._budget.reserve(total):
            return _Pieces(await self._run(request, work))

    async def challenge(self, request: Request) -> Response:
        challenge = await requests.read_json(request, wire.Challenge, _DOCUMENT_BYTES_MAX)

        def work() -> bytes:
            self._grants.require_tickets(request.scope, challenge.fragments)
            return answering.answer(self._disk, challenge)

        return Response(await self._run(request, work))

    async def maps(self, request: Request) -> Response:
        asked = await requests.read_json(request, wire.Reads, _DOCUMENT_BYTES_MAX)
        selected = [answering.selected(each) for each in asked.fragments]
        return http.json_response(
            await self._run(request, lambda: answering.maps(self._disk, selected))
        )

    async def scrub_findings(self, _request: Request) -> Response:
        return http.json_response(wire.Names(names=self._scrub.take_findings()))

    async def revoke(self, request: Request) -> Response:
        told = await requests.read_json(request, wire.Revocations, _DOCUMENT_BYTES_MAX)
        self._grants.learn(told.grant_ids)
        return Response(status_code=204)

    async def sizes(self, request: Request) -> Response:
        names = await _names(request)
        sizes = await self._run(request, lambda: self._disk.sizes(names))
        return http.json_response(wire.Sizes(sizes=sizes))

    async def headers(self, request: Request) -> Response:
        names = await _names(request)
        return http.json_response(
            await self._run(request, lambda: answering.headers(self._disk, names))
        )

    async def delete(self, request: Request) -> Response:
        names = await _names(request)
        sizes = await self._run(request, lambda: self._disk.delete(names))
        return http.json_response(wire.Sizes(sizes=sizes))

    async def inventory(self, request: Request) -> Response:
        after = request.query_params.get("after", "")
        return http.json_response(await self._run(request, lambda: self._disk.inventory(after)))

    async def _receive(
        self, request: Request, keep: Callable[[Disk, FragmentName, Rope], None]
    ) -> Response:
        name = FragmentName.parse(request.path_params["name"])
        length = requests.declared_length(request) or 0
        requests.require_within(length, _FRAGMENT_BYTES_MAX)

        def work() -> None:
            keep(self._disk, name, content)
            self._mark.write()

        with await self._budget.reserve(length):
            content = await requests.read_body(request, length)
            await self._run(request, work)
        return Response(status_code=204)

    async def _run(self, request: Request, work: Callable[[], T]) -> T:
        sequence = request.headers.get(wire.SEQUENCE_HEADER, "")
        if re.fullmatch(r"[0-9]{1,18}", sequence) and "grant" not in request.scope:
            self._mark.see(int(sequence))
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except OSError as error:
            raise UnavailableError(f"The node's disk reports: {error.strerror}.") from error


async def _names(request: Request) -> list[FragmentName]:
    document = await requests.read_json(request, wire.Names, _DOCUMENT_BYTES_MAX)
    return [FragmentName.parse(name) for name in document.names]
