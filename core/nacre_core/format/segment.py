"""A segment's description, which heads and ends each of its fragment files."""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

from nacre_core.buffers import Buffer
from nacre_core.coding.geometry import Geometry
from nacre_core.coding.profile import CodeName
from nacre_core.wire.names import Grouping

MAGIC = b"NACREFRG"
FORMAT_VERSION = 1
GCM_TAG_BYTES = 16
TRAILER_BYTES = 66

_CODES: dict[int, CodeName] = {1: "rs", 2: "pqrs", 3: "array"}
_CODE_NUMBERS = {name: number for number, name in _CODES.items()}
_GROUPINGS: tuple[Grouping, ...] = ("shell", "linear")
_FIELDS = struct.Struct(">8sHBBBBBBH16sQII8s8s8s")
_CRC_BYTES = 4
_geometry = lru_cache(maxsize=1024)(Geometry)
HEADER_BYTES = _FIELDS.size + _CRC_BYTES


class FormatError(ValueError):
    """Bytes that are not what the format requires."""


class Purpose(IntEnum):
    OBJECT_DATA = 0
    CATALOG_SNAPSHOT = 1


class KeyIds(NamedTuple):
    master: bytes
    audit: bytes
    grant: bytes


def with_crc(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(_CRC_BYTES)


def crc_holds(stored: Buffer) -> bool:
    return with_crc(bytes(stored[:-_CRC_BYTES])) == stored


@dataclass(frozen=True)
class Segment:
    id: bytes
    size: int
    geometry: Geometry
    key_ids: KeyIds
    purpose: Purpose = Purpose.OBJECT_DATA

    @property
    def sealed_bytes(self) -> int:
        """Ciphertext and GCM tag."""
        return self.geometry.block_bytes + GCM_TAG_BYTES

    @property
    def coded_bytes(self) -> int:
        """The length of every stored block. Data is padded to the length of the longest parity."""
        return self.sealed_bytes + self.geometry.code.overhang_bytes

    @cached_property
    def record_bytes(self) -> int:
        return self.coded_bytes + TRAILER_BYTES

    @property
    def fragment_bytes(self) -> int:
        return 2 * HEADER_BYTES + self.geometry.stripes * self.record_bytes

    @property
    def stored_bytes(self) -> int:
        return self.geometry.n * self.fragment_bytes

    def record_offset(self, stripe: int, number: int) -> int:
        return HEADER_BYTES + self.geometry.slot(stripe, number) * self.record_bytes

    def runs(self, number: int, stripes: Iterable[int], longest: int = 0) -> list[list[int]]:
        """`stripes` split into runs whose records are adjacent in fragment `number`."""
        runs: list[list[int]] = []
        next_slot = -1
        for slot, stripe in sorted(
            (self.geometry.slot(stripe, number), stripe) for stripe in stripes
        ):
            if slot != next_slot or len(runs[-1]) == longest:
                runs.append([])
            runs[-1].append(stripe)
            next_slot = slot + 1
        return runs

    def header(self, index: int) -> bytes:
        shape = self.geometry
        coding = (
            _CODE_NUMBERS[shape.code_name],
            shape.k,
            shape.m,
            _GROUPINGS.index(shape.grouping),
        )
        sizes = (self.size, shape.block_bytes, shape.groups)
        fields = (self.purpose, *coding, shape.stagger, index, self.id, *sizes, *self.key_ids)
        return with_crc(_FIELDS.pack(MAGIC, FORMAT_VERSION, *fields))


def parse_header(header: Buffer) -> tuple[Segment, int]:
    """The segment, and the index of the fragment that the header belongs to."""
    return _parsed(bytes(header))


@lru_cache(maxsize=1024)
def _parsed(header: bytes) -> tuple[Segment, int]:
    if len(header) != HEADER_BYTES or header[: len(MAGIC)] != MAGIC or not crc_holds(header):
        raise FormatError("the fragment header is damaged")
    _, version, purpose, code, k, m, grouping, stagger, index, *rest = _FIELDS.unpack_from(header)
    segment_id, size, block_bytes, groups, *key_ids = rest
    if version != FORMAT_VERSION or code not in _CODES:
        raise FormatError(f"format {version} with code {code} needs a newer Nacre")
    try:
        geometry = _geometry(
            k, m, groups, block_bytes, _GROUPINGS[grouping], bool(stagger), _CODES[code]
        )
        segment = Segment(segment_id, size, geometry, KeyIds(*key_ids), Purpose(purpose))
    except (ValueError, IndexError) as error:
        raise FormatError(f"the fragment header has an impossible value: {error}") from error
    if index >= geometry.n or stagger > 1 or not 0 < size <= geometry.capacity_bytes:
        raise FormatError("the fragment header contradicts itself")
    return segment, index
