"""One authenticated request, as an operation sees it."""

from dataclasses import dataclass

from starlette.requests import Request

from nacre_core.buffers import KIB, MIB
from nacre_core.runtime.http import requests
from nacre_core.runtime.process.budget import Budget
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.errors import TooLargeError
from nacre_gateway.s3 import parsing, payload
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_gateway.s3.parsing import Element
from nacre_gateway.s3.signatures import Chain
from nacre_store.api import Incoming, Store, Target

BODY_BYTES_MAX = 5 << 30
DOCUMENT_BYTES_MAX = 128 * KIB
LIST_BYTES_MAX = 8 * MIB  # of keys to delete, or of parts
ENCRYPTED = {"x-amz-server-side-encryption": "AES256"}

_INLINE_BYTES_MAX = 8 * KIB


@dataclass(frozen=True)
class Call:
    head: Head
    request: Request
    store: Store
    chain: Chain | None
    owner_id: str
    document_memory: Budget

    @property
    def name(self) -> tuple[str, str]:
        return self.head.bucket, self.head.key

    @property
    def target(self) -> Target:
        return Target(*self.name, self.head.conditions(), self.head.version)

    @property
    def owner(self) -> dict[str, str]:
        return {"ID": self.owner_id, "DisplayName": "nacre"}

    def body(self) -> Incoming:
        if not self.head.headers.keys() & {"content-length", "transfer-encoding"}:
            raise S3Error("MissingContentLength", "Send Content-Length, even if it is 0.")
        if self.head.headers.keys() & {"content-range", "range"}:
            raise S3Error("InvalidRequest", "A PUT stores its body whole. To edit, use REST.")
        return self._incoming(BODY_BYTES_MAX)

    async def document(self, root_name: str, bytes_max: int = DOCUMENT_BYTES_MAX) -> Element | None:
        """None if the body is empty. Only those who may write are heard."""
        self.store.access.require_write(self.head.bucket, self.head.key or None)
        try:
            incoming = self._incoming(bytes_max)
            size = bytes_max if incoming.length is None else incoming.length
            with await self.document_memory.reserve(size if size > _INLINE_BYTES_MAX else 0):
                text = bytes(await incoming.whole(bytes_max))
                if len(text) > _INLINE_BYTES_MAX:
                    return await compute(parsing.parse, text, root_name)
                return parsing.parse(text, root_name) if text else None
        except TooLargeError as error:
            raise S3Error("MaxMessageLengthExceeded", error.detail) from None

    async def text(self, bytes_max: int) -> bytes:
        """A short body that is no XML."""
        self.store.access.require_write(self.head.bucket, self.head.key or None)
        return bytes(await self._incoming(bytes_max).whole(bytes_max))

    async def required(self, root_name: str, bytes_max: int = DOCUMENT_BYTES_MAX) -> Element:
        if (document := await self.document(root_name, bytes_max)) is None:
            raise parsing.malformed(f"the body is empty, and needs {root_name}")
        return document

    def _incoming(self, bytes_max: int) -> Incoming:
        sent = Incoming(requests.body_chunks(self.request), requests.declared_length(self.request))
        return payload.incoming(self.head, self.chain, sent, bytes_max)
