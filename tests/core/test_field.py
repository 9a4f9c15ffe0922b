import dataclasses
import platform
import random
import subprocess
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_core.field import gf64, gf128, gf256, kernel, numpy_kernel
from nacre_core.field.signature import Signer
from nacre_core.wire.errors import SetupError
from support.data import payload, require_tools

KERNELS = {each.name: each for each in kernel.available()}
every_kernel = pytest.mark.parametrize("path", KERNELS.values(), ids=KERNELS)
elements = st.binary(min_size=8, max_size=8)


def slow_product(left, right):
    total = 0
    for bit in range(8):
        total ^= left << bit if right >> bit & 1 else 0
    for bit in range(14, 7, -1):
        total ^= 0x11D << bit - 8 if total >> bit & 1 else 0
    return total


def slow_signature(alpha, data):
    total = gf64.ZERO
    for byte in reversed(data):
        total = gf256.add(gf64.multiply(total, alpha), bytes([byte]) + bytes(7))
    return total


def test_the_c_kernel_is_built_and_chosen():
    require_tools("cc")
    assert "portable" in KERNELS
    assert kernel.active().name == next(iter(KERNELS)) != "numpy"


def test_every_product_in_gf256():
    assert [[slow_product(a, b) for b in range(256)] for a in range(256)] == [
        list(row) for row in gf256.TIMES
    ]


@given(elements, elements, elements)
def test_gf64_obeys_the_field_laws(a, b, c):
    times = gf64.multiply
    assert times(a, b) == times(b, a)
    assert times(times(a, b), c) == times(a, times(b, c))
    assert times(a, gf256.add(b, c)) == gf256.add(times(a, b), times(a, c))


