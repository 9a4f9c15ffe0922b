"""A node that lies, hangs or has bad sectors. Only `nacre chaos rogue` runs this.

It wraps the real node from outside, so the node itself has no switch that could make it misbehave.
"""

import contextlib
import dataclasses
import errno
import os
import secrets
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from nacre_core.buffers import Buffer
from nacre_core.field import gf64
from nacre_core.format.segment import HEADER_BYTES
from nacre_core.wire.node import (
    CHALLENGES_PATH,
    GRANTED_PATHS,
    PROOFS_PATH,
    Answers,
    Challenge,
    FragmentAnswer,
)
from nacre_node import identity
from nacre_node.disk import Disk
from nacre_node.exchange import Reply, Request
from nacre_node.fragment_file import FragmentFile, Stretch
from nacre_node.service import Node

_DRIP_S = 0.2
_HANG_S = 600


class _FailingFile(FragmentFile):
    def _pread(self, descriptor: int, offset: int, length: int) -> Buffer:
        # In the middle of the file, or for a tiny one, in its only sector.
        if offset <= max(self.size // 2 + self.size // 97, HEADER_BYTES) < offset + length:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return super()._pread(descriptor, offset, length)

    def send(self, link: socket.socket, stretch: Stretch) -> int:
        return 0  # so that every byte passes `_pread`


class _FailingDisk(Disk):
    """A file that is written anew lies on other sectors, and so is sound."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self._failing = {_version(path.stat()) for path in directory.glob("fragments/*/*")}

    def _wrap(self, descriptor: int) -> FragmentFile:
        kind = _FailingFile if _version(os.fstat(descriptor)) in self._failing else FragmentFile
        return kind(descriptor)


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_mtime_ns


class Rogue(Node):
    """It answers probes honestly, so that it seems well."""

    def __init__(self, directory: Path, behaviour: str) -> None:
        disk_type = _FailingDisk if behaviour == "bad-sector" else Disk
        super().__init__(directory, identity.load(directory), None, disk_type)
        self._behaviour = behaviour
        self._first_answers: dict[str, FragmentAnswer] = {}

    def answer(self, request: Request, held: contextlib.ExitStack) -> Reply:
        if self._behaviour in ("hang", "drip") and request.path in GRANTED_PATHS:
            reply = super().answer(request, held)
            return reply._replace(parts=self._dawdle(reply.length))
        if self._behaviour != "bad-sector" and request.path == CHALLENGES_PATH:
            return self._lie(request, held)
        if self._behaviour != "bad-sector" and request.path == PROOFS_PATH:
            honest = super().answer(request, held)
            return self._lie_in_brief(b"".join(cast(list[bytes], honest.parts)))
        return super().answer(request, held)

    def _dawdle(self, length: int) -> Iterator[bytes]:
        for _ in range(length - 1) if self._behaviour == "drip" else ():
            yield b" "
            time.sleep(_DRIP_S)
        time.sleep(_HANG_S)

    def _lie(self, request: Request, held: contextlib.ExitStack) -> Reply:
        challenge = Challenge.model_validate_json(bytes(request.body()))
        if self._behaviour == "from-map":
            challenge = challenge.model_copy(update={"alpha": gf64.X})
        body = challenge.model_dump_json().encode()
        honest = super().answer(dataclasses.replace(request, length=len(body), _begun=body), held)
        text, _, proofs = b"".join(cast(list[bytes], honest.parts)).partition(b"\n")
        true = zip(challenge.fragments, Answers.model_validate_json(text).fragments, strict=True)
        told = Answers(fragments=[self._alter(asked.name, answer) for asked, answer in true])
        if self._behaviour == "false-proof":
            proofs = bytes(len(proofs))
        return Reply.of(told.model_dump_json(exclude_defaults=True).encode() + b"\n" + proofs)

    def _lie_in_brief(self, true: bytes) -> Reply:
        if len(true) != gf64.SIZE:  # a proof, and no sum
            return Reply.of(bytes(len(true)) if self._behaviour == "false-proof" else true)
        if self._behaviour == "false-proof" or (self._behaviour == "deny" and any(true)):
            return Reply.of(true)
        return Reply.of(gf64.ZERO if self._behaviour == "zeros" else secrets.token_bytes(gf64.SIZE))

    def _alter(self, name: str, answer: FragmentAnswer) -> FragmentAnswer:
        if self._behaviour == "replay":
            return self._first_answers.setdefault(name, answer)
        length = len(answer.signatures)
        invented = {"zeros": bytes(length), "wrong-answers": secrets.token_bytes(length)}
        return FragmentAnswer(signatures=invented.get(self._behaviour, answer.signatures))
