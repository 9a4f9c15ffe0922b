from pathlib import PurePosixPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nacre
from nacre.cli.targets import relative_path
from nacre_core.wire.errors import RangeNotSatisfiableError
from nacre_core.wire.names import printable
from nacre_gateway.ranges import requested_span

awkward_keys = st.lists(st.sampled_from(["/", ".", "%", "2E", "25", "a"]), min_size=1).map("".join)


@given(st.sets(awkward_keys, max_size=60))
def test_each_key_gets_its_own_path_below_the_directory(keys):
    paths = {key: relative_path(key) for key in keys}
    assert len(set(paths.values())) == len(keys)
    for key, path in paths.items():
        assert not path.is_absolute()
        assert ".." not in path.parts
        assert len(path.parts) == key.count("/") + 1


def test_ordinary_keys_keep_their_names():
    assert relative_path("a/100%/..b/é.txt") == PurePosixPath("a/100%/..b/é.txt")


def test_control_characters_are_shown_and_not_obeyed():
    assert printable("é\x1b[2J\n\u202e") == "é\\x1b[2J\\n\\u202e"


@pytest.mark.parametrize(
    ("header", "span"),
    [
        ("bytes=0-0", range(1)),
        ("bytes=3-", range(3, 10)),
        ("BYTES=3-999", range(3, 10)),
        ("bytes=-4", range(6, 10)),
        ("bytes=-99", range(10)),
        ("lines=1-2", None),
    ],
)
def test_ranges(header, span):
    assert requested_span(header, 10) == span


@given(
    st.text("bytes=-, 0123456789٣", max_size=14) | st.from_regex(r"bytes=\d*-\d*"),
    st.integers(0, 20),
)
def test_any_range_header_is_served_within_the_object_or_refused(header, size):
    try:
        span = requested_span(header, size)
    except RangeNotSatisfiableError as error:
        assert error.headers == {"Content-Range": f"bytes */{size}"}
    else:
        assert span is None or 0 <= span.start < span.stop <= size


def test_every_public_name_exists():
    assert all(getattr(nacre, name) for name in nacre.__all__)
    assert not hasattr(nacre, "Sending")
