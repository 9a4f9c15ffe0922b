"""Picks the fastest path that this machine runs correctly.

A miscompiled kernel would write parity that restores nothing, so each path must pass a self-test
before it touches data.
"""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from nacre_core.buffers import Buffer, Writable
from nacre_core.field import gf64, gf128, gf256
from nacre_core.wire.errors import SetupError

TILE = 64
SIGNED_TILES_MAX = 2048
SIGNED_BYTES_MAX = TILE * SIGNED_TILES_MAX


class Cipher(NamedTuple):
    """Seals or opens a run of blocks in one call. `_kernel.pyi` has the arguments."""

    seal: Callable[..., bool]  # False if the signatures of some group form no codeword
    open: Callable[[bytes, bytes, int, bytes, Sequence[Buffer], Sequence[Writable]], bytes]


@dataclass(frozen=True)
class Kernel:
    name: str
    # multiply(matrix, inputs, outputs) overwrites the outputs, which must not overlap the inputs.
    multiply: Callable[[bytes, Sequence[Buffer], Sequence[Writable]], None]
    sign: Callable[[bytes, bytes, Sequence[Buffer]], bytes]
    # accumulate(coefficients, inputs, total) adds each input, times its word, in GF(2^128).
    accumulate: Callable[[bytes, Sequence[Buffer], Writable], None]
    # add(inputs, outputs) XORs each input onto its output, as far as both reach.
    add: Callable[[Sequence[Buffer], Sequence[Writable]], None]
    # Its bytes are not cleared, so it is only for a buffer that is filled before any of it is used.
    allocate: Callable[[int], bytearray] = bytearray
    cipher: Cipher | None = None  # if libcrypto was found

    def signing_tables(self, alpha: bytes) -> tuple[bytes, bytes]:
        """The first two arguments of `sign`; gf256.h describes them."""
        rows = [bytearray([coordinate]) for coordinate in gf64.ONE]
        step = gf64.power(alpha, TILE)
        while len(rows[0]) < SIGNED_TILES_MAX:
            columns = gf64.basis_multiples(step)
            matrix = bytes(column[row] for row in range(gf64.SIZE) for column in columns)
            upper = [bytearray(len(row)) for row in rows]
            self.multiply(matrix, rows, upper)
            rows = [low + high for low, high in zip(rows, upper, strict=True)]
            step = gf64.multiply(step, step)
        multiples = gf64.basis_multiples(alpha)
        times_alpha = (multiple.translate(row) for multiple in multiples for row in gf256.TIMES)
        return b"".join(rows), b"".join(times_alpha)

    def passes_self_test(self) -> bool:
        noise = hashlib.shake_128(b"self-test").digest(4096)
        inputs = [noise[start : start + 3 * TILE + 5] for start in (0, 1001, 2002)]
        for row_count in range(1, 6):  # each count has its own compiled loop
            rows = [noise[3000 + 3 * row :][:3] for row in range(row_count)]
            outputs = [bytearray(noise[: len(inputs[0])]) for _ in rows]
            self.multiply(b"".join(rows), inputs, outputs)
            if list(map(bytes, outputs)) != [gf256.combine(row, inputs) for row in rows]:
                return False
        total, terms = bytearray(gf128.WORD), [noise[:16], noise[16:32]]
        self.accumulate(noise[32:64], terms, total)
        self.add([gf128.multiply(noise[32:48], terms[0])], [total])
        if total != gf128.multiply(noise[48:64], terms[1]):
            return False
        alpha, expected = noise[-gf64.SIZE :], gf64.ZERO
        times_alpha = gf64.basis_multiples(alpha)
        for byte in reversed(inputs[0]):
            expected = gf256.add(gf256.combine(expected, times_alpha), bytes([byte]) + bytes(7))
        return self.sign(*self.signing_tables(alpha), inputs[:1]) == expected


def available() -> Iterator[Kernel]:
    """Every path that this installation has, fastest first."""
    try:
        from nacre_core.field import _kernel
    except ImportError:
        pass
    else:
        has_libcrypto = _kernel.bind(getattr(sys.modules.get("_hashlib"), "__file__", None))
        for name in _kernel.paths():
            cipher = Cipher(partial(_kernel.seal, name), _kernel.unseal) if has_libcrypto else None
            multiply, sign = partial(_kernel.multiply, name), partial(_kernel.sign, name)
            accumulate = partial(_kernel.accumulate, name)
            yield Kernel(name, multiply, sign, accumulate, _kernel.add, _kernel.allocate, cipher)
    # Imported last: numpy costs every process memory and start-up time.
    from nacre_core.field import numpy_kernel

    yield Kernel(
        "numpy", numpy_kernel.multiply, numpy_kernel.sign, numpy_kernel.accumulate, numpy_kernel.add
    )


def choose(kernels: Iterator[Kernel], wanted: str | None) -> Kernel:
    names = []
    for kernel in kernels:
        names.append(kernel.name)
        if wanted not in (None, kernel.name):
            continue
        if not kernel.passes_self_test():
            raise SetupError(
                f"The {kernel.name} kernel failed its self-test, so it must not touch data. "
                "Reinstall Nacre, or set NACRE_KERNEL=numpy to run slowly without it."
            )
        if kernel.name == "numpy" and wanted is None:
            warnings.warn(
                "Nacre's C kernel is not built, so coding runs on numpy, many times slower. "
                "Install a C compiler and Python's headers, then reinstall Nacre.",
                RuntimeWarning,
                stacklevel=2,
            )
        return kernel
    raise SetupError(f"NACRE_KERNEL is {wanted!r}, but this machine has only {', '.join(names)}.")


@cache
def active() -> Kernel:
    return choose(available(), os.environ.get("NACRE_KERNEL") or None)
