"""Edits as a program states them, and the request that carries them."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nacre.sdk import calls
from nacre.sdk.exchange import Call, whole
from nacre.sdk.sending import AsyncSource, Sending
from nacre_core.buffers import Buffer
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.edits import BATCH_BYTES_MAX, Batch, Operation
from nacre_core.wire.errors import InvalidRequestError, TooLargeError, UnavailableError

_RETRY_WAITS_S = (0.1, 0.5, 2.0, 4.0)


@dataclass(frozen=True)
class Edit:
    """One change to an object. `data` is what `put` takes; in a batch, it must be bytes."""

    op: Operation
    offset: int | None = None
    length: int | None = None
    data: AsyncSource = b""

    @classmethod
    def insert(cls, offset: int, data: AsyncSource) -> "Edit":
        """`data` goes in before byte `offset`."""
        return cls("insert", offset, None, data)

    @classmethod
    def replace(cls, offset: int, data: AsyncSource, *, length: int | None = None) -> "Edit":
        """`data` takes the place of `length` bytes: by default, as many as it has."""
        return cls("replace", offset, length, data)

    @classmethod
    def delete(cls, offset: int, length: int) -> "Edit":
        return cls("delete", offset, length)

    @classmethod
    def append(cls, data: AsyncSource) -> "Edit":
        return cls("append", data=data)

    @classmethod
    def truncate(cls, length: int) -> "Edit":
        """Keeps the first `length` bytes."""
        return cls("truncate", length=length)


class EditRequest:
    """Every attempt carries the same Idempotency-Key, so the edit lands once."""

    def __init__(
        self, path: str, edits: Sequence[Edit], if_match: str | None, idempotency_key: str | None
    ) -> None:
        if not all(isinstance(edit, Edit) for edit in edits):
            raise InvalidRequestError("Give each `Edit` as an argument of its own, as in *edits.")
        key = secrets.token_hex(16) if idempotency_key is None else idempotency_key
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            raise InvalidRequestError("Give an idempotency key of printable ASCII characters.")
        self._path = path
        self._headers = calls.conditions(if_match) | {"Idempotency-Key": key}
        self._source: AsyncSource
        if len(edits) == 1:
            fields = {"op": edits[0].op, "offset": edits[0].offset, "length": edits[0].length}
            self._query = {name: str(value) for name, value in fields.items() if value is not None}
            self._source = edits[0].data
        else:
            self._query, self._source = {"op": "batch"}, _batch(edits)
            self._headers["Content-Type"] = "application/json"
        # A stream cannot be read a second time.
        self._waits_s = list(_RETRY_WAITS_S) if isinstance(self._source, Buffer) else []

    def call(self, content_of: Callable[[Sending], object]) -> Call[ObjectInfo]:
        body = Sending(self._source, None)
        headers = self._headers | body.headers
        return Call("PATCH", self._path, whole(ObjectInfo), self._query, headers, content_of(body))

    def wait_s(self, error: UnavailableError) -> float:
        """How long to wait before the next attempt. Raises `error` if there is none."""
        if not self._waits_s:
            raise error
        return self._waits_s.pop(0)


def _batch(edits: Sequence[Edit]) -> bytes:
    described = []
    for edit in edits:
        if not isinstance(edit.data, Buffer):
            raise InvalidRequestError("In a batch, give each edit's data as bytes.")
        described.append(vars(edit) | {"data": bytes(edit.data)})
    document = calls.document(Batch, edits=described)
    if len(document) > BATCH_BYTES_MAX:
        raise TooLargeError("A batch carries about 6 MB of data at most. Send large edits alone.")
    return document
