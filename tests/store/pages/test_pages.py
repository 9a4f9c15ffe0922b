import random
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_auditor.monitor import patch_plan
from nacre_auditor.monitor.patch_plan import SLIVER_BYTES, Part, Step
from nacre_core.format.page import Page
from nacre_core.wire.errors import InvalidRequestError, RangeNotSatisfiableError, TooLargeError
from nacre_store.pages import piece_table
from nacre_store.pages.edits import Edit, to_pages
from support.data import MIB

SEGMENT = 16 * MIB


@given(st.integers(0, 30), st.data())
def test_the_piece_table_matches_a_list(size, data):
    """The model holds, for each byte of the object, its place in the body."""
    model, end, pages = list(range(size)), size, []
    for _ in range(data.draw(st.integers(0, 12))):
        offset = data.draw(st.integers(0, len(model)))
        removed, length = (
            data.draw(st.integers(0, len(model) - offset)),
            data.draw(st.integers(0, 6)),
        )
        model[offset : offset + removed] = range(end, end + length)
        pages.append(Page(offset, removed, end, length))
        end += length
    first = data.draw(st.integers(0, len(model)))
    for span in (range(len(model)), range(first, data.draw(st.integers(first, len(model))))):
        pieces = piece_table.pieces(pages, span)
        assert all(pieces)
        assert [place for piece in pieces for place in piece] == model[span.start : span.stop]


def applied(edits, base=b"0123456789"):
    joined = b"".join(data for *_, data in edits)
    content = bytearray(base)
    for page in to_pages([Edit(*edit, len(data)) for *edit, data in edits], len(base)):
        content[page.offset : page.offset + page.removed] = joined[page.start :][: page.length]
    return bytes(content)


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ([("insert", 10, None, b"ab")], b"0123456789ab"),
        ([("replace", 8, None, b"ab")], b"01234567ab"),
        ([("replace", 1, 8, b"")], b"09"),
        ([("replace", 1, 0, b"a")], b"0a123456789"),
        ([("truncate", None, 0, b"")], b""),
        ([("truncate", None, 10, b"")], b"0123456789"),
        (
            [("insert", 1, None, b"a"), ("delete", 8, 2, b""), ("replace", 3, 1, b"bc")],
            b"0a12bc4567",
        ),
        (
            [("delete", 2, 3, b""), ("insert", 2, None, b"a"), ("insert", 5, None, b"b")],
            b"01ab56789",
        ),
        (
            [
                ("append", None, None, b"a"),
                ("truncate", None, 2, b""),
                ("append", None, None, b"b"),
            ],
            b"01ab",
        ),
    ],
)
def test_a_request_s_offsets_all_count_in_one_revision(edits, expected):
    assert applied(edits) == expected


@pytest.mark.parametrize(
    "edits",
    [
        [("delete", 2, 3, b""), ("delete", 4, 2, b"")],
        [("insert", 3, None, b"a"), ("replace", 2, None, b"xy")],
        [("truncate", None, 5, b""), ("append", None, None, b"a"), ("replace", 9, None, b"x")],
        [("delete", 2, 1, b""), ("delete", 2, 1, b"")],
    ],
)
def test_overlapping_edits_are_refused(edits):
    with pytest.raises(InvalidRequestError, match="overlap"):
        applied(edits)


def test_edits_keep_within_the_object_and_its_largest_size():
    with pytest.raises(RangeNotSatisfiableError):
        applied([("insert", 11, None, b"")])
    with pytest.raises(TooLargeError):
        to_pages([Edit("append", None, None, 1)], 5 << 40)


def parts_of(base, pages):
    """What a patch is shown of an object with segments of the sizes in `base`."""
    page_sizes = (
        min(SEGMENT, page.length - at) for page in pages for at in range(0, page.length, SEGMENT)
    )
    edges = list(accumulate([0, *base, *page_sizes]))
    size = sum(base) + sum(page.length - page.removed for page in pages)
    for piece in piece_table.pieces(pages, range(size)):
        for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            if kept := range(max(start, piece.start), min(stop, piece.stop)):
                yield Part(kept, len(kept) == stop - start, start >= sum(base))


def patched(base, pages):
    """The segments' sizes after a patch, and the bytes that it writes."""
    parts = list(parts_of(base, pages))
    steps, sizes, written = patch_plan.plan(parts), [], 0
    planned, wanted = [], []
    for rewrite, pieces in steps:
        for piece in pieces:
            piece_table.extend(planned, piece)
        if rewrite:
            total = sum(map(len, pieces))
            count = -(-total // SEGMENT)
            sizes += [(total + at) // count for at in range(count)]
            written += total
        else:
            kept = [part for piece in pieces for part in parts if part.piece.start in piece]
            assert all(part.whole for part in kept)  # so no dead byte stays
            sizes += [len(part.piece) for part in kept]
    for part in parts:
        piece_table.extend(wanted, part.piece)
    assert planned == wanted
    return sizes, written


@pytest.mark.parametrize("seed", range(10))
def test_years_of_small_edits_leave_no_slivers_and_cost_two_segments_each(seed):
    rng, sizes = random.Random(seed), [SEGMENT] * 20
    for _ in range(300):
        edge, size = rng.choice([0, *accumulate(sizes)]), sum(sizes)
        offset = min(max(rng.choice([edge, edge - 5, size, rng.randint(0, size)]), 0), size)
        removed = min(rng.choice([0, 0, 10, 3 * MIB]), size - offset)
        sizes, written = patched(
            sizes, [Page(offset, removed, size, rng.choice([0, 1, 4096, MIB]))]
        )
        assert written <= 2 * SEGMENT + SLIVER_BYTES
        assert min(sizes) >= SLIVER_BYTES


def test_whole_segments_are_dropped_or_adopted_without_a_write():
    base = [SEGMENT] * 3
    assert patched(base, [Page(SEGMENT, SEGMENT, 3 * SEGMENT, 0)]) == ([SEGMENT] * 2, 0)
    assert patched(base, [Page(0, 0, 3 * SEGMENT, 2 * SEGMENT)]) == ([SEGMENT] * 5, 0)
    assert patched(base, [Page(0, 3 * SEGMENT, 3 * SEGMENT, 0)]) == ([], 0)


def test_a_sliver_takes_in_its_smaller_neighbour():
    for base in ([5 * MIB, SEGMENT], [SEGMENT, 5 * MIB]):
        assert patched(base, [Page(base[0], 0, sum(base), 1)])[1] == 5 * MIB + 1


def test_a_plan_does_not_grow_with_the_object():
    parts = (Part(range(at * SEGMENT, (at + 1) * SEGMENT), True, False) for at in range(50_000))
    assert patch_plan.plan(parts) == [Step(False, [range(50_000 * SEGMENT)])]
