"""The light way to audit: one sum from each node for a batch, and one proof for many batches.

It only tells what is certainly sound. Whatever it doubts is then examined in detail, and so it
blames nobody.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from nacre_auditor.challenge import possession
from nacre_auditor.challenge.examiner import Asked, Examiner
from nacre_auditor.challenge.possession import Claim
from nacre_core.crypto.tags import is_zero
from nacre_core.field import gf64, gf256
from nacre_core.format import proof
from nacre_core.format.segment import KeyIds
from nacre_core.nodes.client import NodeError, Read
from nacre_core.nodes.steps import Step
from nacre_core.runtime.process.tasks import compute, together
from nacre_core.wire.node import Challenge
from nacre_store.cluster.roster import Node

# So many wait for one proof at most, which bounds an audit's memory.
_SEGMENTS_MAX = 16_384
_NO_PROOF = bytes(proof.TAGS_BYTES)


class Held(NamedTuple):
    """Its signatures agree, and its proofs are still to come."""

    asked: Asked
    holders: list[Node]
    challenged_at: float


@dataclass
class _Job:
    id: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    steps: int = 0
    keeps_last: bool = False
    is_lost: bool = False
    lengths: dict[KeyIds, int] = field(default_factory=dict)
    # What a proof of nothing would miss by, which the true one must make up for.
    owed: dict[KeyIds, bytes] = field(default_factory=dict)

    def next_step(self, alpha: bytes, seed: bytes) -> Step:
        asked = Challenge(alpha=alpha, seed=seed, fragments=[])
        step = Step(self.id, self.steps, self.keeps_last, asked)
        self.steps, self.keeps_last = self.steps + 1, False
        return step


class Screening:
    def __init__(self, examiner: Examiner) -> None:
        self._examiner = examiner
        self._access = examiner.access
        self._jobs = defaultdict[Node, _Job](_Job)
        self.held: list[Held] = []
        self.held_bytes = 0

    @property
    def is_full(self) -> bool:
        longest = max((sum(it.lengths.values()) for it in self._jobs.values()), default=0)
        is_broken = any(it.is_lost for it in self._jobs.values())
        return len(self.held) >= _SEGMENTS_MAX or longest >= self._access.proof_bytes or is_broken

    async def screen(self, batch: Iterable[Asked]) -> list[Asked]:
        """Returns those that need a closer look. The others are held."""
        now, fit, unfit = time.time(), list[Held](), list[Asked]()
        for asked in batch:
            holders = await self._access.holders(asked.placed)
            is_written = all(it.written for it in asked.placed.fragments)
            if is_written and all(map(self._examiner.expects_answer, holders)):
                fit.append(Held(asked, holders, now))
            else:
                unfit.append(asked)
        if fit and await self._agree(fit):
            self.held += fit
            self.held_bytes += sum(it.asked.stored_bytes for it in fit)
            return unfit
        return unfit + [it.asked for it in fit]

    async def close(self) -> tuple[list[Held], list[Asked]]:
        """Collects the proofs. Returns what they have shown to be sound, and the rest."""
        jobs, held = self._jobs, self.held
        outcomes = await together(self._is_proved(*it) for it in jobs.items())
        self._jobs, self.held, self.held_bytes = defaultdict(_Job), [], 0
        proved = {node for node, is_proved in zip(jobs, outcomes, strict=True) if is_proved}
        return (
            [it for it in held if proved.issuperset(it.holders)],
            [it.asked for it in held if not proved.issuperset(it.holders)],
        )

    async def _agree(self, fit: Sequence[Held]) -> bool:
        alpha, seed = secrets.token_bytes(gf64.SIZE), secrets.token_bytes(proof.SEED_BYTES)
        reads, asked_of = defaultdict[Node, list[Read]](list), defaultdict[Node, list[Asked]](list)
        for asked, holders, _ in fit:
            segment = asked.placed.segment
            stripes = segment.geometry.stripes_of(asked.groups)
            for fragment, node in zip(asked.placed.fragments, holders, strict=True):
                reads[node].append(Read(fragment.name, segment, stripes))
                asked_of[node].append(asked)

        async def hear(node: Node) -> tuple[bytes, dict[KeyIds, bytes]]:
            step, summed = self._jobs[node].next_step(alpha, seed), None
            try:
                summed = await node.client.step(step, reads[node], gf64.SIZE)
            except NodeError as error:
                await self._examiner.left_unanswered(node, asked_of[node], error)
            self._jobs[node].is_lost |= summed is None
            return summed or gf64.ZERO, await compute(self._owed_for, reads[node], seed)

        sums, owed = zip(*await together(map(hear, reads)), strict=True)
        # Zero is how a node admits damage, and the one answer that would need no collusion.
        if gf64.ZERO in sums or reduce(gf256.add, sums) != gf64.ZERO:
            return False
        for node, added in zip(reads, owed, strict=True):
            job = self._jobs[node]
            job.keeps_last = True
            for key_ids, length in proof.lengths(it.segment for it in reads[node]).items():
                job.lengths[key_ids] = max(job.lengths.get(key_ids, 0), length)
                job.owed[key_ids] = gf256.add(job.owed.get(key_ids, _NO_PROOF), added[key_ids])
        return True

    def _owed_for(self, reads: Iterable[Read], seed: bytes) -> dict[KeyIds, bytes]:
        claims = defaultdict[KeyIds, list[Claim]](list)
        for name, segment, stripes in reads:
            claims[segment.key_ids].append(Claim(segment, name.number, stripes))
        return {
            key_ids: possession.residual(self._access.keys(key_ids), own, seed, _NO_PROOF)
            for key_ids, own in claims.items()
        }

    async def _is_proved(self, node: Node, job: _Job) -> bool:
        if job.is_lost or not self._examiner.expects_answer(node):
            return False
        try:
            last = job.next_step(gf64.ZERO, bytes(proof.SEED_BYTES))
            given = await node.client.step(last, [], sum(job.lengths.values()))
        except NodeError:  # the detailed challenge will show whether it is away
            return False
        return given is not None and await compute(self._hold, job, given)

    def _hold(self, job: _Job, given: bytes) -> bool:
        for key_ids, own in proof.split(given, job.lengths).items():
            missed = self._access.keys(key_ids).residual_of_proof(own, [])
            if not is_zero(gf256.add(missed, job.owed[key_ids])):
                return False
        return True
