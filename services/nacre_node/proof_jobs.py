"""Proofs that grow over many calls, so that each call has a short deadline."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field

from nacre_core.buffers import KIB
from nacre_core.field import gf64, kernel
from nacre_core.format.segment import KeyIds
from nacre_core.format.signature_sum import Signed, signature_sum
from nacre_core.nodes.steps import Step
from nacre_core.wire.errors import NotFoundError
from nacre_node import answering
from nacre_node.answering import Files

_JOB_BYTES_MIN = 64 * KIB


@dataclass
class _Job:
    steps: int = 0
    kept: dict[KeyIds, bytearray] = field(default_factory=dict)
    last: dict[KeyIds, bytearray] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return max(sum(map(len, [*self.kept.values(), *self.last.values()])), _JOB_BYTES_MIN)

    def keep_last(self) -> None:
        """Proofs are aligned at their ends."""
        for key_ids, added in self.last.items():
            short, long = sorted((self.kept.get(key_ids, bytearray()), added), key=len)
            kernel.active().add([short], [memoryview(long)[len(long) - len(short) :]])
            self.kept[key_ids] = long


class ProofJobs:
    """Kept in memory, and the oldest give way. An auditor whose job is gone asks in detail."""

    def __init__(self, memory_bytes: int) -> None:
        self._memory_bytes = memory_bytes
        self._idle = OrderedDict[bytes, _Job]()
        self._lock = threading.Lock()

    def answer(self, files: Files, step: Step) -> bytes:
        with self._lock:
            job = self._idle.pop(step.job, None) or _Job()
        if job.steps != step.number:
            raise NotFoundError("The node has no such proof under way. Begin a new one.")
        if step.keeps_last:
            job.keep_last()
        if not step.challenge.fragments:
            return b"".join(job.kept.values())
        asked, answers, job.last = answering.examine(files, step.challenge)
        job.steps += 1
        self._put_aside(step.job, job)
        if any(it.file_damage or it.block_damage for it in answers):
            return gf64.ZERO
        signed = [
            Signed(segment, name.number, stripes, answer.signatures)
            for (name, segment, stripes), answer in zip(asked, answers, strict=True)
        ]
        return signature_sum(step.challenge.alpha, step.challenge.seed, signed)

    def _put_aside(self, job_id: bytes, job: _Job) -> None:
        with self._lock:
            self._idle[job_id] = job
            excess = sum(it.size for it in self._idle.values()) - self._memory_bytes
            while excess > 0:
                excess -= self._idle.popitem(last=False)[1].size
