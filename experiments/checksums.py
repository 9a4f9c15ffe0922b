"""The checksums of Operating Systems: Three Easy Pieces. A block is whole 4-byte words."""

import zlib

import numpy as np


def xor(block: bytes) -> int:
    return int(np.bitwise_xor.reduce(np.frombuffer(block, "<u4")))


def addition(block: bytes) -> int:
    return int(np.frombuffer(block, "<u4").sum(dtype=np.uint32))


def fletcher(block: bytes) -> int:
    """The sum of the bytes, and the sum of those running sums, both modulo 255."""
    sums = np.frombuffer(block, np.uint8).cumsum(dtype=np.int64)
    return int(sums.sum()) % 255 << 8 | int(sums[-1]) % 255


def crc(block: bytes) -> int:
    return zlib.crc32(block)
