"""Schwarz's seven propositions on his own m-signature, and the experiments' other tools."""

import random
import struct
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments import baselines, checksums
from experiments.m_signature import GF8, GF16
from nacre_core.coding.array_code import array
from nacre_core.coding.matrix_codes import pqrs, reed_solomon
from support.data import payload, require_tools

fields = st.sampled_from([GF8, GF16])
ms = st.integers(1, 4)
randoms = st.randoms(use_true_random=False)


def symbols(field, rng, length):
    return [rng.getrandbits(field.bits) for _ in range(length)]


def added(block, other):
    return [a ^ b for a, b in zip(block, other, strict=True)]


def encoded(code, rng):
    padding = bytes(code.overhang_bytes)
    blocks = [bytearray(rng.randbytes(20) + padding) for _ in range(code.k + code.m)]
    code.encode(blocks[: code.k], blocks[code.k :])
    return blocks


@pytest.mark.parametrize("field", [GF8, GF16])
def test_alpha_is_primitive(field):
    powers = [1]
    while (power := field.shifted(powers[-1], 1)) != 1:
        powers.append(power)
    assert len(powers) == 2**field.bits - 1


@given(fields, ms, randoms)
def test_1_any_change_of_up_to_m_symbols_shows(field, m, rng):
    changed = list(block := symbols(field, rng, 254))
    for at in rng.sample(range(254), rng.randint(1, m)):
        changed[at] ^= rng.randrange(1, 2**field.bits)
    assert field.signature(changed, m) != field.signature(block, m)


def test_1_fails_for_longer_blocks():
    assert GF8.signature([7, *bytes(254), 7], 4) == [0] * 4


@pytest.mark.parametrize(("field", "m"), [(GF8, 1), (GF8, 2), (GF16, 1)])
def test_2_random_blocks_collide_with_the_least_possible_chance(field, m):
    rng, count = random.Random(1), 6000
    seen = Counter(tuple(field.signature(symbols(field, rng, 6), m)) for _ in range(count))
    expected = count * (count - 1) / 2 / 2 ** (m * field.bits)
    assert abs(sum(n * (n - 1) / 2 for n in seen.values()) - expected) < 4 * expected**0.5


@given(fields, ms, st.integers(0, 30), randoms)
def test_3_a_signature_is_updated_from_the_difference(field, m, at, rng):
    block, new = symbols(field, rng, 40), symbols(field, rng, 10)
    difference = field.signature(added(block[at : at + 10], new), m)
    changed = block[:at] + new + block[at + 10 :]
    assert field.added(field.signature(block, m), difference, at) == field.signature(changed, m)


@given(fields, ms, st.integers(0, 300), randoms)
def test_4_signatures_join_as_their_blocks_do(field, m, length, rng):
    head, tail = symbols(field, rng, length), symbols(field, rng, 9)
    joined = field.added(field.signature(head, m), field.signature(tail, m), length)
    assert joined == field.signature(head + tail, m)


@given(fields, ms, randoms)
def test_5_the_signature_of_xor_parity_is_the_xor_of_the_signatures(field, m, rng):
    a, b = symbols(field, rng, 30), symbols(field, rng, 30)
    assert field.signature(added(a, b), m) == added(field.signature(a, m), field.signature(b, m))


@given(st.integers(1, 16), ms, ms, randoms)
def test_6_signatures_of_a_reed_solomon_codeword_are_one(k, parities, m, rng):
    blocks = encoded(code := reed_solomon(k, parities), rng)
    signatures = {at: bytearray(GF8.signature(block, m)) for at, block in enumerate(blocks)}
    assert code.checks.agree(signatures)
    signatures[rng.randrange(k)][0] ^= 1
    assert not code.checks.agree(signatures)


@given(st.integers(1, 16), ms, ms, randoms)
def test_7_array_parity_signs_as_the_shifted_sum(k, parities, m, rng):
    blocks = encoded(array(k, parities), rng)
    for slope in range(parities):
        total = [0] * m
        for index in range(k):
            total = GF8.added(total, GF8.signature(blocks[index], m), slope * index)
        assert total == GF8.signature(blocks[k + slope], m)


def test_the_baselines_in_c_compute_the_same():
    require_tools("cc")
    for field, letter in ((GF8, "B"), (GF16, "H")):
        [found] = baselines.m_signatures(field.bits, payload(64), 64)
        block = struct.unpack(f"<{512 // field.bits}{letter}", payload(64))
        coordinates = field.signature(block, 32 // field.bits)
        assert found == sum(it << field.bits * at for at, it in enumerate(coordinates))
    data, parity = [payload(8192, at) for at in range(6)], [bytearray(8192) for _ in range(4)]
    pqrs(6).encode(data, parity)
    assert {it(b"".join(data)) for it in baselines.pqrs_encoders(6).values()} == {b"".join(parity)}


def test_the_checksums_give_known_values():
    assert checksums.xor(b"\1\0\0\0\3\0\0\1") == 0x01000002
    assert checksums.addition(b"\xff" * 4 + b"\3\0\0\0") == 2
    assert checksums.fletcher(b"abcdefgh") == 0x0627
    assert checksums.crc(b"123456789") == 0xCBF43926
