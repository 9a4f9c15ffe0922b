"""A journal entry as a node stores it: a header, the sealed content, and a checksum."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from nacre_core.buffers import KIB
from nacre_core.format.segment import crc_holds, with_crc

MAGIC = b"NACREJNL"
FORMAT_VERSION = 1
# A volume is one file on a node, which holds so many consecutive numbers.
ENTRIES_PER_VOLUME = 256
# A larger commit takes several entries, so that a volume always fits in memory.
CHANGES_BYTES_MAX = 64 * KIB
VOLUME_BYTES_MAX = 4 * ENTRIES_PER_VOLUME * (CHANGES_BYTES_MAX + KIB)

_FIELDS = struct.Struct(">8sH8s16sQ16sI")
_CRC_BYTES = 4
_NUMBER_MAX = 2**62
_FAILURES_MAX = 16 * ENTRIES_PER_VOLUME  # or a node could keep us computing checksums


class Header(NamedTuple):
    version: int
    master_key_id: bytes
    cluster_id: bytes
    number: int
    id: bytes  # random, since a restored catalog may use a number again
    length: int  # of the sealed content

    def pack(self) -> bytes:
        return _FIELDS.pack(MAGIC, *self)


def volume_of(number: int) -> int:
    return number // ENTRIES_PER_VOLUME


def join(header: Header, sealed: bytes) -> bytes:
    return with_crc(header.pack() + sealed)


def header_of(stored: bytes, offset: int = 0) -> Header:
    return Header(*_FIELDS.unpack_from(stored, offset)[1:])


def content_of(stored: bytes) -> bytes:
    return stored[_FIELDS.size : -_CRC_BYTES]


def scan(volume: bytes) -> Iterator[bytes]:
    """Each entry whose checksum holds. A torn or rotten one costs no other."""
    at = failures = 0
    while 0 <= (at := volume.find(MAGIC, at)) <= len(volume) - _FIELDS.size:
        header = header_of(volume, at)
        end = at + _FIELDS.size + header.length + _CRC_BYTES
        fits = header.length <= CHANGES_BYTES_MAX + KIB and header.number < _NUMBER_MAX
        if fits and end <= len(volume) and crc_holds(stored := volume[at:end]):
            yield stored
            at = end
        elif (failures := failures + 1) > _FAILURES_MAX:
            return
        else:
            at += 1
