"""A page: one row of an object's log of edits."""

from typing import NamedTuple


class Page(NamedTuple):
    """`removed` bytes at `offset` give way to the body's `length` bytes from `start`.

    `offset` counts in the object as the pages before this one left it.
    """

    offset: int
    removed: int
    start: int
    length: int
