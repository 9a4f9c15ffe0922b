"""Builds baselines.c, and calls it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nacre_core.coding.matrix_codes import pqrs
from nacre_core.field import gf256


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as directory:
        built, source = f"{directory}/baselines.so", Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", built], check=True)  # noqa: S607
        return ctypes.CDLL(built)


def pqrs_encoders(count: int) -> dict[str, Callable[[bytes], bytes]]:
    """Each takes `count` blocks, end to end, and gives their four parity blocks."""
    rows = pqrs(count).generator[count:]
    tables = [[gf256.TIMES[row[block]] for row in rows] for block in range(count)]
    words = np.frombuffer(b"".join(b"".join(own) for own in tables), np.uint8).reshape(-1, 4, 256)
    packed = words.transpose(0, 2, 1).copy().view("<u4").astype(np.uint32).tobytes()

    def encode(name: str, own: list[bytes], data: bytes) -> bytes:
        parity = ctypes.create_string_buffer(4 * (length := len(data) // count))
        _library()[name](*own, data, ctypes.c_size_t(count), ctypes.c_size_t(length), parity)
        return parity.raw

    return {
        "single table": partial(encode, "single", [b"".join(gf256.TIMES), b"".join(rows)]),
        "8-bit tables": partial(encode, "eight_bit", [words.tobytes()]),
        "packed 32-bit": partial(encode, "packed", [packed]),
        "cache-ordered": partial(encode, "cache_ordered", [packed]),
    }


def m_signatures(bits: int, data: bytes, length: int) -> NDArray[np.uint64]:
    """The 32-bit m-signature of each `length` bytes, over GF(2^bits)."""
    found = np.zeros(len(data) // length, np.uint64)
    sizes = map(ctypes.c_size_t, (len(found), length))
    _library().m_signatures(ctypes.c_size_t(bits), data, *sizes, ctypes.c_void_p(found.ctypes.data))
    return found
