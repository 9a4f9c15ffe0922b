"""A record: one stored block, followed by the trailer that lets anyone check it alone."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from nacre_core.buffers import Buffer
from nacre_core.coding.geometry import Position
from nacre_core.field.signature import stored_signer
from nacre_core.format.segment import TRAILER_BYTES, Segment, crc_holds, with_crc
from nacre_core.wire.names import DamageKind

_IDENTITY = struct.Struct(">16sIH")
_FIELDS = struct.Struct(f">{_IDENTITY.size}s8s16s16s")


def identity(segment_id: bytes, group: int, index: int) -> bytes:
    """Names one block for all time. Also the nonce of both its tags."""
    return _IDENTITY.pack(segment_id, group, index)


def identity_at(segment: Segment, stripe: int, number: int) -> bytes:
    return _IDENTITY.pack(segment.id, *segment.geometry.block_at(stripe, number))


class Trailer(NamedTuple):
    identity: bytes
    signature: bytes
    audit_tag: bytes
    grant_tag: bytes

    @classmethod
    def of(cls, record: Buffer) -> "Trailer":
        return cls(*_FIELDS.unpack_from(record, len(record) - TRAILER_BYTES))

    @property
    def position(self) -> Position:
        _, group, index = _IDENTITY.unpack(self.identity)
        return group, index

    def pack(self) -> bytes:
        return with_crc(_FIELDS.pack(*self))


def block_of(record: memoryview) -> memoryview:
    return record[:-TRAILER_BYTES]


def find_damage(
    segment: Segment, number: int, stripes: Sequence[int], records: Sequence[memoryview]
) -> dict[int, DamageKind]:
    """The keyless check of fragment `number`. It catches accidents, and no forgery."""
    signatures = stored_signer().sign([block_of(record) for record in records])
    damage: dict[int, DamageKind] = {}
    for stripe, record, signature in zip(stripes, records, signatures, strict=True):
        trailer = Trailer.of(record)
        if not crc_holds(record[-TRAILER_BYTES:]) or trailer.signature != signature:
            damage[stripe] = "corrupt"
        elif trailer.identity != identity_at(segment, stripe, number):
            damage[stripe] = "misdirected"
    return damage
