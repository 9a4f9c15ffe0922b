"""The documents of edits, and of the monitor that patches them in."""

import base64
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, WithJsonSchema, model_validator

from nacre_core.buffers import MIB
from nacre_core.wire.documents import Reply, Request

Operation = Literal["insert", "replace", "delete", "append", "truncate"]

# For each operation: what it must be given, and what it may be.
FORMS: dict[Operation, tuple[set[str], set[str]]] = {
    "insert": ({"offset"}, {"data"}),
    "replace": ({"offset"}, {"length", "data"}),
    "delete": ({"offset", "length"}, set()),
    "append": (set(), {"data"}),
    "truncate": ({"length"}, set()),
}

BATCH_EDITS_MAX = 1000
BATCH_BYTES_MAX = 8 * MIB
LOG_PAGES_MAX = 2000
LOG_BYTES_MAX = 512 * MIB
# The monitor's α and β, until it has tuned them.
PERIOD_S_DEFAULT, THRESHOLD_BYTES_DEFAULT = 30.0, 16 * MIB
RECEIPT_LIFE_S = 24 * 3600


def _from_base64(value: object) -> object:
    # pydantic's own decoder skips characters that do not belong, which would change the data.
    try:
        return base64.b64decode(value, validate=True) if isinstance(value, str) else value
    except ValueError:
        raise ValueError("write the bytes in base64, or give them as `text`") from None


Base64 = Annotated[
    bytes,
    BeforeValidator(_from_base64),
    PlainSerializer(lambda data: base64.b64encode(data).decode(), return_type=str),
    WithJsonSchema({"type": "string", "contentEncoding": "base64"}),
]


class BatchEdit(Request):
    op: Operation
    offset: int | None = None
    length: int | None = None
    data: Base64 = Field(default=b"", description="The new bytes, in base64.")
    text: str | None = Field(
        default=None, exclude=True, description="In place of `data`: text, to be stored as UTF-8."
    )

    @model_validator(mode="after")
    def _has_its_data(self) -> Self:
        has_data = "data" in self.model_fields_set
        if self.text is not None:
            if has_data:
                raise ValueError("give `text` or `data`, and not both")
            # So that whoever reads an edit finds its bytes in one field.
            object.__setattr__(self, "data", self.text.encode())
        elif "data" in FORMS[self.op][1] and not has_data:
            raise ValueError(f"`{self.op}` needs `data` in base64, or `text`")
        return self


class Batch(Request):
    """All offsets count in the object as it was before the batch."""

    edits: list[BatchEdit] = Field(min_length=1, max_length=BATCH_EDITS_MAX)


class Pins(Request):
    """A value that is given is fixed. One that is null or left out adapts."""

    period_s: float | None = Field(default=None, ge=0, le=1e9)
    threshold_bytes: int | None = Field(default=None, ge=1, le=2**50)


class Tuning(Reply):
    """The monitor's inputs, each null until it has been measured, and what it made of them."""

    at: datetime | None
    period_s: float = Field(description="α: an object is patched when its oldest page is this old.")
    threshold_bytes: int = Field(description="β: or when its pages hold this much.")
    update_period_s: float | None = Field(description="P1: the mean time between edits.")
    download_period_s: float | None = Field(description="P2: the mean time between downloads.")
    response_time_s: float | None = Field(
        description="P3: until a download's first bytes are ready."
    )
    page_bytes: float | None = Field(description="S: the mean size of an edit.")
    pending_pages: int = 0
    pending_bytes: int = 0


class MonitorState(Tuning):
    period_pinned: bool
    threshold_pinned: bool
    pending_objects: int
    oldest_page_at: datetime | None
    pages_patched: int = Field(description="Since the cluster began, as are the next three.")
    bytes_rewritten: int = Field(description="By patching, without parity.")
    groups_damaged: int
    groups_recovered: int
    history: list[Tuning] = Field(description="The last changes, oldest first, before any pin.")


class Patching(Reply):
    """What one request to patch did."""

    objects_patched: int
    pages_patched: int
    bytes_rewritten: int


INITIAL_TUNING = Tuning(
    at=None,
    period_s=PERIOD_S_DEFAULT,
    threshold_bytes=THRESHOLD_BYTES_DEFAULT,
    update_period_s=None,
    download_period_s=None,
    response_time_s=None,
    page_bytes=None,
)


def in_force(history: list[Tuning], pins: Pins) -> Tuning:
    return (history[-1] if history else INITIAL_TUNING).model_copy(
        update=pins.model_dump(exclude_none=True)
    )
