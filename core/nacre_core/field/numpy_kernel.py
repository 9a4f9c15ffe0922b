"""The kernel's operations in numpy: the oracle in tests, and the fallback without a compiler."""

from collections.abc import Sequence

import numpy as np

from nacre_core.buffers import Buffer, Writable
from nacre_core.field import gf256
from nacre_core.field.gf128 import WORD, shifts

_TIMES = np.frombuffer(b"".join(gf256.TIMES), np.uint8).reshape(256, 256)
_TILE = 64


def multiply(matrix: bytes, inputs: Sequence[Buffer], outputs: Sequence[Writable]) -> None:
    if not inputs or len(matrix) != len(inputs) * len(outputs):
        raise ValueError("the matrix needs a row per output, a column per input")
    if len({len(buffer) for buffer in (*inputs, *outputs)}) != 1:
        raise ValueError("all buffers must have one length")
    for row, output in enumerate(outputs):
        total = np.frombuffer(output, np.uint8)
        total[:] = 0
        for column, source in enumerate(inputs):
            total ^= _TIMES[matrix[row * len(inputs) + column]].take(
                np.frombuffer(source, np.uint8)
            )


def sign(powers: bytes, times_alpha: bytes, inputs: Sequence[Buffer]) -> bytes:
    """See `sign_buffer` in gf256.h for the tables."""
    power_rows = np.frombuffer(powers, np.uint8).reshape(8, -1)
    scale = np.frombuffer(times_alpha, np.uint8).reshape(8, 256, 8)
    folded = np.zeros((len(inputs), 8, _TILE), np.uint8)
    for number, buffer in enumerate(inputs):
        if len(buffer) > power_rows.shape[1] * _TILE:
            raise ValueError("a buffer is too long")
        padded = bytes(buffer) + bytes(-len(buffer) % _TILE)
        tiles = np.frombuffer(padded, np.uint8).reshape(-1, _TILE)
        terms = _TIMES[power_rows[:, : len(tiles), None], tiles]
        folded[number] = np.bitwise_xor.reduce(terms, axis=1)
    totals = np.zeros((len(inputs), 8), np.uint8)
    for position in reversed(range(_TILE)):
        scaled = np.bitwise_xor.reduce(scale[np.arange(8), totals], axis=1)
        totals = scaled ^ folded[:, :, position]
    return totals.tobytes()


def accumulate(coefficients: bytes, inputs: Sequence[Buffer], total: Writable) -> None:
    lengths = {len(total), *map(len, inputs)}
    if len(coefficients) != WORD * len(inputs) or len(total) % WORD or len(lengths) != 1:
        raise ValueError("each input needs a word, and the total's length")
    sums = np.frombuffer(total, np.uint8).reshape(-1, WORD)
    for number, buffer in enumerate(inputs):
        multiples = b"".join(
            it.to_bytes(WORD) for it in shifts(coefficients[number * WORD :][:WORD])
        )
        by_bit = np.frombuffer(multiples, np.uint8).reshape(WORD, 8, 1, WORD)
        tables = np.zeros((WORD, 1, WORD), np.uint8)  # by a byte's place, and by its value
        for bit in reversed(range(8)):
            tables = np.concatenate([tables, tables ^ by_bit[:, bit]], axis=1)
        words = np.frombuffer(buffer, np.uint8).reshape(-1, WORD)
        for place in range(WORD):
            sums ^= tables[place][words[:, place]]


def add(inputs: Sequence[Buffer], outputs: Sequence[Writable]) -> None:
    for source, output in zip(inputs, outputs, strict=True):
        length = min(len(source), len(output))
        np.frombuffer(output, np.uint8)[:length] ^= np.frombuffer(source, np.uint8)[:length]
