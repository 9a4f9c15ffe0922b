"""Turns the edits of one request into pages, or refuses them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from nacre_core.format.page import Page
from nacre_core.wire.edits import FORMS, Operation
from nacre_core.wire.errors import InvalidRequestError, RangeNotSatisfiableError
from nacre_core.wire.names import OBJECT_BYTES_MAX, check_size


@dataclass(frozen=True)
class Edit:
    op: Operation
    offset: int | None
    length: int | None
    data_bytes: int | None  # None until a stream of unknown length has ended

    def __post_init__(self) -> None:
        numbers = {"offset": self.offset, "length": self.length}
        for name, value in numbers.items():
            if value is not None and not 0 <= value <= OBJECT_BYTES_MAX:
                cause = "negative" if value < 0 else "larger than any object"
                raise InvalidRequestError(f"`{name}` is {cause}. Count bytes from 0.")
        given = {name for name, value in numbers.items() if value is not None}
        given |= {"data"} if self.data_bytes else set()
        required, optional = FORMS[self.op]
        if absent := required - given:
            raise InvalidRequestError(f"`{self.op}` needs `{min(absent)}`. Add it.")
        if surplus := given - required - optional:
            raise InvalidRequestError(f"`{self.op}` takes no {min(surplus)}. Leave it out.")

    def removes(self, size: int) -> range:
        """The bytes that give way, in an object of `size`. For an insert, none, at its place."""
        if self.op == "truncate":
            first, end = self.length or 0, size
        else:
            first = size if self.offset is None else self.offset
            default = self.data_bytes or 0 if self.op == "replace" else 0
            end = first + (default if self.length is None else self.length)
        if max(first, end) > size:
            raise RangeNotSatisfiableError(
                f"This {self.op} reaches to offset {max(first, end)}, outside the object's {size} "
                "bytes. Nothing was changed. Keep within the object, or use `append` to extend it.",
                headers={"Content-Range": f"bytes */{size}"},
            )
        return range(first, end)


def to_pages(edits: Sequence[Edit], size: int) -> list[Page]:
    """In the order to apply them. Each `start` counts in the edits' data, joined as given.

    That order is descending, so no page moves the bytes that a later one counts in.
    """
    numbered, start = [], 0
    for number, edit in enumerate(edits, 1):
        gone = edit.removes(size)
        page = Page(gone.start, len(gone), start, edit.data_bytes or 0)
        start += page.length
        if page.removed or page.length:
            numbered.append((number, page))
    # At one offset, inserts keep their order, and come before what is removed there.
    numbered.sort(key=lambda item: (item[1].offset, item[1].removed > 0))
    for (first, before), (second, after) in pairwise(numbered):
        if after.offset < before.offset + before.removed:
            raise InvalidRequestError(
                f"Edits {min(first, second)} and {max(first, second)} overlap at offset "
                f"{after.offset}. Nothing was changed. Merge them into one."
            )
    pages = [page for _, page in reversed(numbered)]
    check_size(size_after(size, pages))
    return pages


def size_after(size: int, pages: Sequence[Page]) -> int:
    return size + sum(page.length - page.removed for page in pages)
