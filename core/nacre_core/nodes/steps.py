"""The steps of a long proof, as they go to a node. Packed, a fragment takes about 25 bytes."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import msgpack

from nacre_core.buffers import MIB
from nacre_core.format.segment import parse_header, with_crc
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.node import BATCH_FRAGMENTS_MAX, Challenge, FragmentName, Selection

_UNPACKED_BYTES_MAX = 4 * MIB
_CRC_BYTES = 4  # of a header. It does not compress, and zlib has a checksum of its own.


class Step(NamedTuple):
    """The reply is a signature sum, or zeros if the node has met damage.

    A step without fragments ends the job, and its reply is the proofs of all that were kept.
    """

    job: bytes  # random, so that only its auditor can name it
    number: int  # from 0
    keeps_last: bool  # whether the step before counts towards the proof
    challenge: Challenge

    def pack(self) -> bytes:
        head, asked = self[:-1], self.challenge
        fragments = [
            (it.header[:-_CRC_BYTES], FragmentName.parse(it.name).generation, it.ranges, it.ticket)
            for it in asked.fragments
        ]
        return zlib.compress(msgpack.packb([*head, asked.alpha, asked.seed, fragments]), 9)

    @classmethod
    def unpack(cls, packed: bytes) -> "Step":
        try:
            inflater = zlib.decompressobj()
            content = inflater.decompress(packed, _UNPACKED_BYTES_MAX)
            if not inflater.eof:
                raise ValueError
            job, number, keeps_last, alpha, seed, fragments = msgpack.unpackb(
                content, use_list=False, max_array_len=4 * BATCH_FRAGMENTS_MAX, max_map_len=0
            )
            if not (isinstance(job, bytes) and len(job) == 16 and isinstance(number, int) and seed):
                raise ValueError
            asked = Challenge(alpha=alpha, seed=seed, fragments=list(map(_selection, fragments)))
        except (ValueError, TypeError, zlib.error, msgpack.UnpackException):
            raise InvalidRequestError("That is no step of a proof, or it is too long.") from None
        return cls(job, number, bool(keeps_last), asked)


def _selection(fields: Sequence[object]) -> Selection:
    start, generation, ranges, ticket = fields
    if not (isinstance(start, bytes) and isinstance(generation, int)):
        raise TypeError
    segment, number = parse_header(header := with_crc(start))
    name = str(FragmentName(segment.id, number, generation))
    return Selection.model_validate(
        {"name": name, "header": header, "ranges": ranges, "ticket": ticket}
    )
