import random
from collections import Counter
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_core.coding.geometry import Geometry, plan
from nacre_core.coding.profile import Profile
from nacre_core.coding.reed_solomon import ReedSolomon, generator
from nacre_core.field.signature import Signer
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.wire.errors import InvalidRequestError
from support.data import MIB, payload

profiles = st.builds(Profile, st.integers(1, 16), st.integers(1, 4))
sizes = st.integers(1, 16 * MIB) | st.integers(1, 200_000)


def codeword(k, m, length=70):
    blocks = [bytearray(payload(length, seed)) for seed in range(k + m)]
    ReedSolomon(k, m).encode(blocks[:k], blocks[k:])
    return dict(enumerate(blocks))


@pytest.mark.parametrize("m", range(1, 5))
@pytest.mark.parametrize("k", range(1, 17))
def test_every_pattern_of_up_to_m_losses_decodes(k, m):
    blocks = codeword(k, m)
    patterns = [lost for count in range(1, m + 1) for lost in combinations(blocks, count)]
    if k + m > 14:
        patterns = random.Random(k).sample(patterns, min(len(patterns), 400))
    for lost in patterns:
        left = {index: block for index, block in blocks.items() if index not in lost}
        assert ReedSolomon(k, m).derive(left, lost) == [blocks[index] for index in lost], lost


def test_fewer_than_k_blocks_do_not_decode():
    with pytest.raises(ValueError, match="needs 4 blocks"):
        ReedSolomon(4, 2).derive({0: b"a", 1: b"b", 5: b"c"}, [2])


def test_one_data_block_is_copied_and_one_parity_is_xor():
    assert set(generator(1, 4)) == {b"\1"}
    assert generator(16, 1)[-1] == b"\1" * 16


@given(profiles, st.randoms(use_true_random=False))
def test_signatures_form_a_codeword_and_show_up_to_m_errors(profile, rng):
    code, blocks = ReedSolomon(profile.k, profile.m), codeword(profile.k, profile.m)
    signer = Signer(payload(8, rng.random()))

    def signatures():
        return dict(enumerate(signer.sign(list(blocks.values()))))

    assert not code.disagreeing(signatures())
    wrong = rng.sample(range(profile.n), rng.randint(1, profile.m))
    for index in wrong:
        blocks[index][rng.randrange(70)] ^= rng.randint(1, 255)
    assert code.disagreeing(signatures())
    if 2 * len(wrong) <= profile.m:
        assert code.suspects(signatures()) == set(wrong)


@given(sizes, profiles, st.sampled_from(["shell", "linear"]))
def test_a_plan_holds_its_bytes_and_gives_each_block_one_place(size, profile, grouping):
    shape = plan(size, profile, grouping)
    assert shape.m == profile.m
    assert 0 <= shape.capacity_bytes - size < 16 * shape.k * shape.groups
    numbers = range(shape.k * shape.groups)
    assert [shape.block_number(*shape.position(number)) for number in numbers] == list(numbers)
    for index in range(shape.n):
        assert len({shape.slot(group, index) for group in range(shape.groups)}) == shape.groups
    if size >= MIB:
        assert shape.groups >= 4 * shape.n
        assert shape.groups % shape.n == 0


def test_shell_grouping_spreads_a_run_that_linear_grouping_cannot_bear():
    def worst(grouping, start):
        shape = Geometry(4, 2, 12, 16, grouping)
        return max(Counter(shape.position(n)[0] for n in range(start, start + 24)).values())

    assert {worst("shell", start) for start in range(25)} == {2}
    assert {worst("linear", start) for start in range(25)} == {4}


@pytest.mark.parametrize(("k", "m"), [(4, 2), (4, 3), (2, 1), (16, 4)])
def test_stagger_bears_the_same_window_lost_from_every_file(k, m):
    def worst(shape, first, count):
        lost = range(first, first + count)
        return max(
            sum(shape.slot(group, index) in lost for index in range(k + m))
            for group in range(shape.groups)
        )

    groups, window = 4 * (k + m), 4 * m
    staggered = Geometry(k, m, groups, 16)
    assert {worst(staggered, first, window) for first in range(groups - window + 1)} == {m}
    assert worst(staggered, 0, window + 1) == m + 1
    assert worst(Geometry(k, m, groups, 16, stagger=False), 0, 1) == k + m


@given(st.integers(8 * MIB, 16 * MIB))
def test_large_segments_cost_under_1_52_times_their_size(size):
    segment = Segment(bytes(16), size, plan(size, Profile(4, 2)), KeyIds(b"", b"", b""))
    assert segment.stored_bytes < 1.52 * size


@pytest.mark.parametrize(
    "text", ["", "rs:4", "rs:0+2", "rs:17+2", "rs:4+5", "rs:4+0", "rs:٤+2", "x"]
)
def test_a_bad_profile_is_refused(text):
    with pytest.raises(InvalidRequestError):
        Profile.parse(text)


def test_a_profile_too_wide_for_the_cluster_names_one_that_fits():
    with pytest.raises(InvalidRequestError, match=r"rs:3\+2, which fits"):
        Profile(8, 2).require_nodes(5)
