from collections.abc import Sequence

from nacre_core.buffers import Buffer, Writable

def paths() -> tuple[str, ...]: ...
def multiply(
    path: str, matrix: bytes, inputs: Sequence[Buffer], outputs: Sequence[Writable], /
) -> None: ...
def sign(path: str, powers: bytes, times_alpha: bytes, inputs: Sequence[Buffer], /) -> bytes: ...
def accumulate(
    path: str, coefficients: bytes, inputs: Sequence[Buffer], total: Writable, /
) -> None: ...
def add(inputs: Sequence[Buffer], outputs: Sequence[Writable], /) -> None: ...
def allocate(length: int, /) -> bytearray: ...
def bind(user: str | None, /) -> bool: ...
def seal(
    path: str,
    powers: bytes,
    times_alpha: bytes,
    keys: bytes,
    segment_id: bytes,
    parity_matrix: bytes,
    k: int,
    block_bytes: int,
    plan: bytes,
    chunks: Sequence[Buffer],
    files: Sequence[Writable],
    /,
) -> bool: ...
def unseal(
    key: bytes,
    segment_id: bytes,
    block_bytes: int,
    numbers: bytes,
    blocks: Sequence[Buffer],
    targets: Sequence[Writable],
    /,
) -> bytes: ...
