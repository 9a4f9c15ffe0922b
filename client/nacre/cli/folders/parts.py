"""Sends a large file in parts, and goes on where an earlier run has stopped."""

import contextlib
import math
import os
from collections.abc import Iterator

from nacre.cli.folders.local_tree import Selection
from nacre.cli.transfers import Advance
from nacre.sdk import calls
from nacre.sdk.client import Client, send
from nacre.sdk.exchange import Call, nothing, whole
from nacre_core.buffers import MIB
from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import InvalidRequestError, NotFoundError
from nacre_core.wire.files import PARTS_MAX, Upload, UploadPage, UploadParts, UploadRequest

_PART_BYTES = 16 * MIB  # a segment
RESUMABLE_BYTES_MIN = 2 * _PART_BYTES


class Uploads:
    """Those of one `origin`, which stands for a folder on a machine. Others are left alone."""

    def __init__(self, client: Client, bucket: str, origin: str) -> None:
        self._client = client
        self._bucket = bucket
        self._origin = origin
        self._path = f"{calls.bucket_path(bucket)}/uploads"
        self._unused: dict[str, Upload] = {}

    def find(self, prefix: str, selection: Selection) -> None:
        after: str | None = ""
        while after is not None:
            query = {"prefix": prefix, "after": after}
            page = send(self._client, Call("GET", self._path, whole(UploadPage), query))
            for it in page.uploads:
                if it.origin == self._origin and selection.has(it.key.removeprefix(prefix)):
                    self._unused[it.id] = it
            after = page.next

    def send(
        self,
        key: str,
        descriptor: int,
        size: int,
        described: tuple[str, str | None, dict[str, str]],
        advance: Advance,
    ) -> None:
        """`described` is its SHA-256, its type and its metadata."""
        upload = self._begun(key, *described)
        path, named = self._of(upload)
        present = send(self._client, Call("GET", path, whole(UploadParts), named)).sizes
        step = _PART_BYTES * math.ceil(size / _PART_BYTES / PARTS_MAX)
        try:
            for number, start in enumerate(range(0, size, step), 1):
                span = range(start, min(start + step, size))
                if present.get(number) != len(span):
                    query, headers = (
                        {**named, "part": str(number)},
                        {"Content-Length": str(len(span))},
                    )
                    content = _chunks(descriptor, span, advance)
                    send(self._client, Call("PUT", path, nothing, query, headers, content))
            send(self._client, Call("POST", path, whole(ObjectInfo), named, patient=True))
        except InvalidRequestError:  # its parts are not that file's, and never will be
            self._abort(upload)
            raise

    def abort_unused(self) -> None:
        for upload in self._unused.values():
            self._abort(upload)

    def _begun(
        self, key: str, sha256: str, content_type: str | None, metadata: dict[str, str]
    ) -> Upload:
        for it in list(self._unused.values()):
            if (it.key, it.sha256, it.metadata) == (key, sha256, metadata):
                return self._unused.pop(it.id)
        fields = {"key": key, "sha256": sha256, "content_type": content_type, "metadata": metadata}
        asked = calls.document(UploadRequest, origin=self._origin, **fields)
        return send(self._client, Call("POST", self._path, whole(Upload), content=asked))

    def _abort(self, upload: Upload) -> None:
        path, named = self._of(upload)
        with contextlib.suppress(NotFoundError):
            send(self._client, Call("DELETE", path, nothing, named))

    def _of(self, upload: Upload) -> tuple[str, dict[str, str]]:
        return calls.object_path(self._bucket, upload.key, "uploads"), {"upload": upload.id}


def _chunks(descriptor: int, span: range, advance: Advance) -> Iterator[bytes]:
    for at in span[::MIB]:
        if len(chunk := os.pread(descriptor, wanted := min(MIB, span.stop - at), at)) < wanted:
            raise InvalidRequestError("The file shrank while it was read, so it was not stored.")
        advance(len(chunk))
        yield chunk
