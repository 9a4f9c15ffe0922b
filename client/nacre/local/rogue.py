"""A node that lies, hangs or has bad sectors. Only `nacre chaos rogue` runs this.

It wraps the real node from outside, so the node itself has no switch that could make it misbehave.
"""

import asyncio
import contextlib
import errno
import os
import secrets
from collections.abc import AsyncIterator
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nacre_core.field import gf64
from nacre_core.format.segment import HEADER_BYTES
from nacre_core.wire.node import Answers, Challenge, FragmentAnswer
from nacre_node import identity
from nacre_node import service as honest
from nacre_node.disk import Disk
from nacre_node.fragment_file import FragmentFile

_DRIP_S = 0.2


@contextlib.asynccontextmanager
async def service(directory: Path, behaviour: str) -> AsyncIterator[ASGIApp]:
    disk_type = _FailingDisk if behaviour == "bad-sector" else Disk
    async with honest.service(directory, identity.load(directory), None, disk_type) as node:
        yield node if behaviour == "bad-sector" else _Rogue(node, behaviour)


class _FailingFile(FragmentFile):
    def _pread(self, descriptor: int, offset: int, length: int) -> bytes:
        # In the middle of the file, or for a tiny one, in its only sector.
        if offset <= max(self.size // 2 + self.size // 97, HEADER_BYTES) < offset + length:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return super()._pread(descriptor, offset, length)


class _FailingDisk(Disk):
    """A file that is written anew lies on other sectors, and so is sound."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self._failing = {_version(path.stat()) for path in directory.glob("fragments/*/*")}

    def _wrap(self, descriptor: int, direct: bool) -> FragmentFile:
        kind = _FailingFile if _version(os.fstat(descriptor)) in self._failing else FragmentFile
        return kind(descriptor, direct=direct)


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_mtime_ns


class _Rogue:
    """It answers probes honestly, so that it seems well."""

    def __init__(self, node: ASGIApp, behaviour: str) -> None:
        self._node = node
        self._behaviour = behaviour
        self._first_answers: dict[str, FragmentAnswer] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        slow = self._behaviour in ("hang", "drip")
        if slow and scope["path"] in ("/v1/challenges", "/v1/reads"):
            await self._dawdle(scope, receive, send)
        elif scope["path"] == "/v1/challenges":
            await (await self._lie(scope, receive))(scope, receive, send)
        else:
            await self._node(scope, receive, send)

    async def _dawdle(self, scope: Scope, receive: Receive, send: Send) -> None:
        reply = await self._ask_honest_node(scope, await Request(scope, receive).body())
        gone = asyncio.ensure_future(receive())
        if self._behaviour == "drip":
            await send({"type": "http.response.start", "status": 200, "headers": reply.raw_headers})
            for byte in reply.body[:-1]:
                await send({"type": "http.response.body", "body": bytes([byte]), "more_body": True})
                if (await asyncio.wait([gone], timeout=_DRIP_S))[0]:
                    break
        await gone

    async def _lie(self, scope: Scope, receive: Receive) -> Response:
        challenge = Challenge.model_validate_json(await Request(scope, receive).body())
        if self._behaviour == "from-map":
            challenge = challenge.model_copy(update={"alpha": gf64.X})
        reply = await self._ask_honest_node(scope, challenge.model_dump_json().encode())
        if reply.status_code != 200:
            return reply
        text, _, proofs = bytes(reply.body).partition(b"\n")
        true = zip(challenge.fragments, Answers.model_validate_json(text).fragments, strict=True)
        told = Answers(fragments=[self._alter(asked.name, answer) for asked, answer in true])
        if self._behaviour == "false-proof":
            proofs = bytes(len(proofs))
        return Response(told.model_dump_json(exclude_defaults=True).encode() + b"\n" + proofs)

    def _alter(self, name: str, answer: FragmentAnswer) -> FragmentAnswer:
        if self._behaviour == "replay":
            return self._first_answers.setdefault(name, answer)
        length = len(answer.signatures)
        invented = {"zeros": bytes(length), "wrong-answers": secrets.token_bytes(length)}
        return FragmentAnswer(signatures=invented.get(self._behaviour, answer.signatures))

    async def _ask_honest_node(self, scope: Scope, body: bytes) -> Response:
        sent: list[Message] = []

        async def receive() -> Message:
            return {"type": "http.request", "body": body}

        async def send(message: Message) -> None:
            sent.append(message)

        await self._node(dict(scope), receive, send)
        return Response(b"".join(message["body"] for message in sent[1:]), sent[0]["status"])
