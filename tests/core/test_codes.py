"""Every code against every loss that it promises to bear, and errors at unknown positions."""

import random
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_core.coding.array_code import array
from nacre_core.coding.matrix_codes import pqrs, reed_solomon
from nacre_core.field import gf256
from nacre_core.field.signature import Signer
from support.data import payload

shapes = st.integers(1, 16), st.integers(1, 4)
codes = st.one_of(
    st.builds(reed_solomon, *shapes),
    st.builds(array, *shapes),
    st.builds(pqrs, st.sampled_from(range(2, 21, 2))),
)
randoms = st.randoms(use_true_random=False)


def codeword(code, length=70, seed=0):
    padding = bytes(code.overhang_bytes)
    blocks = [bytearray(payload(length, (seed, at)) + padding) for at in range(code.k + code.m)]
    code.encode(blocks[: code.k], blocks[code.k :])
    return dict(enumerate(blocks))


def require_every_loss_to_decode(code):
    blocks = codeword(code)
    for lost in (it for count in range(code.m) for it in combinations(blocks, count + 1)):
        left = {index: block for index, block in blocks.items() if index not in lost}
        assert code.derive(left, lost) == [blocks[index] for index in lost], (code.k, code.m, lost)


def spoil(blocks, wrong, rng, length):
    for index in wrong:
        for at in range(length):
            blocks[index][at] ^= rng.randint(1, 255)


@pytest.mark.parametrize("m", range(1, 5))
@pytest.mark.parametrize("make", [reed_solomon, array])
def test_every_pattern_of_up_to_m_losses_decodes(make, m):
    for k in range(1, 17):
        require_every_loss_to_decode(make(k, m))


@pytest.mark.parametrize("disks", range(1, 11))
def test_pqrs_decodes_any_four_lost_blocks(disks):
    require_every_loss_to_decode(pqrs(2 * disks))


def test_pqrs_stops_at_ten_disks_for_a_reason():
    with pytest.raises(ValueError, match="singular"):
        require_every_loss_to_decode(pqrs(22))


@pytest.mark.parametrize("make", [reed_solomon, array])
def test_fewer_than_k_blocks_do_not_decode(make):
    with pytest.raises(ValueError, match="needs 4 blocks"):
        make(4, 2).derive({0: b"a", 1: b"b", 5: b"c"}, [2])


def test_one_data_block_is_copied_and_one_parity_is_xor():
    assert set(reed_solomon(1, 4).generator) == {b"\1"}
    assert reed_solomon(16, 1).generator[-1] == b"\1" * 16


def test_array_parity_sums_lines_of_growing_slope():
    blocks = codeword(code := array(3, 3), 4)
    a, b, c = (bytes(blocks[at][:4]) for at in range(3))
    assert blocks[4][:6] == bytes(
        [a[0], a[1] ^ b[0], a[2] ^ b[1] ^ c[0], a[3] ^ b[2] ^ c[1], b[3] ^ c[2], c[3]]
    )
    assert blocks[5][:8] == gf256.add(
        gf256.add(a + bytes(4), bytes(2) + b + bytes(2)), bytes(4) + c
    )
    assert code.overhang_bytes == 16


@given(codes, randoms)
def test_signatures_form_a_codeword_and_show_up_to_m_errors(code, rng):
    """Propositions 5, 6 and 7, for the store's own signature."""
    blocks, signer = codeword(code), Signer(payload(8, rng.random()))
    checks = code.signature_checks(signer.alpha)

    def signatures():
        return dict(enumerate(signer.sign(list(blocks.values()))))

    assert checks.agree(signatures())
    wrong = rng.sample(list(blocks), rng.randint(1, code.m if code.k < 8 else min(code.m, 2)))
    spoil(blocks, wrong, rng, 1)
    assert not checks.agree(signatures())
    if 2 * len(wrong) <= code.m:
        assert checks.diagnose(signatures()).wrong == set(wrong)


@pytest.mark.parametrize("disks", [1, 2, 4, 10])
def test_pqrs_locates_errors_from_parity_alone(disks):
    code, rng = pqrs(2 * disks), random.Random(disks)
    for count, length, away in [(1, 1, 0), (2, 1, 0), (3, 16, 0), (1, 1, 2)] * 50:
        blocks = codeword(code, 16)
        for index in rng.sample(list(blocks), away):
            del blocks[index]
        spoil(blocks, wrong := rng.sample(list(blocks), count), rng, length)
        assert code.checks.diagnose(blocks).wrong == set(wrong)


def test_three_errors_in_one_byte_are_often_ambiguous_and_then_not_guessed():
    code, rng, ambiguous = pqrs(8), random.Random(1), 0
    for _ in range(300):
        spoil(blocks := codeword(code, 1), wrong := rng.sample(range(12), 3), rng, 1)
        diagnosis = code.checks.diagnose(blocks)
        if len(diagnosis.explanations[0]) == 2:  # rarely, and no decoder could tell
            continue
        assert frozenset(wrong) in diagnosis.explanations
        assert diagnosis.wrong == (None if diagnosis.is_ambiguous else set(wrong))
        ambiguous += diagnosis.is_ambiguous
    assert 130 < ambiguous < 210


def test_too_many_errors_name_nobody():
    spoil(blocks := codeword(code := reed_solomon(4, 2)), [0, 3], random.Random(1), 16)
    assert code.checks.diagnose(blocks).explanations == []
