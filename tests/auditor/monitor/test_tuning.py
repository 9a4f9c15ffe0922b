from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_auditor.monitor.tuning import Window, tune
from nacre_core.wire.edits import INITIAL_TUNING, Pins, in_force
from support.data import MIB

NOW = datetime(2030, 1, 1, tzinfo=UTC)


def windows(p1=3.0, p2=120.0, p3=1.0, s=3e6):
    return Window(10, 10 * s, 10 * p1), Window(10, 10 * p3, 10 * p2)


MIDWAY = tune(INITIAL_TUNING, *windows(), NOW).model_copy(
    update={"period_s": 400.0, "threshold_bytes": 64 * MIB}
)


def test_the_first_measurements_move_nothing():
    first = tune(INITIAL_TUNING, *windows(), NOW)
    assert (first.period_s, first.threshold_bytes) == (30, 16 * MIB)
    inputs = first.update_period_s, first.download_period_s, first.response_time_s, first.page_bytes
    assert inputs == (3, 120, 1, 3e6)


@pytest.mark.parametrize(
    ("change", "alpha", "beta"),
    [
        ({}, 1, 1),
        ({"p1": 4.5}, 1.5, 1),
        ({"p2": 90}, 0.75, 1),
        ({"p3": 1.25}, 0.8, 0.8),
        ({"s": 2e6}, 1.5, 1.5),
        ({"p1": 30, "s": 3e7}, 1, 0.5),
        ({"p3": 0.01}, 2, 2),
    ],
)
def test_each_input_moves_alpha_and_beta_as_the_rule_says(change, alpha, beta):
    after = tune(MIDWAY, *windows(**change), NOW)
    assert (after.period_s, after.threshold_bytes) == pytest.approx((400 * alpha, 64 * MIB * beta))


def test_idle_periods_and_missing_samples_move_nothing():
    assert tune(MIDWAY, None, None, NOW) == tune(MIDWAY, Window(0, 0, 9), None, NOW) == MIDWAY


def test_edits_alone_tune_a_cluster_that_is_never_read():
    state = INITIAL_TUNING
    for p1 in (1, 2, 4):
        state = tune(state, windows(p1)[0], None, NOW)
    assert (state.period_s, state.download_period_s) == (120, None)


any_window = st.none() | st.builds(
    Window, st.integers(0, 10**9), st.floats(0, 1e15), st.floats(-1e9, 1e9)
)


@given(st.lists(st.tuples(any_window, any_window), max_size=30))
def test_no_measurements_take_it_out_of_bounds_or_make_it_jump(series):
    last = MIDWAY
    for edits, downloads in series:
        state = tune(last, edits, downloads, NOW)
        assert max(30, last.period_s / 2) <= state.period_s <= min(3600, last.period_s * 2)
        assert 16 * MIB <= state.threshold_bytes <= min(256 * MIB, last.threshold_bytes * 2)
        last = state


def test_a_pin_overrides_only_its_own_value():
    pinned = in_force([MIDWAY], Pins(period_s=0))
    assert (pinned.period_s, pinned.threshold_bytes) == (0, 64 * MIB)
    assert in_force([], Pins()) == INITIAL_TUNING
