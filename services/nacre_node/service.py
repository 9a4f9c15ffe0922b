"""The node's HTTP routes."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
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
from nacre_core.wire import node as wire
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.node import FragmentName
from nacre_node import answering, receiving
from nacre_node.disk import Disk
from nacre_node.identity import Identity
from nacre_node.sequence import SequenceMark

T = TypeVar("T")

_FRAGMENT_BYTES_MAX = SEGMENT_BYTES_MAX + 2 * MIB
_DOCUMENT_BYTES_MAX = 8 * MIB
_MEMORY_BYTES = 128 * MIB
# Syncs overlap well, so there are more threads than cores.
_DISK_THREADS = 16


@contextlib.asynccontextmanager
async def service(directory: Path, identity: Identity) -> AsyncIterator[ASGIApp]:
    files.lock(directory / "lock", "`nacre node`")
    node = _Node(directory)
    fragment = "/v1/fragments/{name}"
    routes = [
        Route(fragment, node.put, methods=["PUT"]),
        Route(fragment, node.mend, methods=["PATCH"]),
        Route("/v1/reads", node.read, methods=["POST"]),
        Route("/v1/challenges", node.challenge, methods=["POST"]),
        Route("/v1/sizes", node.sizes, methods=["POST"]),
        Route("/v1/deletions", node.delete, methods=["POST"]),
        Route("/v1/inventory", node.inventory),
        Route("/v1/status", node.status),
    ]
    advice = "A node answers only its own cluster's gateways and auditors."
    yield http.Guard.around(routes, identity.secret, advice)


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
    def __init__(self, directory: Path) -> None:
        self._disk = Disk(directory)
        self._mark = SequenceMark(directory)
        self._budget = Budget(_MEMORY_BYTES)
        self._threads = ThreadPoolExecutor(_DISK_THREADS, thread_name_prefix="disk")

    async def status(self, request: Request) -> Response:
        def measure() -> tuple[int, int]:
            with contextlib.suppress(OSError):  # a full disk must still report
                self._mark.sync()
            return self._disk.space()

        free, total = await self._run(request, measure)
        status = wire.NodeStatus(
            free_bytes=free,
            total_bytes=total,
            sequence=self._mark.highest,
            kernel=kernel.active().name,
        )
        return http.json_response(status)

    async def put(self, request: Request) -> Response:
        return await self._receive(request, receiving.store)

    async def mend(self, request: Request) -> Response:
        return await self._receive(request, receiving.mend)

    async def read(self, request: Request) -> Response:
        asked = await requests.read_json(request, wire.Reads, _DOCUMENT_BYTES_MAX)
        selected = [answering.selected(each) for each in asked.fragments]
        total = sum(len(groups) * segment.record_bytes for _, segment, groups in selected)
        requests.require_within(total, _FRAGMENT_BYTES_MAX)
        with await self._budget.reserve(total):
            return _Pieces(await self._run(request, lambda: answering.read(self._disk, selected)))

    async def challenge(self, request: Request) -> Response:
        challenge = await requests.read_json(request, wire.Challenge, _DOCUMENT_BYTES_MAX)
        answers = await self._run(request, lambda: answering.answer(self._disk, challenge))
        return http.json_response(answers)

    async def sizes(self, request: Request) -> Response:
        names = await _names(request)
        sizes = await self._run(request, lambda: self._disk.sizes(names))
        return http.json_response(wire.Sizes(sizes=sizes))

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
        if re.fullmatch(r"[0-9]{1,18}", sequence):
            self._mark.see(int(sequence))
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except OSError as error:
            raise UnavailableError(f"The node's disk reports: {error.strerror}.") from error


async def _names(request: Request) -> list[FragmentName]:
    document = await requests.read_json(request, wire.Names, _DOCUMENT_BYTES_MAX)
    return [FragmentName.parse(name) for name in document.names]
