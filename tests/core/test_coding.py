from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_core.coding.geometry import Geometry, plan
from nacre_core.coding.profile import Profile
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.wire.errors import InvalidRequestError
from support.data import MIB

profiles = st.one_of(
    st.builds(Profile, st.integers(1, 16), st.integers(1, 4), st.sampled_from(["rs", "array"])),
    st.builds(Profile, st.integers(1, 10), st.just(2), st.just("pqrs")),
)
sizes = st.integers(1, 16 * MIB) | st.integers(1, 200_000)


@given(sizes, profiles, st.sampled_from(["shell", "linear"]))
def test_a_plan_holds_its_bytes_and_gives_each_block_one_place(size, profile, grouping):
    shape = plan(size, profile, grouping)
    assert shape.tolerance == profile.m
    assert 0 <= shape.capacity_bytes - size < 16 * shape.k * shape.groups
    numbers = range(shape.k * shape.groups)
    assert [shape.block_number(*shape.position(number)) for number in numbers] == list(numbers)
    for number in range(shape.n):
        assert len({shape.slot(it, number) for it in range(shape.stripes)}) == shape.stripes
    blocks = [(g, i) for g in range(min(shape.groups, 30)) for i in range(shape.k + shape.m)]
    assert [shape.block_at(*shape.place(*block)) for block in blocks] == blocks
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


def test_pqrs_parity_rotates_over_all_nodes_as_in_the_paper_s_figure():
    shape = Geometry(6, 4, 5, 16, code_name="pqrs")
    parity = [[shape.place(group, index)[1] for index in range(6, 10)] for group in range(5)]
    assert parity[:2] == [[3, 4, 3, 4], [2, 3, 2, 3]]
    assert set(Counter(number for group in parity for number in group).values()) == {4}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        *((text, "not a profile") for text in ["", "rs:4", "rs:٤+2", "x", "xor:4+1", "pqrs:4+2"]),
        *((text, "K from 1 to 16") for text in ["rs:0+2", "rs:17+2", "xor:17", "array:17+1"]),
        *((text, "M from 1 to 4") for text in ["rs:4+5", "rs:4+0", "array:4+5"]),
        ("copies:1", "protects nothing"),
        ("copies:6", "2 to 5"),
        ("pqrs:11", "four lost blocks"),
    ],
)
def test_a_bad_profile_is_refused_with_the_reason(text, reason):
    with pytest.raises(InvalidRequestError, match=reason):
        Profile.parse(text)


@pytest.mark.parametrize("text", ["rs:4+2", "copies:3", "xor:5", "pqrs:10", "array:16+4"])
def test_a_profile_is_written_as_it_was_typed(text):
    assert str(Profile.parse(text)) == text


def test_a_profile_too_wide_for_the_cluster_names_one_that_fits():
    with pytest.raises(InvalidRequestError, match=r"rs:3\+2, which fits"):
        Profile(8, 2).require_nodes(5)