def test_x_generates_gf64():
    """So the modulus is irreducible, and no two positions in a block weigh the same."""
    order = 2**64 - 1
    assert gf64.power(gf64.X, order) == gf64.ONE
    for prime in (3, 5, 17, 257, 641, 65537, 6700417):
        assert gf64.power(gf64.X, order // prime) != gf64.ONE


@every_kernel
def test_multiply_matches_the_tables_at_any_length_and_alignment(path):
    rng = random.Random(1)
    for length in [0, 1, 31, 63, 64, 65, 127, 128, 1000, 65552]:
        for row_count in (1, 2, 3, 4, 5, 8, 9):
            columns, skew = rng.randint(1, 16), rng.randrange(32)
            inputs = [memoryview(rng.randbytes(length + skew))[skew:] for _ in range(columns)]
            rows = [rng.randbytes(columns) for _ in range(row_count)]
            outputs = [bytearray(b"\xaa" * (length + 2)) for _ in rows]
            path.multiply(b"".join(rows), inputs, [memoryview(out)[1:-1] for out in outputs])
            plain = list(map(bytes, inputs))
            assert outputs == [b"\xaa" + gf256.combine(row, plain) + b"\xaa" for row in rows]


@every_kernel
def test_multiply_refuses_shapes_that_do_not_fit(path):
    with pytest.raises(ValueError, match="one length"):
        path.multiply(b"\1\1", [bytes(64), bytes(63)], [bytearray(64)])
    with pytest.raises(ValueError, match="row per output"):
        path.multiply(b"\1", [bytes(64), bytes(64)], [bytearray(64)])
    with pytest.raises(ValueError, match="too long"):
        path.sign(*path.signing_tables(gf64.X), [bytes(kernel.SIGNED_BYTES_MAX + 1)])


@every_kernel
def test_sign_matches_the_definition(path):
    alpha = payload(8)
    tables = path.signing_tables(alpha)
    for length in (0, 1, 63, 64, 65, 700):
        assert path.sign(*tables, [payload(length)]) == slow_signature(alpha, payload(length))
    last = kernel.SIGNED_BYTES_MAX - 1
    assert path.sign(*tables, [bytes(last) + b"\1"]) == gf64.power(alpha, last)
    assert path.sign(*tables, [payload(65552)]) == numpy_kernel.sign(*tables, [payload(65552)])


def slow_accumulation(factors, inputs, total):
    for at, block in enumerate(inputs):
        words = (block[start : start + 16] for start in range(0, len(block), 16))
        factor = factors[16 * at :][:16]
        total = gf256.add(total, b"".join(gf128.multiply(factor, word) for word in words))
    return total


@every_kernel
def test_accumulate_matches_the_oracle(path):
    rng = random.Random(1)
    for count, words in [(0, 1), (1, 1), (7, 2), (8, 3), (9, 5), (17, 4), (2, 67)]:
        inputs = [memoryview(rng.randbytes(16 * words + 1))[1:] for _ in range(count)]
        factors, total = rng.randbytes(16 * count), bytearray(rng.randbytes(16 * words))
        expected = slow_accumulation(factors, list(map(bytes, inputs)), bytes(total))
        path.accumulate(factors, inputs, total)
        assert total == expected
    with pytest.raises(ValueError, match="needs a word"):
        path.accumulate(bytes(16), [bytes(32)], bytearray(16))


@every_kernel
def test_add_goes_as_far_as_both_buffers_reach(path):
    short, long = bytearray(b"\1" * 3), bytearray(b"\1" * 101)
    path.add([b"\3" * 100] * 2, [short, long])
    assert (short, long) == (b"\2" * 3, b"\2" * 100 + b"\1")


def test_equal_errors_255_bytes_apart_do_not_cancel():
    block = bytearray(1000)
    block[1] = block[256] = 7
    assert Signer(payload(8)).sign([block]) != [gf64.ZERO]


def test_the_kernel_releases_the_gil():
    require_tools("cc")
    source, output = bytes(16 << 20), bytearray(b"\1" * (16 << 20))
    work = threading.Thread(
        target=KERNELS["portable"].multiply,
        args=(bytes(range(1, 17)), [source[:-1] + b"\1"] * 16, [output]),
    )
    seen = set()
    work.start()
    while work.is_alive():
        seen.add(output[-1])
    # Partial sums exist only while the call runs.
    assert seen - {1, output[-1]}


def test_a_miscompiled_kernel_is_refused():
    def wrong(matrix, inputs, outputs):
        numpy_kernel.multiply(matrix, inputs, outputs)
        outputs[-1][-1] ^= len(outputs) == 3

    with pytest.raises(SetupError, match="self-test"):
        kernel.choose(iter([dataclasses.replace(KERNELS["numpy"], multiply=wrong)]), None)


def test_falling_back_to_numpy_warns():
    with pytest.warns(RuntimeWarning, match="C compiler"):
        assert kernel.choose(iter([KERNELS["numpy"]]), None).name == "numpy"


def test_an_unknown_kernel_is_refused_with_the_choices():
    with pytest.raises(SetupError, match="numpy"):
        kernel.choose(kernel.available(), "sse9")


def test_neon_matches_the_oracle(tmp_path):
    if platform.machine() in ("aarch64", "arm64"):
        assert KERNELS["neon"].passes_self_test()  # and the tests above ran on it
        return
    require_tools("aarch64-linux-gnu-gcc", "qemu-aarch64")
    driver, include = Path(__file__).with_name("kernel_driver.c"), Path(kernel.__file__).parent
    build = ["aarch64-linux-gnu-gcc", "-O3", "-static", f"-I{include}", driver, "-o", "driver"]
    subprocess.run(build, cwd=tmp_path, check=True)
    tables = KERNELS["numpy"].signing_tables(payload(8))
    for rows, columns, length in [
        (1, 1, 64),
        (2, 4, 65552),
        (3, 5, 200),
        (4, 16, 999),
        (7, 3, 129),
    ]:
        matrix = payload(rows * columns)
        inputs = [payload(length, seed) for seed in range(columns)]
        outputs = [bytearray(length) for _ in range(rows)]
        numpy_kernel.multiply(matrix, inputs, outputs)
        command = ["qemu-aarch64", tmp_path / "driver", *map(str, (rows, columns, length))]
        factors, total = payload(16 * columns), bytearray(length // 16 * 16)
        numpy_kernel.accumulate(factors, [it[: len(total)] for it in inputs], total)
        got = subprocess.check_output(command, input=b"".join([matrix, *inputs, *tables, factors]))
        signature = numpy_kernel.sign(*tables, inputs[:1])
        assert got == b"".join([b"neon pmull", *outputs, signature, total])


@given(st.binary(min_size=1, max_size=300), st.data())
def test_a_signature_is_updated_by_difference_and_joined_without_its_blocks(block, data):
    signer = Signer(payload(8))
    position = data.draw(st.integers(0, len(block) - 1))
    difference = data.draw(st.binary(max_size=len(block) - position))
    changed = gf256.add(block, (bytes(position) + difference).ljust(len(block), b"\0"))
    before, after, whole = signer.sign([block, changed, block + changed + block])
    assert signer.updated(before, position, difference) == after
    assert signer.joined([before, after, before], len(block)) == whole


def test_an_update_from_the_record_leaves_rot_visible():
    signer, block = Signer(gf64.X), bytearray(payload(100))
    [recorded] = signer.sign([block])
    block[3] ^= 1  # rot
    block[50] ^= 7  # a write
    assert [signer.updated(recorded, 50, b"\7")] != signer.sign([block])
